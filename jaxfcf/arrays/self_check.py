"""The paper's estimator, checked against the augmented one on the same cells."""

import dataclasses
import enum
import operator
import statistics
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfcf.arrays.estimates import Estimate
from jaxfcf.arrays.estimator import Estimator
from jaxfcf.arrays.fitting import extract, fit_sample
from jaxfcf.arrays.joint import along_first_axis, delta
from jaxfcf.arrays.questions import Fit
from jaxfcf.checks.assumptions import (
    EVENT_STUDY,
    constant_effect,
    constant_share,
    few_extras,
    share_explained,
    switches_on,
)
from jaxfcf.checks.concerns import require_usable
from jaxfcf.checks.neighbours import Move
from jaxfcf.core.factors.pca import PCA
from jaxfcf.core.inference.hac import AbstractPaperVariance
from jaxfcf.core.inference.variance import AbstractVariance
from jaxfcf.core.numerics.guarded import divide
from jaxfcf.core.sample import Sample
from jaxfcf.core.status import AUGMENT, UNCHECKED, Status
from jaxfcf.errors import InputError
from jaxfcf.runtime.precision import compiled
from jaxfcf.wording import Message

Scalar = Float[Array, ""]

SIGNIFICANCE = 0.05
MATERIAL = 0.5  # of the radius of the paper's interval
_LEAST_CELLS = 0.5  # the share of the paper's cells that the augmented fit must keep
_SAME_SPAN = 0.9


class Verdict(enum.Enum):
    AGREES = enum.auto()
    CANNOT_TELL = enum.auto()
    DISAGREES = enum.auto()


class Check(NamedTuple):
    """The verdict in words, and for each treatment how far the augmented fit moves its effect."""

    verdict: Verdict
    message: Message
    move: Move
    moves: np.ndarray


class Comparison(NamedTuple):
    """The overall effects, and root mean squares over the dates for their paths."""

    paper: Estimate
    augmented: Estimate
    difference: Estimate
    path_gap: Scalar  # between the two paths, each less its mean
    path_gap_se: Scalar
    path_se: Scalar  # the paper's


def compare_fits(paper: Fit, augmented: Fit) -> Comparison:
    """Both fits must use the same cells. Its questions are traced once, for the user's too."""
    if len(paper.model.design.doses) > 1:  # their paths are left to the test by date
        own, rival = paper.ame(), augmented.ame()
        return Comparison(own, rival, delta(operator.sub, own, rival), *np.zeros(3))
    overall, path = ([fit.ame(by) for fit in (paper, augmented)] for by in (None, "time"))
    return _compared(overall, path)


@compiled()
def _compared(overall: list[Estimate], path: list[Estimate]) -> Comparison:
    difference, gaps = (delta(operator.sub, *pair) for pair in (overall, path))
    known = ~jnp.isnan(gaps.se)
    shares = divide(known.astype(gaps.se.dtype), known.sum(dtype=gaps.se.dtype))
    centred = along_first_axis(jnp.eye(len(known), dtype=shares.dtype) - shares[None], gaps)

    def typical(values: Float[Array, " periods"]) -> Scalar:
        return jnp.sqrt(shares @ jnp.where(known, values, 0) ** 2)

    sizes = map(typical, (centred.value, centred.se, path[0].se))
    return Comparison(overall[0], overall[1], difference, *sizes)


class Findings(NamedTuple):
    """What comparisons show. Each entry has the shape of their batch."""

    overall: np.ndarray  # they differ by enough to matter, and by more than chance
    path: np.ndarray
    unclear: np.ndarray  # a difference that matters cannot be told from chance


def findings(comparison: Comparison, radius: np.ndarray | None = None, tests: int = 1) -> Findings:
    """`radius` is that of the paper's 95% interval, and `tests` counts for Bonferroni's bound."""
    radius = radius_of(comparison.paper) if radius is None else radius
    difference = comparison.difference
    gap, gap_se, path_se = map(np.asarray, comparison[3:])
    material = np.abs(np.asarray(difference.value)) > MATERIAL * radius
    clear = np.asarray(difference.pvalue) < SIGNIFICANCE / tests
    # However the dates' errors are correlated, their mean square has no longer tail than one's.
    critical = statistics.NormalDist().inv_cdf(1 - SIGNIFICANCE / tests / 2)
    path = (gap > path_se) & (gap > critical * gap_se)
    return Findings(material & clear, path, material | ~(np.asarray(difference.se) <= radius))


def check_fits(
    samples: Mapping[int, Sample],
    fits: Mapping[int, Fit],
    estimator: Estimator,
    variance: AbstractVariance,
) -> dict[int, Check]:
    """A check of each of the paper's fits. Their prepared samples differ only in the outcome.

    There is none where augmenting would change nothing.
    """
    first, fit = next(iter(samples.values())), next(iter(fits.values()))
    standardised = not isinstance(estimator.factors, PCA) or estimator.factors.standardize
    if len(first.y) == 1 and fit.factors.constant and standardised:
        return {}
    rival = dataclasses.replace(estimator, augment=True)
    try:
        extraction = extract(first, rival)
    except InputError:
        return {key: _impossible(fit, "the auxiliary series give it no factors") for key in fits}

    checks = {}
    for key, fit in fits.items():
        sample = on_cells(samples[key], fit)
        augmented = fit_sample(sample, rival, extraction)
        if (obstacle := _obstacle(fit, augmented)) is not None:
            checks[key] = _impossible(fit, obstacle)
            continue
        if not np.array_equal(fit.observed, augmented.observed):
            fit = fit_sample(on_cells(sample, augmented), estimator)
        checks[key] = _judged(fit, augmented, variance, len(fits), fit is not fits[key])
    return checks


def on_cells(sample: Sample, fit: Fit) -> Sample:
    """The sample with outcomes only where the fit has them. The factors stay as they were."""
    return sample._replace(y=np.where(np.asarray(fit.observed), sample.y, np.nan))  # type: ignore[arg-type]


def radius_of(estimate: Estimate) -> np.ndarray:
    low, high = map(np.asarray, estimate.interval())
    return (high - low) / 2  # type: ignore[no-any-return]


def _obstacle(paper: Fit, augmented: Fit) -> str | Message | None:
    doses, observed = np.asarray(paper.model.design.doses), np.asarray(paper.observed)
    if len(observed) > 1 and any(switches_on(dose, observed) for dose in doses):
        return Message(
            "the treatment switches on and stays, which calls for an event study, with {settings}",
            settings=EVENT_STUDY,
        )
    if (np.asarray(augmented.status) == Status.DOSE_ALL_COMMON).any():
        return (
            "the treatment (or instrument) is made of a few shocks that all units share, as a "
            "common or shift-share one is, which leaves it nothing to work on"
        )
    if np.asarray(augmented.observed).sum() < _LEAST_CELLS * np.asarray(paper.observed).sum():
        return "most units have too few dates for it, or too little variation of their own"
    try:
        require_usable(augmented)
    except InputError:
        return "it cannot be computed with these settings"
    return None


def _impossible(paper: Fit, obstacle: str | Message) -> Check:
    message = Message(
        "The check against the augmented fit ({augment}) cannot tell whether the paper's estimate "
        "holds: {obstacle}. The estimate rests on the assumption that the factors of {x} hold all "
        "that confounds. If you accept that, pass {unchecked}.{constant}",
        augment=AUGMENT,
        unchecked=UNCHECKED,
        obstacle=obstacle,
        constant=next((Message(" {it}", it=each) for each in constant_effect(paper.model)), ""),
    )
    missing = np.full(len(paper.model.design.doses), np.nan)
    return Check(Verdict.CANNOT_TELL, message, Move(missing, missing, missing), missing > 0)


def _judged(
    paper: Fit, augmented: Fit, variance: AbstractVariance, tests: int, fewer_units: bool
) -> Check:
    comparison = compare_fits(paper, augmented)
    shown = comparison.paper
    if isinstance(variance, AbstractPaperVariance):
        shown = paper.ame(variance=variance)  # narrower, so a smaller difference matters
    each = findings(comparison, radius_of(shown), tests * shown.value.size)
    worst = int(np.argmax(2 * each.overall + each.unclear))
    found = Findings(*(np.asarray(np.any(flags)) for flags in each))
    verdict, template = Verdict.AGREES, _AGREES
    if found.overall or found.path:
        verdict, template = Verdict.DISAGREES, _DISAGREES if found.overall else _PATHS_DISAGREE
    elif found.unclear:
        verdict, template = Verdict.CANNOT_TELL, _UNCLEAR
    both = Message(
        "the paper's estimate is {paper} and the augmented one {augmented}{which}{units}",
        paper=_with_interval(shown, worst),
        augmented=_with_interval(comparison.augmented, worst),
        which=f", for treatment number {worst + 1}" * (shown.value.size > 1),
        units=", on the units that both can fit" * fewer_units,
    )
    weak = len(paper.status) == 1 or any(few_extras(augmented.model))
    message = Message(
        template,
        both=both,
        gap=f"{float(comparison.path_gap):.3g}",
        cause=_likely_cause(paper, augmented),
        augment=AUGMENT,
        unchecked=UNCHECKED,
        weak=" With so few units or dates, it can see little confounding." * weak,
    )
    difference = comparison.difference
    move = Move(-np.ravel(difference.value), np.ravel(difference.se), np.ravel(difference.pvalue))
    return Check(verdict, message, move, np.ravel(each.overall | each.path))


_AGREES = "The augmented fit agrees: {both}.{weak}"
_DISAGREES = (
    "In the robustness check the augmented fit disagrees, by more than chance allows: {both}. "
    "Likely cause: {cause}. Use {augment}, which assumes less."
)
_PATHS_DISAGREE = (
    "In the robustness check the augmented fit disagrees on the path of the effect by date, by "
    "{gap} at a typical date. Overall, {both}. Likely cause: {cause}. Use {augment}, which assumes "
    "less."
)
_UNCLEAR = (
    "The check against the augmented fit cannot tell whether the paper's estimate holds: {both}, "
    "and their difference is too uncertain to judge. Report {augment} too, which assumes less. If "
    "you accept that the factors hold all that confounds, pass {unchecked}."
)


def _with_interval(estimate: Estimate, position: int) -> str:
    value, low, high = (np.ravel(a)[position] for a in (estimate.value, *estimate.interval()))
    return f"{value:.3g} [{low:.3g}, {high:.3g}]"


def _likely_cause(paper: Fit, augmented: Fit) -> Message:
    if (share := constant_share(paper.model)) < _SAME_SPAN:
        return Message(
            "the factors cannot express a constant effect, and shrink one to about {share:.0%} of "
            "its size",
            share=share,
        )
    dates = np.asarray(paper.observed).any(axis=0)
    raw, standard = (np.asarray(fit.factors.values, float)[dates] for fit in (paper, augmented))
    moving = standard[:, 1:] - standard[:, 1:].mean(axis=0, keepdims=True)
    if moving.any() and share_explained(moving, raw) < _SAME_SPAN:
        return Message(
            "the raw factors follow the levels and scales of the series in {x}, and miss some of "
            "their common movements"
        )
    return Message("shocks move the treatment and the outcome, and are not in the factors of {x}")
