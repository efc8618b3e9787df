"""Absorbed effects: a free number for each value of some keys, as the regression on dummies has.

With D the dummies, and M taking out each unit's own columns, the effects solve D′MD a = D′M v.
Conjugate gradients find them without writing D out. D′MD is singular, since the units' own columns
can stand in for some effects, and any solution gives the same fit.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.numerics import loops
from jaxfcf.core.numerics.guarded import divide
from jaxfcf.core.regression.own import Own
from jaxfcf.core.regression.regressors import Cells, Stack

Effects = Float[Array, "_columns effects"]

MOST_STEPS = 5000  # a balanced panel needs one or two, and a ragged one some dozens


class Key(eqx.Module):
    """A group for each cell, numbered from 0 to below `levels`. None stands for the date.

    With `multipliers`, each date has an effect for each of them, which counts times the unit's.
    """

    codes: Int[Array, "units periods"] | None
    levels: int = eqx.field(static=True)
    multipliers: Float[Array, "multipliers units"] | None = None

    @staticmethod
    def numbering(codes: Int[Array, "units periods"]) -> "Key":
        """The key of any whole numbers. It has room for as many groups as there are cells."""
        flat = codes.ravel()
        order = jnp.argsort(flat)
        ranks = jnp.cumsum(jnp.diff(flat[order], prepend=flat.min()[None]) != 0, dtype=jnp.int32)
        return Key(jnp.zeros_like(ranks).at[order].set(ranks).reshape(codes.shape), flat.size)

    @property
    def size(self) -> int:
        return self.levels * (1 if self.multipliers is None else len(self.multipliers))

    def sums(self, columns: Stack, power: int = 1) -> Effects:
        """D′ columns, with the entries of D raised to `power`."""
        count = len(columns)
        if self.multipliers is not None:
            return jnp.einsum("rn,cnt->crt", self.multipliers**power, columns).reshape(count, -1)
        if self.codes is None:
            return columns.sum(axis=1)
        return jax.ops.segment_sum(columns.reshape(count, -1).T, self.codes.ravel(), self.levels).T

    def spread(self, effects: Effects, power: int = 1) -> Float[Array, "_columns #units periods"]:
        """D effects."""
        if self.multipliers is not None:
            each = effects.reshape(len(effects), -1, self.levels)
            return jnp.einsum("rn,crt->cnt", self.multipliers**power, each)
        return effects[:, None] if self.codes is None else effects[:, self.codes]

    def count(self, observed: Bool[Array, "units periods"]) -> Int[Array, ""]:
        """How many effects have an observed cell."""
        return jnp.sum(self.sums(observed[None].astype(jnp.result_type(float)), 2) > 0)

    def within(self, other: "Key", observed: Bool[Array, "units periods"]) -> Bool[Array, ""]:
        """Whether each group lies inside one group of the other key."""
        own, others = (key.on_cells(observed.shape).ravel() for key in (self, other))
        largest = jax.ops.segment_max(jnp.where(observed.ravel(), others, -1), own, self.levels)
        return jnp.all((largest[own] == others) | ~observed.ravel())

    def on_cells(self, shape: tuple[int, ...]) -> Int[Array, "units periods"]:
        return jax.lax.broadcasted_iota(jnp.int32, shape, 1) if self.codes is None else self.codes


class Absorption(eqx.Module):
    """The regressions on the dummies, beside each unit's own columns. Rows are scaled by √weight.

    `one_step` suffices, and needs no loop, if M is the same in all units and a key's groups are
    alike in size over the dates.
    """

    keys: tuple[Key, ...]
    own: Own
    scale: Cells  # zero at a cell that is not in use
    one_step: bool = eqx.field(default=False, static=True)
    most_steps: int = eqx.field(default=MOST_STEPS, static=True)

    def effects(self, columns: Stack) -> tuple[Stack, Bool[Array, ""]]:
        """D a, not scaled, for each scaled column, and whether the solver converged."""
        found, converged = self.coefficients(columns)
        return self.spread(found), converged

    def coefficients(self, columns: Stack) -> tuple[Effects, Bool[Array, ""]]:
        """The a of `effects`."""
        return self._solved(self.scale[None] * self.own.net(self.own.net(columns)))

    def weights(self, exposure: Cells) -> Cells:
        """The weight of each y_it in Σ exposure_it (D a)_it."""
        effects, _ = self._solved(exposure[None])
        return self.scale * self.own.net(self.scale[None] * self.spread(effects))[0]

    @property
    def leverage(self) -> Cells:
        """The own columns' and the dummies', the latter as if the keys were orthogonal to all."""
        weights = self.scale[None] ** 2
        shares = sum(key.spread(divide(1, key.sums(weights, 2)), 2) for key in self.keys)
        return 1 - (1 - self.own.leverage) * jnp.maximum(1 - (weights * shares)[0], 0)

    def _sums(self, columns: Stack, power: int = 1) -> Effects:
        return jnp.concatenate([key.sums(columns, power) for key in self.keys], axis=1)

    def spread(self, effects: Effects) -> Stack:
        total, start = jnp.zeros((len(effects), *self.scale.shape), effects.dtype), 0
        for key in self.keys:
            total += key.spread(effects[:, start : start + key.size])
            start += key.size
        return total

    def _solved(self, columns: Stack) -> tuple[Effects, Bool[Array, ""]]:
        """The a with D′MD a = D′ columns."""
        scale = self.scale[None]

        def normal(effects: Effects) -> Effects:
            return self._sums(scale * self.own.net(scale * self.spread(effects)))

        counts = jax.lax.stop_gradient(self._sums(scale**2, 2))
        effects, converged = jax.lax.custom_linear_solve(
            normal,
            self._sums(columns),
            lambda product, sums: _conjugate_gradients(
                product, sums, counts, self.one_step, self.most_steps
            ),
            symmetric=True,
            has_aux=True,
        )
        return effects, converged


class _Iterate(NamedTuple):
    effects: Effects
    rest: Effects
    direction: Effects
    size: Float[Array, " _columns"]  # of the rest, or zero once a column is done
    steps: Int[Array, ""]


def _conjugate_gradients(
    product: Callable[[Effects], Effects],
    sums: Effects,
    counts: Float[Array, "1 effects"],
    one_step: bool,
    most_steps: int,
) -> tuple[Effects, Bool[Array, ""]]:
    """A solution of product(a) = sums for each row, preconditioned by the groups' sizes."""
    epsilon, inverse = jnp.finfo(sums.dtype).eps, divide(1, counts)
    first = jnp.sum(inverse * sums**2, axis=1)

    def step(now: _Iterate) -> _Iterate:
        image = product(now.direction)
        curvature = jnp.sum(now.direction * image, axis=1)
        # Once only rounding is left, the direction is one that changes no fit.
        bends = curvature > epsilon**0.5 * jnp.sum(counts * now.direction**2, axis=1)
        length = divide(now.size, jnp.where(bends, curvature, 0))[:, None]
        rest = now.rest - length * image
        size = jnp.sum(inverse * rest**2, axis=1)
        size = jnp.where(bends & (size > epsilon**1.6 * first), size, 0)
        direction = inverse * rest + divide(size, now.size)[:, None] * now.direction
        direction = jnp.where(size[:, None] > 0, direction, 0)
        return _Iterate(now.effects + length * now.direction, rest, direction, size, now.steps + 1)

    start = _Iterate(jnp.zeros_like(sums), sums, inverse * sums, first, jnp.zeros((), jnp.int32))
    if one_step:
        last = step(start)
    else:
        last = loops.while_loop(
            lambda now: jnp.any(now.size > 0) & (now.steps < most_steps), step, start
        )
    return last.effects, ~jnp.any(last.size > 0)


class Absorbed(eqx.Module):
    """The absorbed part of a fit. It covers the units that inform the effects and have none too."""

    absorption: Absorption
    effects: Cells
    errors: Cells  # û_it/√(1 − h_it)
    # The coefficients for which the effects can stand in, and which therefore mean nothing.
    confounded: Bool[Array, "#units size"]
