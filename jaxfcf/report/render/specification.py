"""A model and its variance in words."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfcf.arrays import Estimator, Fit
from jaxfcf.core import (
    HAC,
    PCA,
    AbstractBasis,
    AbstractRankRule,
    AbstractVariance,
    Bootstrap,
    BSpline,
    Polynomial,
    Status,
)
from jaxfcf.core.augment import ResidualFactors
from jaxfcf.panel import Panel, date_label
from jaxfcf.report.setups import main_horizon

ESTIMATOR_TITLES = {
    "two_way": "Two-way fixed effects",
    "mean_group": "Mean group",
    "cce_mean_group": "CCE mean group",
    "cce_pooled": "CCE pooled",
    "interactive": "Interactive effects",
    "paper": "Paper's estimator",
    "augmented": "Augmented",
}
_CORRECTIONS = {None: "", "jackknife": "jackknife", "halves": "half-panel jackknife"}
_KERNELS = {"qs": "QS", "parzen": "Parzen", "bartlett": "Bartlett"}
_SOURCES = {"CrossSectionAverages": "cross-section averages of", "Observed": "observed, as"}


def specification(panel: Panel, fit: Fit, estimator: Estimator, intercept: bool) -> dict[str, str]:
    observed = np.asarray(fit.observed)
    dates = panel.dates[observed.any(axis=0)]
    topics = {
        "Outcome": panel.outcome_name,
        "Treatment": panel.treatment_name,
        "Modifiers": _some([each.name for each in panel.modifiers]),
        "Instruments": _some(panel.instrument_names),
        "Controls": _controls(panel.control_names, intercept),
        "Absorbed": ", ".join(key.name for key in panel.absorbed),
        "Weights": panel.weights.name if panel.weights else "",
        "Selection": "" if estimator.selection is None else _words(estimator.selection),
        "Basis": _bases(estimator.basis, panel),
        "Slopes": "common to all units" if fit.model.common_slopes else "",
        "Factors": _factors(estimator, fit, len(panel.series_names)),
        "Augmented": _extras(fit, estimator),
        "Correction": _CORRECTIONS[estimator.correction],
        "Counts for": f"horizon {main_horizon(panel.outcomes)}" if any(panel.outcomes) else "",
        "Units": f"{observed.any(axis=1).sum():,} of {len(panel.units):,}",
        "Dates": f"{len(dates):,}: from {date_label(dates[0])} to {date_label(dates[-1])}",
        "Observations": f"{observed.sum():,}",
    }
    return {topic: text for topic, text in topics.items() if text}


def variance_name(variance: AbstractVariance) -> str:
    name = type(variance).__name__
    if isinstance(variance, Bootstrap):
        name = f"EWC, with {variance.draws} bootstrap draws"
    elif isinstance(variance, HAC):
        name = f"{'one-sided ' * variance.one_sided}HAC, {_KERNELS[variance.kernel]} kernel"
        if variance.andrews:
            name += ", Andrews's bandwidth"
        elif variance.bandwidth is not None:
            name += f", bandwidth {variance.bandwidth:g}"
    return name + ", cross-correlated" * variance.cross_correlated


def _controls(names: Sequence[str], intercept: bool) -> str:
    if not names:
        return "an intercept" if intercept else "none"
    return f"{len(names):,}{' and an intercept' * intercept}: {_some(names)}"


def _bases(basis: Any, panel: Panel) -> str:
    bases = basis if isinstance(basis, tuple) else [basis] * len(panel.treatments)
    by_role = {
        each.role: f"levels against {each.category.reference}" if each.category else _basis(own)
        for each, own in zip(panel.treatments, bases, strict=True)
    }
    if len(distinct := set(by_role.values())) == 1:
        return distinct.pop()
    return "; ".join(f"{role}: {words}" for role, words in by_role.items())


def _basis(basis: AbstractBasis) -> str:
    if isinstance(basis, Polynomial):
        return "linear" if basis.degree == 1 else f"polynomial of degree {basis.degree}"
    if isinstance(basis, BSpline):
        knots = basis.knots if isinstance(basis.knots, int) else len(basis.knots)
        return f"spline of degree {basis.degree}, {knots} knot{'s' * (knots != 1)}"
    return "user's functions"


def _factors(estimator: Estimator, fit: Fit, series: int) -> str:
    source = estimator.factors
    if estimator.has_no_factors:
        return "only the extra ones" if estimator.augment else "none"
    count = f"{int(fit.rank)}{' and a constant' * fit.factors.constant}"
    if not fit.factors.data.size:
        return "a constant"
    if not isinstance(source, PCA):
        return f"{count}: {_SOURCES.get(type(source).__name__, 'from')} {series:,} series"
    text = (
        f"{count}: principal components of {series:,}{' standardised' * source.standardize} series"
    )
    if fit.model.augmented:
        used = int((~np.isnan(np.asarray(fit.factors.data))).any(axis=0).sum())
        text = f"{count}: principal components of {used:,} standardised series"
    if isinstance(source.rank, AbstractRankRule):
        criterion = getattr(source.rank, "criterion", "")
        text += f", number chosen by {_words(source.rank)} {criterion}".rstrip()
    return text


def _extras(fit: Fit, estimator: Estimator) -> str:
    if not fit.model.augmented:
        return ""
    counts = np.asarray(fit.model.extras_used)[np.asarray(fit.status) == Status.OK]
    low, high = counts.min(), counts.max()
    origin = "treatment" if fit.model.instruments is None else "instruments"
    origin = "residuals" if isinstance(estimator.augment, ResidualFactors) else origin
    if not high:
        return "no extra factors"
    count = f"{low} to {high}" if low < high else str(high)
    return f"{count} extra factor{'s' * (count != '1')}: components of the {origin}"


def _words(setting: object) -> str:
    name = type(setting).__name__
    people = {"BaiNg": "Bai-Ng", "Onatski": "Onatski's rule"}
    return people.get(name, re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _some(names: Sequence[str], most: int = 12) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
