"""The estimators that referees ask for, each with its customary standard error.

Each gives the mean over units of θ_i = mean_t Σ_j β_ij φ_j′(d_it), which is the slope itself for a
linear basis. With instruments each but the last runs two-stage least squares.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.estimator import Bases
from jaxfcf.core.numerics.guarded import divide, root
from jaxfcf.core.numerics.linalg import column_sums, redundancy_tolerance
from jaxfcf.core.plan import Plan
from jaxfcf.core.regression.absorbed import Key
from jaxfcf.core.regression.common import other_columns
from jaxfcf.core.regression.design import Design, build_design, is_balanced
from jaxfcf.core.regression.interactive import with_residual_factors
from jaxfcf.core.regression.regression import Regression
from jaxfcf.core.regression.room import room_for_extras
from jaxfcf.core.regression.solvers import Solver, exactly
from jaxfcf.core.sample import Sample
from jaxfcf.core.status import Status

Each = Float[Array, "treatments units"]


class Answer(NamedTuple):
    """θ for each treatment, and each unit's score: Var(θ) = Σ_i scores_i²."""

    value: Float[Array, " treatments"]
    scores: Each
    used: Bool[Array, "#treatments units"]
    status: Int[Array, " units"]
    trusted: Bool[Array, ""]


def run_baseline(name: str, basis: Bases, sample: Sample, plan: Plan) -> Answer:
    """The baseline on a checked sample. Its only factor is the constant."""
    constant = jnp.ones((sample.y.shape[1], 1), sample.y.dtype)
    design = build_design(sample, constant, constant[:, 0] > 0, basis, True, plan.balanced)
    found = METHODS[name](dataclasses.replace(design, often_dosed=True), plan.solver)
    status = jnp.where(design.status == Status.OK, found.status, design.status)
    trusted = found.trusted
    if plan.balanced:
        trusted &= is_balanced(sample) & jnp.all(status == Status.OK)
    return Answer(
        found.value, found.scores, found.used & (status == Status.OK)[None], status, trusted
    )


def _two_way(design: Design, solver: Solver) -> Answer:
    """Unit and date effects. Var = n/(n − k) Σ_i (Σ_t ω_it û_it)², where k counts the effects too.

    ω_it is the weight of y_it in the estimate, and n the number of cells.
    """
    others = [key for key in design.keys if key.codes is not None]
    dates = Key(None, design.outcome.shape[1])
    regression, trusted = solver(dataclasses.replace(design, keys=(dates, *others)))
    found = _pooled(design, regression, regression.residuals, trusted)
    assert regression.shared is not None
    used = jnp.any(regression.whitening != 0, axis=2).sum()
    used += jnp.any(regression.shared.moments != 0, axis=(0, 2)).sum()
    effects = [key.count(design.observed) for key in (dates, *others)]
    if others:  # finer keys, such as region by date, leave the dates nothing of their own
        finer = jnp.stack([key.within(dates, design.observed) for key in others]).any()
        effects[0] = jnp.where(finer, 1, effects[0])
    cells = design.observed.sum(dtype=design.outcome.dtype)
    used -= _separate_parts(design.observed.astype(cells.dtype)) - 1  # each has a level too many
    spare = cells - (used + sum(effects) - len(effects)).astype(cells.dtype)
    return found._replace(scores=found.scores * root(divide(cells, spare)))


def _separate_parts(seen: Float[Array, "units periods"]) -> Int[Array, ""]:
    """How many sets of units there are that share no date with the others."""
    linked = seen @ seen.T if len(seen) < seen.shape[1] else seen.T @ seen
    for _ in range(len(linked).bit_length()):
        linked = jnp.minimum(linked @ linked, 1)
    return jnp.sum((jnp.argmax(linked > 0, axis=1) == jnp.arange(len(linked))) & linked.any(axis=1))


def _mean_group(design: Design, solver: Solver) -> Answer:
    """Pesaran and Smith (1995): a regression per unit. Var = Σ_i (θ_i − θ)²/(N (N − 1))."""
    regression, trusted = solver(dataclasses.replace(design, common=False))
    used = ((regression.status == Status.OK) & (design.status == Status.OK))[None] & design.varies
    effects = jnp.where(used, jnp.sum(unit_vectors(design) * regression.coef[None], axis=2), 0)
    count = used.sum(axis=1, keepdims=True, dtype=effects.dtype)
    mean = divide(effects.sum(axis=1, keepdims=True), count)
    scores = divide(jnp.where(used, effects - mean, 0), root(count * (count - 1)))
    return Answer(mean[:, 0], scores, used, regression.status, trusted)


def _cce_mean_group(design: Design, solver: Solver) -> Answer:
    """Pesaran (2006): the mean group, with each date's means of all variables as regressors."""
    return _mean_group(_with_means(design), solver)


def _cce_pooled(design: Design, solver: Solver) -> Answer:
    """Pesaran (2006): common slopes, and each unit's own loadings on those means.

    Var = N/(N − 1) Σ_i (Σ_t ω_it e_it)². With e_it the residual at the mean group's slopes, that
    is his nonparametric variance. If a unit has no slopes of its own, or effects are absorbed, e_it
    is the pooled residual.
    """
    design = _with_means(design)
    (regression, trusted), seen = solver(design), design.observed.any(axis=1)
    errors, count = regression.residuals, seen.sum(dtype=design.outcome.dtype)
    if not design.keys:
        each, sound = solver(dataclasses.replace(design, common=False))
        mean = divide(jnp.where(seen[:, None], each.coef, 0).sum(axis=0, keepdims=True), count)
        lost = (regression.estimated & ~each.estimated)[:, design.regressors.places()[1]]
        alike = ~lost.any(axis=1) & (each.status == Status.OK)
        at_mean = design.outcome - design.regressors.combine(*design.regressors.split(mean))
        errors, trusted = jnp.where(jnp.all(alike | ~seen), at_mean, errors), trusted & sound
    found = _pooled(design, regression, errors, trusted)
    return found._replace(scores=found.scores * root(divide(count, count - 1)))


def _interactive(design: Design, solver: Solver) -> Answer:
    """Bai (2009): unit and date effects, and residual factors, as many as his rule chooses.

    Var = N/(N − R − 1) Σ_i (Σ_t ω_it û_it)² for R factors. It takes no instruments.
    """
    others = [key for key in design.keys if key.codes is not None]
    design = dataclasses.replace(design, keys=(Key(None, design.outcome.shape[1]), *others))
    room = room_for_extras(design, jnp.zeros((), jnp.int32), False)
    design, rank, converged = with_residual_factors(design, None, room)
    regression, trusted = exactly(design)
    found = _pooled(design, regression, regression.residuals, trusted)
    count = found.used.sum(dtype=found.value.dtype)
    return found._replace(
        scores=found.scores * root(divide(count, count - 1 - rank.astype(count.dtype))),
        status=jnp.where(converged, found.status, Status.NOT_CONVERGED),
    )


METHODS: dict[str, Callable[[Design, Solver], Answer]] = {
    "two_way": _two_way,
    "mean_group": _mean_group,
    "cce_mean_group": _cce_mean_group,
    "cce_pooled": _cce_pooled,
    "interactive": _interactive,
}


def _pooled(
    design: Design, regression: Regression, errors: Float[Array, "units periods"], trusted: Array
) -> Answer:
    """θ under common slopes, with the scores Σ_t ω_it errors_it."""
    shared, seen = regression.shared, design.observed.any(axis=1)
    assert shared is not None
    vectors = divide(unit_vectors(design), seen.sum(dtype=errors.dtype))
    loadings = jnp.stack([shared.loadings(each).sum(axis=0) for each in vectors])
    sums = jnp.sum(shared.moments * jnp.where(design.observed, errors, 0)[:, None], axis=2)
    value = jnp.sum(vectors * regression.coef[None], axis=(1, 2))
    return Answer(value, loadings @ sums.T, seen[None], regression.status, trusted)


def unit_vectors(design: Design) -> Float[Array, "treatments units size"]:
    """ā_i for each treatment, such that θ_i = ā_i′γ_i."""
    pairs = zip(design.bases, design.doses, strict=True)
    terms = jnp.concatenate([basis.derivatives(dose, 1) for basis, dose in pairs])
    terms, vectors = jnp.where(design.observed[None], terms, 0), design.regressors
    seen = design.observed.astype(terms.dtype)
    slopes = dataclasses.replace(vectors, level=None, controls=None, terms=terms)
    means = slopes.weighted_sum(divide(seen, seen.sum(axis=1, keepdims=True)))
    counts = [vectors.exogenous_count, *np.multiply(design.term_counts, vectors.width)]
    owner = np.repeat(np.arange(-1, len(design.doses)), counts)
    return jnp.where((np.arange(len(design.doses))[:, None] == owner)[:, None], means[None], 0)


def _with_means(design: Design) -> Design:
    """The design, with each date's means of the outcome, regressors and instruments as extras."""
    variables = other_columns(dataclasses.replace(design, weights=None))
    means = divide(column_sums(variables), design.observed.sum(axis=0, dtype=variables.dtype)[None])
    # The mean of a variable that was centred at each date is rounding, and no regressor.
    floor = redundancy_tolerance(means.dtype) * jnp.abs(variables).max(axis=(1, 2))
    means = jnp.where((jnp.abs(means).max(axis=1) <= floor)[:, None], 0, means)
    outcome = len(design.regressors.places()[1])
    means = jnp.vstack([means[outcome], means[:outcome], means[outcome + 1 :]])
    return design.with_extras(means.T, jnp.full(1, len(means)))
