"""A fit beside its neighbouring specifications: which of them move the estimate, and how far."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfcf.arrays.estimator import Estimator
from jaxfcf.arrays.questions import Fit
from jaxfcf.arrays.self_check import MATERIAL, SIGNIFICANCE, Check, check_fits, radius_of
from jaxfcf.checks.movement import Movement
from jaxfcf.checks.neighbours import Move, Neighbour, Neighbourhood, Settings, written_out
from jaxfcf.core.augment import takes_dose_factors
from jaxfcf.core.bases.polynomial import Polynomial
from jaxfcf.core.factors.roles import moving_series
from jaxfcf.core.inference.bootstrap import Bootstrap
from jaxfcf.core.inference.ewc import EWC
from jaxfcf.core.inference.variance import AbstractVariance
from jaxfcf.core.sample import Sample

_LEAST_ERRORS = 1.5  # a smaller difference is noise, even if its cause is sure
_DATES_SIGNIFICANCE = 0.01
_LEAST_MOVEMENT = 1.5  # standard errors by date. Intervals that miss so much cover under 3 in 4


class Row(NamedTuple):
    """One neighbour's estimate of one target: a treatment's effect, or then the lags' sum."""

    neighbour: Neighbour
    target: int
    own: float
    radius: float  # of the fit's own 95% interval
    difference: float
    se: float
    pvalue: float
    moves: bool


class Robustness(NamedTuple):
    """All that the checks found about one fit."""

    rows: tuple[Row, ...]
    paper: Check | None  # the paper's fit against the augmented one, in full
    movements: tuple[Movement, ...]  # the test by date, for each treatment
    missed: tuple[int, ...]  # the treatments whose effects by date miss a movement that matters
    extra_count: int
    more_from_doses: int  # zero if the dates leave a fit no room for more


@np.errstate(all="ignore")  # a neighbour that cannot be computed is NaN
def robustness(
    samples: Mapping[int, Sample],
    fits: Mapping[int, Fit],
    estimator: Estimator,
    variance: AbstractVariance,
    outcome_lags: Sequence[int] = (),
) -> dict[int, Robustness]:
    """The checks of fits whose prepared samples differ only in the outcome.

    `outcome_lags` are positions among the controls. All the tests share 5% between them.
    """
    variance = EWC() if isinstance(variance, Bootstrap) else variance
    is_papers = not (estimator.augment or estimator.has_no_factors)
    papers = check_fits(samples, fits, estimator, variance) if is_papers else {}
    settings = settings_of(next(iter(samples.values())), estimator, outcome_lags)
    found = {}
    for key, fit in fits.items():
        around = Neighbourhood(written_out(fit.model), settings)
        estimates = [fit.ame(variance=variance)]
        if settings.outcome_lags:
            estimates.append(fit.coefficient(settings.outcome_lags, variance=variance))
        own = np.hstack([np.asarray(each.value) for each in estimates])
        radii = np.hstack([radius_of(each) for each in estimates])
        rows = list(judged(around.moves(), own, radii, len(fits)))
        if (paper := papers.get(key)) is not None:
            columns = enumerate(zip(own, radii, *paper.move, paper.moves, strict=False))
            rows[:0] = [Row(Neighbour.AUGMENTED, k, *each) for k, each in columns]
        movements = tuple(map(around.movement, range(len(settings.degrees))))
        missed = tuple(_missed(fit, movements, len(fits)))
        counts = (around.extra_count, around.more_from_doses)
        found[key] = Robustness(tuple(rows), paper, movements, missed, *counts)
    return found


def settings_of(sample: Sample, estimator: Estimator, outcome_lags: Sequence[int]) -> Settings:
    count, basis = sample.d.size // sample.y.size, estimator.basis
    bases = basis if isinstance(basis, tuple) else [basis] * count
    return Settings(
        common=estimator.slopes == "common" and len(sample.y) > 1,
        degrees=[each.degree if isinstance(each, Polynomial) else None for each in bases],
        from_doses=takes_dose_factors(estimator.augment),
        residuals_apply=sample.instrument is None and estimator.selection is None,
        corrected=estimator.correction == "halves",
        series=np.asarray(moving_series(sample)),
        outcome_lags=list(outcome_lags) if estimator.selection is None else [],
    )


def judged(
    moves: Mapping[Neighbour, Move],
    own: Float[np.ndarray, " targets"],
    radii: Float[np.ndarray, " targets"],
    fits: int = 1,
) -> Iterator[Row]:
    """A neighbour moves an estimate if by over half its radius, and by more than chance allows."""
    tests = fits * sum(np.isfinite(move.pvalue).sum() for move in moves.values())
    for neighbour, move in moves.items():
        least = np.maximum(MATERIAL * radii, _LEAST_ERRORS * move.se) + 1e-6 * np.abs(own)
        moved = (np.abs(move.difference) > least) & (tests * move.pvalue < SIGNIFICANCE)
        for target, each in enumerate(zip(own, radii, *move, moved, strict=True)):
            yield Row(neighbour, target, *each)


def is_missed(movement: Movement, errors: Float[np.ndarray, " periods"], tests: int = 1) -> bool:
    """Whether a movement is sure, and large beside the standard errors of the effects by date."""
    typical = np.sqrt(np.sum(np.nan_to_num(errors) ** 2) / max(np.isfinite(errors).sum(), 1))
    return _is_sure(movement, tests) and bool(movement.size > _LEAST_MOVEMENT * typical)


def _is_sure(movement: Movement, tests: int) -> bool:
    return tests * movement.pvalue < _DATES_SIGNIFICANCE


def _missed(fit: Fit, movements: Sequence[Movement], fits: int) -> Iterator[int]:
    tests = fits * len(movements)
    for position, movement in enumerate(movements):
        if _is_sure(movement, tests):  # or the effects by date need not be traced
            asked = {"treatment": position} if len(movements) > 1 else {}
            if is_missed(movement, np.asarray(fit.ame("time", **asked).se), tests):  # type: ignore[arg-type]
                yield position
