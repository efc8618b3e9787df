"""What a user should know of the options of a question: too few clusters or dates, idle weights."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxfcf.arrays import Fit
from jaxfcf.core import EWC, HAC, HC, AbstractVariance, Clustered
from jaxfcf.core.validation import require_choice
from jaxfcf.errors import InputError
from jaxfcf.notices import warn
from jaxfcf.report.averaging import Averaging, By, Options
from jaxfcf.report.method import is_linear

FEW_FOR_NORMAL = 50  # clusters; with these a normal 95% interval covers 94%
FEW_FOR_STUDENT = 5
FEW_CARRYING = 10
LEAST_DATES = 21  # the fewest that give EWC three degrees of freedom


def on_few_dates(variance: AbstractVariance, fit: Fit) -> Iterator[str]:
    units, dates = (int(np.asarray(fit.observed).any(axis=axis).sum()) for axis in (1, 0))
    if isinstance(variance, EWC) and dates < LEAST_DATES and units > 1:
        yield (
            f"With {dates} dates, EWC has under three degrees of freedom for the shocks that units "
            "share, so its intervals can be several times as wide as usual. If you can assume that "
            "units share no shock that the model misses, use variance=Clustered() (--variance "
            "clustered)."
        )


def on_clusters(averaging: Averaging, fit: Fit) -> Iterator[str]:
    """It counts the clusters of the average that has the fewest, if that has more than one."""
    if (counts := averaging.cluster_counts(fit)) is None or not (counts > 1).any():
        return
    least = counts[counts > 1].min()
    found = f"{'An' if len(counts) > 1 else 'The'} average rests on {least} clusters"
    if isinstance(averaging.variance, HC | HAC) and least < FEW_FOR_NORMAL:
        yield (
            f"{found}. HC and HAC take normal critical values, which are too small for so few. "
            "EWC() and Clustered() (--variance ewc, clustered) take Student's."
        )
    elif least < FEW_FOR_STUDENT:
        yield f"{found}, so its interval holds only if they are alike, with normal errors."


def on_heavy_clusters(averaging: Averaging, fit: Fit) -> Iterator[str]:
    """(Σ s)²/Σ s² clusters carry a weighted estimate, where s sums a cluster's squared weights."""
    weights = averaging.panel.weights
    if not (weights and isinstance(averaging.variance, Clustered) and fit.model.common_slopes):
        return
    cells = np.where(np.asarray(fit.observed), weights.values, 0)
    sizes = averaging.cluster_sums((cells / cells.max()) ** 2)
    carrying, count = sizes.sum() ** 2 / np.sum(sizes**2), np.count_nonzero(sizes)
    if carrying < min(FEW_CARRYING, count / 2):
        yield (
            f"By their weights, about {carrying:.0f} of the {count:,} clusters carry the estimate, "
            "so the clustered interval may be too short. EWC() (--variance ewc) allows for that."
        )


def on_idle_options(averaging: Averaging, fit: Fit) -> Iterator[str]:
    """Options that choose among units' slopes, where the model has one slope for them all."""
    if fit.model.common_slopes and averaging.choices:
        yield (
            f"{' and '.join(averaging.choices)} can change nothing here, since all units share one "
            "slope. To weigh the regression, use weights (--weights). To let the slope differ, use "
            'modifiers (--modifier) or slopes="unit".'
        )


def on_effects(frame: pd.DataFrame, averaging: Averaging, fit: Fit, basis: Any) -> Iterator[str]:
    """For a frame of average marginal effects."""
    if averaging.by is None and not averaging.contrast and (frame["df"] < 3).any():
        yield from on_few_dates(averaging.variance, fit)
    bases = [basis[k] for k in averaging.treatments] if isinstance(basis, tuple) else [basis]
    observed = np.asarray(fit.observed)
    observed = observed[observed.any(axis=1)]
    same_factors = int(fit.rank) == 0 or (
        averaging.where is None and (observed == observed[:1]).all()
    )
    if all(map(is_linear, bases)) and same_factors and not averaging.panel.modifiers:
        yield from on_idle_options(averaging, fit)


def require_shown(by: By, options: Mapping[str, Any], in_files: bool) -> None:
    """A report has several tables. An option that none of them takes is refused."""
    for name in options:
        require_choice("An option", name, Options.__annotations__)
    if options.get("band") and not in_files:
        raise InputError("A summary shows no band. Ask ame() or curve() for it, or save().")
    if by is not None and options.get("trim"):
        warn("trim (--trim) applies to the overall average alone: the groups are not trimmed.")
