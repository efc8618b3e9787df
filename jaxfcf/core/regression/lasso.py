"""Post-double-selection of each unit's controls by the lasso."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.numerics import loops
from jaxfcf.core.numerics.guarded import divide
from jaxfcf.core.numerics.linalg import column_lengths, orthonormalise, redundancy_tolerance
from jaxfcf.core.regression.by_unit import map_units
from jaxfcf.core.regression.least_squares import Columns
from jaxfcf.core.regression.regressors import Regressors
from jaxfcf.core.regression.selection import AbstractSelection, Selected
from jaxfcf.core.validation import require_count

MOST_SLOTS = 64  # by default; the cost of each regression grows with the square
PILOT_CONTROLS = 5  # in the regression that gives the first residuals
DATES_PER_PILOT = 10  # with fewer dates for each, those controls would fit the noise
STEPS_PER_SLOT = 20

Controls = Float[Array, "controls periods"]
Series = Float[Array, " periods"]


class Lasso(AbstractSelection):
    """Post-double-selection (Belloni, Chernozhukov and Hansen 2014), unit by unit.

    A unit keeps the controls that a lasso chooses for its outcome, for any of its treatment terms
    φ_j f_r and φ_j, or for any such term of an instrument. Each lasso minimises

        Σ_t (y_t − c_t′α)² + λ Σ_k ψ_k |α_k|,   λ = 2.2 √T Φ⁻¹(1 − γ/(2K)),   γ = 0.1 / ln T

    with the factor terms unpenalised. ψ_k = √mean(c_k² û²) is updated from the post-lasso residuals
    until the choice repeats, for at most `rounds` rounds. A constant control is always kept.

    `max_selected` is the room for controls in a unit, by default min(K, T/2, 64). A unit that needs
    more, or whose solver does not converge, gets the status TOO_MANY_SELECTED and no estimate.
    """

    max_selected: int | None = eqx.field(default=None, static=True)
    rounds: int = eqx.field(default=15, static=True)

    def __check_init__(self) -> None:
        if self.max_selected is not None:
            require_count("max_selected", self.max_selected, otherwise="None")
        require_count("rounds", self.rounds)

    def select(
        self,
        regressors: Regressors,
        instruments: Regressors | None,
        outcome: Float[Array, "units periods"],
        observed: Bool[Array, "units periods"],
    ) -> Selected:
        periods, width = regressors.factors.shape
        count = regressors.control_count
        first_term = width + 1 + count + regressors.extra_count
        slots = min(count, self.max_selected or min(max(periods // 2, 1), MOST_SLOTS))

        def one_unit(w: Columns, z: Columns | None, y: Series, seen: Array) -> Selected:
            controls = w[width + 1 : width + 1 + count]
            intercept = _first_constant(controls, seen)
            extras = w[width + 1 + count : first_term]
            terms = [part[first_term:] for part in (w, z) if part is not None]
            fixed, targets, unpenalised = _equations(w[: width + 1], terms, y, intercept.any())
            candidates = jnp.where(intercept[:, None], 0, controls)
            dates = seen.sum(dtype=y.dtype)
            level = penalty_level(dates, jnp.any(candidates != 0, axis=1).sum(dtype=y.dtype))

            def one_equation(equation: tuple[Series, Array]) -> tuple[Array, Array]:
                target, free = equation
                kept = jnp.vstack([jnp.where(free[:, None], fixed, 0), extras])
                net = _net_of(kept, jnp.vstack([candidates, target]))
                solution = plug_in_lasso(net[:-1], net[-1], level, dates, slots, self.rounds)
                return solution.support(count), solution.solved

            supports, solved = jax.lax.map(one_equation, (targets, unpenalised))
            chosen = supports.any(axis=0) | intercept
            index = jnp.argsort(~chosen, stable=True)[:slots]
            return Selected(index, chosen[index], (chosen.sum() > slots) | ~solved.all())

        # A last factor of ones writes out the constant and each φ_j beside the φ_j f_r.
        factors = jnp.pad(regressors.factors, ((0, 0), (0, 1)), constant_values=1)
        regressors = dataclasses.replace(regressors, factors=factors)
        return map_units(one_unit, regressors, instruments, outcome, observed)


def _first_constant(controls: Controls, seen: Bool[Array, " periods"]) -> Bool[Array, " controls"]:
    """Marks the first control that is constant and not zero, if there is one."""
    low = jnp.where(seen[None], controls, jnp.inf).min(axis=1)
    high = jnp.where(seen[None], controls, -jnp.inf).max(axis=1)
    constant = seen.any() & (high - low < redundancy_tolerance(low.dtype) * jnp.abs(high))
    return constant & (jnp.cumsum(constant) == 1)


def _equations(
    factors_and_one: Columns, terms: list[Columns], y: Series, has_intercept: Bool[Array, ""]
) -> tuple[Columns, Float[Array, "equations periods"], Bool[Array, "equations size"]]:
    """The columns that may go unpenalised, each lasso's target, and which of them it leaves free.

    `terms` holds the treatment's terms, then the instruments' if there are any. The last of these
    are exogenous: they are free in the equations before them, and have equations of their own.
    The outcome comes again at the end, without them: they absorb part of a confounder's effect.
    """
    width, exogenous = len(factors_and_one), terms[-1]
    fixed, targets = jnp.vstack([factors_and_one, exogenous]), jnp.vstack([y, *terms, y])
    rows, columns = np.arange(len(targets))[:, None], np.arange(len(fixed))[None]
    bare_target = (rows > 0) & (rows % width == 0)  # a φ_j, whose level is arbitrary
    bare_column = columns % width == width - 1
    free = ~bare_column & ((columns < width) | (rows < len(targets) - len(exogenous) - 1))
    return fixed, targets, free | ((columns == width - 1) & (bare_target | has_intercept))


def _net_of(fixed: Columns, columns: Controls) -> Controls:
    """The residuals of `columns` on `fixed`, at length one, or zero where nothing is left."""
    basis = orthonormalise(fixed, column_lengths(fixed)).vectors
    net = columns - (columns @ basis.T) @ basis
    net -= (net @ basis.T) @ basis  # once more, for what rounding left
    lengths = column_lengths(net)
    new = lengths > redundancy_tolerance(net.dtype) * column_lengths(columns)
    return divide(net, jnp.where(new, lengths, 0)[:, None])


def penalty_level(dates: Float[Array, ""], controls: Float[Array, ""]) -> Float[Array, ""]:
    """λ = 2.2 √T Φ⁻¹(1 − γ/(2K)), with γ = 0.1 / ln T."""
    share = 0.1 / jnp.log(jnp.maximum(dates, 2))
    return -2.2 * jnp.sqrt(dates) * ndtri(share / (2 * jnp.maximum(controls, 1)))


class ActiveSet(NamedTuple):
    """A lasso's coefficients, each in a slot. A free slot has sign zero."""

    control: Int[Array, " slots"]
    sign: Float[Array, " slots"]
    coef: Float[Array, " slots"]
    inverse: Float[Array, "slots slots"]  # of the Gram matrix of the slots in use
    solved: Bool[Array, ""]

    @classmethod
    def empty(cls, slots: int, dtype: jnp.dtype) -> "ActiveSet":
        zeros, inverse = jnp.zeros(slots, dtype), jnp.zeros((slots, slots), dtype)
        return cls(jnp.zeros(slots, jnp.int32), zeros, zeros, inverse, jnp.asarray(False))

    def dense(self, values: Float[Array, " slots"], count: int) -> Float[Array, " count"]:
        """`values` at their controls' positions."""
        return jnp.zeros(count, values.dtype).at[self.control].add(values)

    def support(self, count: int) -> Bool[Array, " count"]:
        return self.dense(self.sign, count) != 0


def plug_in_lasso(
    controls: Controls,
    target: Series,
    level: Float[Array, ""],
    dates: Float[Array, ""],
    slots: int,
    rounds: int,
) -> ActiveSet:
    """The lasso with penalties λ ψ_k, where ψ_k is iterated. Rows have length one or zero."""
    count = len(controls)

    def next_round(state: tuple) -> tuple:
        previous, residuals, done, _ = state
        loadings = jnp.sqrt(controls**2 @ residuals**2 / jnp.maximum(dates, 1))
        # A target that is fitted exactly would otherwise have no penalty, and no unique solution.
        penalties = jnp.maximum(level * loadings / 2, jnp.finfo(target.dtype).eps ** 0.5)
        solution = solve_lasso(controls, target, penalties, previous)
        chosen = controls[solution.control]
        residuals = target - (solution.inverse @ (chosen @ target)) @ chosen
        changed = (done == 0) | jnp.any(solution.support(count) != previous.support(count))
        return solution, residuals, done + 1, changed

    start = ActiveSet.empty(slots, target.dtype), _pilot_residuals(controls, target, dates), 0, True
    return loops.while_loop(lambda state: state[3] & (state[2] < rounds), next_round, start)[0]


def _pilot_residuals(controls: Controls, target: Series, dates: Float[Array, ""]) -> Series:
    """Residuals on a few controls, each the most correlated with what the others left.

    Starting from the target itself overstates the noise, and can keep every control out for good.
    """

    def add(state: tuple[Array, Series], slot: Int[Array, ""]) -> tuple[tuple[Array, Series], None]:
        basis, residuals = state
        control = controls[jnp.argmax(jnp.abs(controls @ residuals))]
        new = control - (basis @ control) @ basis
        length = column_lengths(new)
        enough_dates = DATES_PER_PILOT * (slot + 1).astype(dates.dtype) <= dates
        useful = enough_dates & (length > redundancy_tolerance(new.dtype))
        new = divide(new, jnp.where(useful, length, 0))
        return (basis.at[slot].set(new), residuals - (new @ residuals) * new), None

    start = jnp.zeros((PILOT_CONTROLS, len(target)), target.dtype), target
    return loops.scan(add, start, jnp.arange(PILOT_CONTROLS))[0][1]


def solve_lasso(
    controls: Controls, target: Series, penalties: Float[Array, " controls"], start: ActiveSet
) -> ActiveSet:
    """Minimise ½ ‖target − α′controls‖² + Σ_k penalties_k |α_k|, for rows of length at most one.

    An active-set method: once the controls in use are optimal, the one that most violates its
    bound enters. A Newton step follows, cut short where a coefficient reaches zero and leaves.
    `solved` says that the optimality conditions hold, as checked on the data themselves.
    """
    slots, eps = len(start.control), float(jnp.finfo(target.dtype).eps)

    def step(state: tuple) -> tuple:
        now, steps, _ = state
        used, chosen = now.sign != 0, controls[now.control]
        gradient = controls @ (target - now.coef @ chosen)
        tolerance = max(32 * eps, 1e-11) * (1 + jnp.abs(now.coef).sum())

        def imbalance(of: ActiveSet) -> Float[Array, " slots"]:
            return jnp.where(
                of.sign != 0, gradient[of.control] - of.sign * penalties[of.control], 0
            )

        violations = jnp.where(now.support(len(controls)), 0, jnp.abs(gradient) - penalties)
        settled = jnp.abs(imbalance(now)).max() <= tolerance
        solved = settled & (violations.max() <= tolerance)
        stop = solved | (settled & used.all())

        best = jnp.argmax(violations).astype(jnp.int32)
        enters = (jnp.arange(slots) == jnp.argmin(used)) & settled & ~stop
        overlap = chosen @ controls[best]
        along = now.inverse @ overlap
        # The ridge lets in a control that those in use span; the long step then expels another.
        pivot = jnp.maximum(controls[best] @ controls[best] - overlap @ along, 0) + eps**0.5
        border = jnp.where(enters.any(), enters.astype(along.dtype) - along, 0)
        now = ActiveSet(
            jnp.where(enters, best, now.control),
            jnp.where(enters, jnp.sign(gradient[best]), now.sign),
            now.coef,
            now.inverse + jnp.outer(border, border / pivot),
            solved,
        )
        return _moved(now, jnp.where(stop, 0, now.inverse @ imbalance(now))), steps + 1, stop

    limit = STEPS_PER_SLOT * (slots + 1)
    return loops.while_loop(lambda s: ~s[2] & (s[1] < limit), step, (start, 0, False))[0]


def _moved(now: ActiveSet, move: Float[Array, " slots"]) -> ActiveSet:
    """Take the move as far as the first coefficient that reaches zero, and free that slot."""
    reach = jnp.where(now.sign * (now.coef + move) < 0, divide(-now.coef, move), jnp.inf)
    first = jnp.argmin(reach)
    blocked = jnp.isfinite(reach[first])
    stays = ~blocked | (jnp.arange(len(move)) != first)
    column = jnp.where(blocked, now.inverse[first], 0)
    inverse = now.inverse - jnp.outer(column, divide(column, column[first]))
    return now._replace(
        sign=jnp.where(stays, now.sign, 0),
        coef=jnp.where(stays, now.coef + jnp.clip(reach[first], 0, 1) * move, 0),
        inverse=jnp.where(stays[:, None] & stays[None], inverse, 0),
    )
