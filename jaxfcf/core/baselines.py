"""The estimators that referees ask for, each with its customary standard error.

Each gives the mean over units of θ_i = mean_t Σ_j β_ij φ_j′(d_it), which is the slope itself for a
linear basis. With instruments each runs two-stage least squares.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.bases.basis import AbstractBasis
from jaxfcf.core.bases.polynomial import Polynomial
from jaxfcf.core.inference.intervals import Estimate
from jaxfcf.core.numerics.guarded import divide, root
from jaxfcf.core.numerics.linalg import pseudo_inverse, redundancy_tolerance
from jaxfcf.core.regression.by_unit import regress
from jaxfcf.core.regression.common import Stack, pool, regress_common, written_out
from jaxfcf.core.regression.design import Cells, Design, Mask, build_design
from jaxfcf.core.regression.regressors import Regressors
from jaxfcf.core.sample import Sample, checked_sample
from jaxfcf.core.status import Status
from jaxfcf.core.validation import require_choice, require_instance
from jaxfcf.errors import InputError
from jaxfcf.runtime.precision import compiled

Scalar = Float[Array, ""]


class Outcome(NamedTuple):
    """A baseline's estimate, the units that it rests on, and each unit's `Status`."""

    estimate: Estimate
    units: Int[Array, ""]
    status: Int[Array, " units"]


class Baseline(eqx.Module):
    """A function from a sample to the overall effect: "two_way", "mean_group", "cce_mean_group" or
    "cce_pooled". Every unit has an intercept, and x is not used. It works under jit and vmap.

    Examples:
        >>> estimate = fcf.Baseline("two_way")(fcf.Sample(y, d, x, controls))
        >>> int(estimate.df) == len(y) - 1
        True
    """

    name: str = eqx.field(static=True)
    basis: AbstractBasis = Polynomial(1)

    def __check_init__(self) -> None:
        require_choice("A baseline's name", self.name, _METHODS)
        require_instance("basis", self.basis, AbstractBasis, "Polynomial(2) or Basis(function)")

    def __call__(self, sample: Sample) -> Estimate:
        return self.outcome(sample).estimate

    def outcome(self, sample: Sample) -> Outcome:
        sample = checked_sample(sample._replace(x=None))
        if len(sample.y) == 1:
            raise InputError(f"{self.name} compares units, and there is only one series.")
        return _run(self, sample)


@compiled()
def _run(baseline: Baseline, sample: Sample) -> Outcome:
    constant = jnp.ones((sample.y.shape[1], 1), sample.y.dtype)
    design = build_design(sample, constant, constant[:, 0] > 0, baseline.basis, common=True)
    value, variance, status = _METHODS[baseline.name](design)
    status = jnp.where(design.status == Status.OK, status, design.status)
    units = jnp.sum(status == Status.OK, dtype=jnp.int32)
    df = (units - 1).astype(value.dtype)
    numbers = (jnp.where(units > 1, each, jnp.nan) for each in (value, root(variance), df))
    return Outcome(Estimate(*numbers), units, status)  # type: ignore[arg-type]


Answer = tuple[Scalar, Scalar, Int[Array, " units"]]


def _two_way(design: Design) -> Answer:
    """Unit and date effects. Var = n/(n − k) Σ_i (Σ_t ω_it û_it)², where k counts the effects too.

    ω_it is the weight of y_it in the estimate, and n the number of cells.
    """
    net, effects = _two_way_projection(design.observed, design.outcome.dtype)
    cells = design.observed.sum(dtype=effects.dtype)
    pooled = pool(net, (cells - effects)[None], *design[:4])
    regression = pooled.solved(design.regressors)
    vector = _pooled_vectors(design).sum(axis=0)
    moments = pooled.w if pooled.z is None else pooled.z
    weights = regression.whitening @ vector @ regression.right @ moments
    scores = (weights * regression.residuals).reshape(design.outcome.shape).sum(axis=1)
    used = jnp.any(regression.whitening != 0, axis=1).sum(dtype=cells.dtype)
    variance = divide(cells, cells - effects - used) * jnp.sum(scores**2)
    return vector @ regression.coef, variance, jnp.broadcast_to(regression.status, len(scores))


def _mean_group(design: Design) -> Answer:
    """Pesaran and Smith (1995): a regression per unit. Var = Σ_i (θ_i − θ)²/(N (N − 1))."""
    regression = regress(*design[:4])
    usable = (regression.status == Status.OK) & (design.status == Status.OK)
    effects = jnp.where(usable, jnp.sum(_unit_vectors(design) * regression.coef, axis=1), 0)
    count = usable.sum(dtype=effects.dtype)
    mean = divide(effects.sum(), count)
    spread = jnp.sum(jnp.where(usable, effects - mean, 0) ** 2)
    return mean, divide(spread, count * (count - 1)), regression.status


def _cce_mean_group(design: Design) -> Answer:
    """Pesaran (2006): the mean group, with each date's means of all variables as regressors."""
    return _mean_group(_with_means(design))


def _cce_pooled(design: Design) -> Answer:
    """Pesaran (2006): common slopes, and each unit's own loadings on those means.

    Var = N/(N − 1) Σ_i (Σ_t ω_it e_it)². With e_it the residual at the mean group's slopes, that
    is his nonparametric variance. If a unit has no slopes of its own, e_it is the pooled residual.
    """
    design = _with_means(design)
    regression, each = regress_common(*design[:4]), regress(*design[:4])
    vectors, seen = _pooled_vectors(design), design.observed.any(axis=1)
    weights = regression.outcome_weights(vectors, design.instruments or design.regressors)
    count = seen.sum(dtype=vectors.dtype)
    mean = divide(jnp.where(seen[:, None], each.coef, 0).sum(axis=0, keepdims=True), count)
    _, lost = design.regressors.split((regression.estimated & ~each.estimated).astype(mean.dtype))
    alike = ~lost[:, : -design.regressors.extra_count].any(axis=1) & (each.status == Status.OK)
    at_mean = design.outcome - design.regressors.combine(*design.regressors.split(mean))
    errors = jnp.where(jnp.all(alike | ~seen), at_mean, regression.residuals)
    scores = jnp.where(design.observed, weights * errors, 0).sum(axis=1)
    variance = divide(count, count - 1) * jnp.sum(scores**2)
    return jnp.sum(vectors * regression.coef), variance, regression.status


_METHODS: dict[str, Callable[[Design], Answer]] = {
    "two_way": _two_way,
    "mean_group": _mean_group,
    "cce_mean_group": _cce_mean_group,
    "cce_pooled": _cce_pooled,
}
BASELINES = {name: Baseline(name) for name in _METHODS}


def _unit_vectors(design: Design) -> Float[Array, "units size"]:
    """ā_i, such that θ_i = ā_i′γ_i."""
    terms = jnp.where(design.observed[None], design.basis.derivatives(design.dose, 1), 0)
    regressors, seen = design.regressors, design.observed.astype(terms.dtype)
    slopes = Regressors(None, None, terms, regressors.factors, regressors.control_count)
    return slopes.weighted_sum(divide(seen, seen.sum(axis=1, keepdims=True)))


def _pooled_vectors(design: Design) -> Float[Array, "units size"]:
    """ā_i/N."""
    vectors = _unit_vectors(design)
    return divide(vectors, design.observed.any(axis=1).sum(dtype=vectors.dtype))


def _with_means(design: Design) -> Design:
    """The design, with each date's means of the outcome, regressors and instruments as extras."""
    blocks = [design.outcome[:, None], written_out(design.regressors, design.observed)[:, 1:]]
    if design.instruments is not None:
        blocks.append(jnp.where(design.observed[None], design.instruments.terms, 0).swapaxes(0, 1))
    variables = jnp.concatenate(blocks, axis=1)
    counts = design.observed.sum(axis=0, dtype=variables.dtype)
    means = divide(variables.sum(axis=0), counts[None])
    # The mean of a variable that was centred at each date is rounding, and no regressor.
    floor = redundancy_tolerance(means.dtype) * jnp.abs(variables).max(axis=(0, 2))
    means = jnp.where((jnp.abs(means).max(axis=1) <= floor)[:, None], 0, means)
    return design.with_extras(means.T, jnp.full(len(variables), len(means)))


def _two_way_projection(
    observed: Mask, dtype: jnp.dtype
) -> tuple[Callable[[Stack], Stack], Scalar]:
    """What takes unit and date effects out exactly, and how many effects there are.

    It solves for the effects of the shorter side, once those of the other are taken out.
    """
    if observed.shape[0] < observed.shape[1]:
        turned, effects = _two_way_projection(observed.T, dtype)
        return lambda columns: turned(columns.swapaxes(0, 2)).swapaxes(0, 2), effects
    seen: Cells = observed.astype(dtype)
    shares = divide(seen, seen.sum(axis=1, keepdims=True))
    normal = jnp.diag(seen.sum(axis=0)) - seen.T @ shares
    first: Bool[Array, " periods"] = jnp.cumsum(jnp.diagonal(normal) > 0) == 1
    inverse = pseudo_inverse(jnp.where(first[:, None] | first[None], 0, normal))

    def within(columns: Stack) -> Stack:
        return seen[:, None] * (columns - jnp.sum(shares[:, None] * columns, axis=2, keepdims=True))

    def net(columns: Stack) -> Stack:
        for _ in range(2):  # the second pass removes the rounding of the first
            columns = within(columns)
            columns -= within((columns.sum(axis=0) @ inverse)[None])
        return columns

    effects = observed.any(axis=1).sum() + jnp.sum(jnp.diagonal(inverse) > 0)
    return net, effects.astype(dtype)
