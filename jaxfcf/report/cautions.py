"""What a user must hear about a fit, with units and series by name."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from jaxfcf.arrays import Estimator, Fit
from jaxfcf.checks import GRAVE, data_concerns, factor_concerns, weak_instruments
from jaxfcf.core import PCA, Status
from jaxfcf.panel import Panel, listed
from jaxfcf.report.calls import array_level
from jaxfcf.report.omissions import EXPECTED, Omission, describe_omissions
from jaxfcf.report.robustness import Checks
from jaxfcf.report.setups import main_horizon

NO_SLOPES_LEFT = (
    "The extra factors absorb nearly all of the treatment's variation in every unit, so no unit "
    'has a slope of its own. This fit has slopes="common" (--slopes common) instead.'
)


def has_no_slopes_left(fit: Fit) -> bool:
    status = np.asarray(fit.status)
    return Status.LITTLE_LEFT in status and Status.OK not in status


def cautions(
    panel: Panel,
    fits: dict[int, Fit],
    omissions: dict[int, list[Omission]],
    estimator: Estimator,
    checks: Checks | None,
) -> list[str]:
    """Sentences, each said once, and the gravest first.

    Those are the signs that the estimate is wrong. Then come doubts, and then what was left out.
    """
    horizon = main_horizon(fits)
    fit = fits[horizon]
    with array_level():
        weak = {
            h: [
                each.for_tables()
                for each in weak_instruments(one, lambda r: listed(panel.units[r]))
            ]
            for h, one in fits.items()
        }
        doubts = factor_concerns(fit.factors, fit.model.augmented)
        if estimator.augment is not False:
            doubts += data_concerns(fit.model, panel.outcomes[horizon], estimator.augment)
    wrong = [doubt for doubt in doubts if doubt in GRAVE]
    left_out = {
        h: describe_omissions([o for o in each if o.reason not in EXPECTED], panel)
        for h, each in omissions.items()
    }
    return [
        *(doubt.for_tables() for doubt in wrong),
        *(checks.warnings() if checks else ()),
        *panel.cautions,
        *_made_from_treatment(panel),
        *_at_horizons(weak),
        *(doubt.for_tables() for doubt in doubts if doubt not in wrong),
        *_dominant_series(panel, estimator),
        *_at_horizons(left_out),
    ]


def _at_horizons(said: Mapping[int, Iterable[str]]) -> Iterator[str]:
    """A sentence that holds at some horizons only says at which."""
    horizons_of: dict[str, list[int]] = {}
    for horizon, sentences in said.items():
        for sentence in sentences:
            horizons_of.setdefault(sentence, []).append(horizon)
    for sentence, horizons in horizons_of.items():
        yield (
            f"At horizon {', '.join(map(str, horizons))}: " * (len(horizons) < len(said)) + sentence
        )


def _made_from_treatment(panel: Panel) -> Iterator[str]:
    if panel.controls_from_treatment:
        yield (
            f"These controls are made from the treatment: {listed(panel.controls_from_treatment)}. "
            "Effects hold the controls fixed, so they miss what the treatment does through them. "
            "For powers of the treatment, use basis=Polynomial(2) (--degree 2) instead. For an "
            "interaction, use modifiers= (--modifier)."
        )


def _dominant_series(panel: Panel, estimator: Estimator) -> Iterator[str]:
    """Raw principal components weigh each series by its mean square."""
    source = estimator.factors
    if not isinstance(source, PCA) or source.standardize or estimator.augment:
        return
    if estimator.has_no_factors:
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
