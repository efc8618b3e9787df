"""Bai's (2009) least squares: factors F and loadings Λ that minimise Σ (y − w′γ − λ_i′f_t)².

Near (Λ, F), a change of ΛF′ is a change of each unit's loadings plus Λ times an effect for each
date. So a Gauss–Newton step is the ordinary regression with F among each unit's columns, and with
Λ × date among the absorbed effects. At the minimum, that regression has Bai's estimate and his
scores.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.factors.eigen import descending_eigenpairs, leading_eigenvectors
from jaxfcf.core.factors.roles import MOST_EXTRAS, SERIES_PER_FACTOR
from jaxfcf.core.numerics import loops
from jaxfcf.core.numerics.guarded import divide, root
from jaxfcf.core.numerics.linalg import column_lengths, orthonormalise
from jaxfcf.core.regression import absorbed
from jaxfcf.core.regression.absorbed import Absorption, Key
from jaxfcf.core.regression.common import level_columns, other_columns
from jaxfcf.core.regression.design import Design
from jaxfcf.core.regression.own import Own
from jaxfcf.core.regression.regressors import Cells, Stack

Scalar = Float[Array, ""]
Kept = Bool[Array, " width"]

MOST_STEPS = 200
_INNER_STEPS = 10  # of conjugate gradients, within a step
_STEPS_FOR_RANK = 4  # the rule needs the spectrum only roughly
_STEPS_FOR_DERIVATIVE = 40
# Changes of the sum of squares, in units of the errors' variance. A change of c moves an estimate
# by at most √c standard errors.
_SETTLED, _CONVERGED = 1e-8, 1e-3
# A ragged panel may have no minimum: the fit gains ever less as ΛF′ grows in the holes. A search is
# given up once one cell is this many times the length of the whole outcome.
_RUNAWAY = 10
_BEST = -1


class _Problem(NamedTuple):
    """All columns are scaled by √weight."""

    own: Stack  # the columns that each unit has coefficients of its own for
    columns: Stack  # those with common slopes, then the outcome
    keys: tuple[Key, ...]
    scale: Cells

    @property
    def heaviest(self) -> Float[Array, "units 1"]:
        """Rows are multiplied by this before their components are taken. It keeps their rank."""
        return jax.lax.stop_gradient(self.scale.max(axis=1, keepdims=True))


class _Iterate(NamedTuple):
    left: Cells  # ΛF′ plus the residuals, times `heaviest`: its components are the next factors
    outcome: Cells  # y, less the common slopes' part and the absorbed effects so far
    squares: Scalar
    change: Scalar  # of that sum, in the last step
    stride: Scalar
    steps: Int[Array, ""]

    @staticmethod
    def at(start: Cells, outcome: Cells) -> "_Iterate":
        infinite = jnp.asarray(jnp.inf, start.dtype)
        return _Iterate(start, outcome, infinite, infinite, jnp.ones((), start.dtype), jnp.int32(0))


class _Leg(NamedTuple):
    """One descent of the search. They run as a scan, so that the step is traced only once."""

    start: Any  # one of the three, or the best so far
    most_steps: Any = 30
    settled: Any = 0.02  # enough to tell the better of two minima
    chooses: Any = False  # the rank, from what it leaves


def with_residual_factors(
    design: Design, rank: int | None, room: Int[Array, " units"]
) -> tuple[Design, Int[Array, ""], Bool[Array, ""]]:
    """The design linearised at the minimum, its number of factors, and whether that was reached.

    With no `rank` a rule chooses, up to the `room` that the typical unit has. The objective has
    local minima, so the search starts from no factors, from the outcome's, and from the dose's or
    those that the rule chose. It goes on from the best.
    """
    units, periods = design.outcome.shape
    width = min(MOST_EXTRAS, min(units, periods) // SERIES_PER_FACTOR) if rank is None else rank
    count = jnp.asarray(width, jnp.int32)
    if not width:
        return design, count, jnp.asarray(True)
    level = level_columns(design, False)
    problem, starts = _problem(design, level)
    frozen, starts, level = jax.lax.stop_gradient((problem, starts, level))
    legs = [_Leg(0), _Leg(1), _Leg(2)]
    if rank is None:
        dates = design.observed.sum(axis=1, dtype=jnp.int32)
        count = jnp.minimum(count, (room @ dates) // jnp.maximum(dates.sum(), 1)).astype(jnp.int32)
        legs = [_Leg(0, 1), _Leg(0, _STEPS_FOR_RANK, chooses=True), _Leg(_BEST), _Leg(0), _Leg(1)]
    legs.append(_Leg(_BEST, MOST_STEPS, _SETTLED))

    def search(state: tuple[Array, _Iterate], leg: _Leg) -> tuple[tuple[Array, _Iterate], Scalar]:
        count, best = state
        start = jnp.where(leg.start == _BEST, best.left, starts[leg.start])
        outcome = jnp.where(leg.start == _BEST, best.outcome, frozen.columns[-1])
        found = _descend(frozen, _Iterate.at(start, outcome), jnp.arange(width) < count, leg)
        if rank is None:
            cells = level.net((divide(frozen.scale, frozen.heaviest) * found.left)[None])[0]
            chosen = _chosen_rank(cells, design.observed, width).astype(jnp.int32)
            count = jnp.where(leg.chooses, jnp.minimum(count, chosen), count)
        better = (leg.start == _BEST) | (found.squares < best.squares)
        best = jax.tree.map(lambda *both: jnp.where(better, *both), found, best)
        return (count, best), found.squares

    route = _Leg(*map(jnp.asarray, zip(*legs, strict=True)))  # type: ignore[arg-type]
    (count, best), squares = loops.scan(
        search, (count, _Iterate.at(starts[0], frozen.columns[-1])), route
    )
    converged = best.change < _CONVERGED
    if rank is None:
        # Beside a persistent lagged outcome, surplus factors bias the slopes, and the rule finds
        # what that bias leaves. So its choice must also beat the first leg, which has no factors.
        least, cost = squares[2:].min(), count.astype(float) * _penalty(design.observed)
        needless = jnp.isfinite(least) & (least * jnp.exp(cost).astype(least.dtype) >= squares[0])
        count, converged = jnp.where(needless, 0, count), converged | needless
    kept = jnp.arange(width) < count
    left = _differentiable(problem, jnp.where(converged, best.left, 0), kept)
    factors, loadings = _split(problem, left, kept)
    design = design.with_extras(factors * math.sqrt(periods), count[None])
    return design.with_keys(_by_date(loadings, periods)), count, converged


def components(rows: Float[Array, "rows periods"], kept: Kept) -> Float[Array, "periods width"]:
    """The leading right singular vectors. One that is not kept, or is mere rounding, is zero."""
    wide = rows.shape[1] > len(rows)
    gram = rows @ rows.T if wide else rows.T @ rows
    values, vectors = descending_eigenpairs(gram)
    real = values[: len(kept)] > 1000 * jnp.finfo(rows.dtype).eps * values[0]
    leading = leading_eigenvectors(gram, values, vectors, kept[: len(real)] & real)
    if wide:
        leading = rows.T @ leading
        leading = divide(leading, root(jnp.sum(leading**2, axis=0, keepdims=True)))
    return jnp.pad(leading, ((0, 0), (0, len(kept) - len(real))))


def _problem(design: Design, level: Own) -> tuple[_Problem, Stack]:
    """The problem, and the three starts.

    What the level and the absorbed effects can fit is taken out first, or ΛF′ might hold it.
    """
    net = columns = other_columns(design)
    if design.keys:
        net -= design.scaled(Absorption(design.keys, level, design.scale).effects(columns)[0])
    net = level.net(level.net(net))
    tolerance = jnp.finfo(net.dtype).eps ** 0.5
    lengths = (column_lengths(each.reshape(len(each), -1)) for each in (net, columns))
    net = jnp.where((next(lengths) > tolerance * next(lengths))[:, None, None], net, 0)
    own = level.vectors.swapaxes(0, 1)
    if design.common:
        problem = _Problem(own, net, design.keys, design.scale)
    else:
        own = jnp.concatenate([own, columns[:-1]])
        problem = _Problem(own, net[-1:], design.keys, design.scale)
    first_term = len(columns) - 1 - len(design.regressors.terms) * design.regressors.width
    return problem, jnp.stack([jnp.zeros_like(net[0]), net[-1], net[first_term]])


def _split(
    problem: _Problem, left: Cells, kept: Kept
) -> tuple[Float[Array, "periods width"], Float[Array, "units width"]]:
    factors = components(left, kept)
    return factors, divide(left @ factors, problem.heaviest)


def _by_date(loadings: Float[Array, "units width"], periods: int) -> Key:
    return Key(None, periods, loadings.T)


def _step(
    problem: _Problem, left: Cells, outcome: Cells, kept: Kept, inner_steps: int
) -> tuple[Cells, Cells, Scalar]:
    """The next `left` and `outcome`, and the sum of squares of the linearised regression.

    It solves for changes, which vanish at the minimum, so a rough solution does no lasting harm.
    """
    columns = jnp.concatenate([problem.columns[:-1], outcome[None]])
    scale, (factors, loadings) = problem.scale, _split(problem, left, kept)
    own_columns = jnp.concatenate([problem.own, factors.T[:, None] * scale[None]])
    picks = jnp.eye(len(own_columns), dtype=left.dtype)[:, len(problem.own) :]
    own, key = Own.spanning(own_columns, picks), _by_date(loadings, len(factors))
    absorption = Absorption((*problem.keys, key), own, scale, most_steps=inner_steps)
    effects, _ = absorption.coefficients(columns)
    rest = columns - scale[None] * absorption.spread(effects)
    net = own.net(rest)
    lengths = column_lengths(problem.columns[:-1].reshape(len(net) - 1, scale.size))
    mixture = jnp.ones(1, left.dtype)  # of the columns: y − w′γ
    if len(lengths):
        mixture = orthonormalise(net.reshape(len(net), -1), lengths).combinations[-1]
    residuals = jnp.tensordot(mixture, net, 1)
    fitted = jnp.tensordot(mixture, rest, 1)
    turn = key.spread((mixture @ effects)[None, -key.size :])[0]  # Λ times the factors' change
    common = own.coefficients(fitted[None])[0] @ factors.T + turn
    # A unit that is fitted exactly says nothing of the factors, and its loadings can be huge.
    informs = jnp.sum(jnp.where(scale > 0, 1 - own.leverage, 0), axis=1, keepdims=True) > 0.5
    left = problem.heaviest * common + divide(scale, problem.heaviest) * residuals
    return jnp.where(informs, left, 0), fitted + scale * turn, jnp.sum(residuals**2)


def _descend(problem: _Problem, start: _Iterate, kept: Kept, leg: _Leg) -> _Iterate:
    """Gauss–Newton steps, which are halved after one that made matters worse."""
    cells, epsilon = (
        jnp.sum(problem.scale > 0, dtype=start.left.dtype),
        jnp.finfo(start.left.dtype).eps,
    )
    total = jnp.sum(problem.columns[-1] ** 2)

    def step(now: _Iterate) -> _Iterate:
        left, outcome, squares = _step(problem, now.left, now.outcome, kept, _INNER_STEPS)
        rounding = 100 * epsilon * root(squares * total) + epsilon * epsilon**0.5 * total
        change = cells * divide(jnp.maximum(jnp.abs(squares - now.squares) - rounding, 0), squares)
        worse = squares > now.squares
        stride = jnp.clip(now.stride * jnp.where(worse, 0.5, 1.5), 1 / 8, 1)
        left = now.left + stride * (left - now.left)
        return _Iterate(left, outcome, squares, change, stride, now.steps + 1)

    def runs_away(now: _Iterate) -> Bool[Array, ""]:
        return ~(jnp.abs(now.left).max() <= _RUNAWAY * root(total)) & (now.steps > 0)

    def goes_on(now: _Iterate) -> Bool[Array, ""]:
        wanted = (now.change > leg.settled) & (now.steps < leg.most_steps)
        return wanted & ~runs_away(now)

    last = loops.while_loop(goes_on, step, start)
    lost = jnp.where(runs_away(last), jnp.inf, jnp.zeros_like(total))
    return last._replace(squares=last.squares + lost, change=last.change + lost)


def _penalty(observed: Bool[Array, "units periods"]) -> Scalar:
    """IC_p2's price of a factor: (N + T)/n ln min(N, T), for n cells."""
    units, periods = (observed.any(axis=axis).sum(dtype=float) for axis in (1, 0))
    return divide(units + periods, observed.sum(dtype=float)) * jnp.log(jnp.minimum(units, periods))


def _chosen_rank(left: Cells, observed: Bool[Array, "units periods"], most: int) -> Int[Array, ""]:
    """IC_p2: the k that minimises ln V(k) + k × the penalty.

    Each product runs over the cells that both series have, since surplus factors fill holes wildly.
    """
    seen = observed.astype(left.dtype)
    left, seen = (left, seen) if len(left) < left.shape[1] else (left.T, seen.T)
    pairs, counts = seen @ seen.T, root(seen.sum(axis=1))
    values, _ = descending_eigenpairs(divide(left @ left.T * jnp.outer(counts, counts), pairs))
    penalty = _penalty(observed).astype(left.dtype)
    rest = jnp.cumsum(values[::-1])[::-1][: most + 1] + 1000 * jnp.finfo(left.dtype).eps * values[0]
    return jnp.argmin(jnp.log(rest) + penalty * jnp.arange(most + 1, dtype=left.dtype))


@jax.custom_jvp
def _differentiable(problem: _Problem, left: Cells, kept: Kept) -> Cells:
    """The fixed point `left`, as a function of the problem."""
    return left


@_differentiable.defjvp
def _differentiable_jvp(primals: tuple, tangents: tuple) -> tuple[Cells, Cells]:
    """Further steps stay where they are, and their derivative tends to the fixed point's."""
    problem, left, kept = primals

    def further(problem: _Problem) -> Cells:
        @jax.checkpoint
        def step(now: Cells, _: None) -> tuple[Cells, None]:
            return _step(problem, now, problem.columns[-1], kept, absorbed.MOST_STEPS)[0], None

        return loops.scan(step, left, length=_STEPS_FOR_DERIVATIVE)[0]  # type: ignore[no-any-return]

    return left, jax.jvp(further, (problem,), (tangents[0],))[1]
