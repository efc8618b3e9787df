"""What a user must hear about a fit, with units and series by name."""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxfcf.arrays import Check, Fit, Verdict
from jaxfcf.checks import data_concerns, factor_concerns, weak_instruments
from jaxfcf.core import PCA, Estimator
from jaxfcf.panel import Panel, listed
from jaxfcf.report.calls import array_level
from jaxfcf.report.omissions import EXPECTED, Omission, describe_omissions
from jaxfcf.report.setups import main_horizon


def cautions(
    panel: Panel,
    fits: dict[int, Fit],
    omissions: dict[int, list[Omission]],
    estimator: Estimator,
    checks: Mapping[int, Check],
) -> list[str]:
    """Sentences, each said once. One that holds at some horizons only says at which."""
    horizons_of: dict[str, list[int]] = {}
    with array_level():
        for horizon, fit in fits.items():
            unexpected = [o for o in omissions[horizon] if o.reason not in EXPECTED]
            weak = weak_instruments(fit, lambda rows: listed(panel.units[rows]))
            for sentence in (
                *describe_omissions(unexpected, panel),
                *(each.for_tables() for each in weak),
            ):
                horizons_of.setdefault(sentence, []).append(horizon)
        horizon = main_horizon(fits)
        fit = fits[horizon]
        doubts = factor_concerns(fit.factors, fit.model.augmented)
        if estimator.augment is not False:
            doubts += data_concerns(fit.model, panel.outcomes[horizon])
    found = [
        sentence
        if len(horizons) == len(fits)
        else f"At horizon {', '.join(map(str, horizons))}: {sentence}"
        for sentence, horizons in horizons_of.items()
    ]
    if panel.controls_from_treatment:
        found.append(
            f"These controls are made from the treatment: {listed(panel.controls_from_treatment)}. "
            "Effects hold the controls fixed, so they miss what the treatment does through them. "
            "For powers of the treatment, use basis=Polynomial(2) (--degree 2) instead. For an "
            "interaction, use modifiers= (--modifier)."
        )
    found = [*panel.cautions, *found]
    worded = (doubt.for_tables() for doubt in doubts)
    return [*found, *_failed_check(checks), *worded, *_dominant_series(panel, estimator)]


def _failed_check(checks: Mapping[int, Check]) -> Iterator[str]:
    """A disagreement at any horizon, or else no verdict at most. The first is spelled out."""
    for verdict, least in ((Verdict.DISAGREES, 1), (Verdict.CANNOT_TELL, len(checks) // 2 + 1)):
        horizons = [horizon for horizon, check in checks.items() if check.verdict is verdict]
        if len(horizons) >= least:
            first, *others = horizons
            also = f" (and likewise at {', '.join(map(str, others))})" * bool(others)
            place = f"At horizon {first}{also}: " * (len(checks) > 1)
            yield place + checks[first].message.for_tables()
            return


def _dominant_series(panel: Panel, estimator: Estimator) -> Iterator[str]:
    """Raw principal components weigh each series by its mean square."""
    source = estimator.factors
    if not isinstance(source, PCA) or source.standardize or estimator.augment:
        return
    sizes = np.nanmean((panel.auxiliary / np.nanmax(np.abs(panel.auxiliary))) ** 2, axis=0)
    order = np.argsort(-sizes)
    count = 1 + int(np.argmax(np.cumsum(sizes[order]) > 0.75 * sizes.sum()))
    if count <= min(len(sizes) / 10, 10):
        names = [panel.series_names[series] for series in order[:count]]
        yield (
            f"By their scale alone, {count:,} of the {len(sizes):,} auxiliary series make up "
            f"{sizes[order[:count]].sum() / sizes.sum():.0%} of the panel's sum of squares, so the "
            f"factors mostly describe them: {listed(names, 5)}. Take logs, or use "
            "factors=PCA(standardize=True) (--standardize)."
        )
