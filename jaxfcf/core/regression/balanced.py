"""Least squares on a balanced panel, with the columns that all units share taken out once.

One matrix product nets them out of every unit's other columns (Frisch, Waugh and Lovell), and
normal equations solve for the few that are left. The units' axis comes last, where it vectorises.
"""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfcf.core.numerics.linalg import (
    column_lengths,
    column_sums,
    redundancy_tolerance,
    stored,
    whitener,
)
from jaxfcf.core.regression.absorbed import Absorbed, Absorption
from jaxfcf.core.regression.common import level_columns
from jaxfcf.core.regression.design import Design
from jaxfcf.core.regression.least_squares import leverage_inflation
from jaxfcf.core.regression.regression import Regression, Shared

Columns = Float[Array, "periods columns units"]  # the outcome is the last
Gram = Float[Array, "columns columns #units"]
Basis = Float[Array, "shared periods"]

_ERROR_LIMIT = 1e-9  # on the squared condition number × ε
_SHARED_CONDITION = 1e4  # the shared columns go through Gram–Schmidt, which does not square it
_RUNNING_SUMS = 45  # with more, a CPU runs out of registers
_DATES_AT_ONCE = 10


class _Moments(NamedTuple):
    coordinates: Float[Array, "shared columns units"]  # in the orthonormal shared columns
    gram: Gram  # of what is left


def regress_balanced(design: Design) -> tuple[Regression, Bool[Array, ""]]:
    """The regressions, if all units have the first one's shared columns, and whether they hold.

    They do if they are accurate, and the exact solver would drop the same columns. Common slopes
    may have effects of the dates, and no other key.
    """
    vectors, (units, periods) = design.regressors, design.outcome.shape
    own, (shared_places, places) = level_columns(design, True), vectors.places()
    basis, to_basis, count = own.vectors[0], own.whitening[0], len(places)
    _, modifiers, controls, _, treated = vectors.blocks(units)
    blocks = [each for each in (modifiers, controls, treated, design.outcome[None]) if len(each)]
    coordinates, net = _netted(blocks, basis)
    effects = net.mean(axis=2, keepdims=True) if design.keys else None  # of the dates
    net = net if effects is None else stored(net - effects)
    # Raw moments are quicker, but cannot show that an intercept repeats a constant factor, which
    # the augmented estimator has, and the baselines have alone.
    rank, sums = vectors.factors.shape[1], (count + 1) * (len(basis) + count / 2 + 1)
    raw = sums <= _RUNNING_SUMS and rank > 1 and not (design.common or vectors.extra_count)
    moments = _raw_moments(blocks, basis) if raw else _Moments(coordinates, _gram(net))

    gram, explained = moments.gram[:-1], moments.coordinates[:, :-1] ** 2
    if design.common:
        gram, explained = gram.sum(axis=2, keepdims=True), explained.sum(axis=2, keepdims=True)
    left = jnp.sum(gram * np.eye(count, count + 1, dtype=gram.dtype)[:, :, None], axis=1)
    squares = left + explained.sum(axis=0)
    squares += 0 if effects is None else units * jnp.sum(effects[:, :-1] ** 2, axis=0)
    # The exact solver of a unit meets the controls before the extras.
    new = left if design.common else left + explained[rank:].sum(axis=0)
    repeats = squares == 0 if raw else new <= (redundancy_tolerance(gram.dtype) / 10) ** 2 * squares
    whitening = whitener(jnp.where(repeats[:, None] | repeats[None], 0, gram[:, :-1]))
    slopes = jnp.sum(whitening * jnp.sum(whitening * gram[None, :, -1], axis=1)[:, None], axis=0)

    kept = jnp.any(basis[:rank] != 0, axis=1)
    error = jnp.sum(whitening**2 * squares[None], axis=(0, 1)) * jnp.finfo(gram.dtype).eps
    dropped = ~jnp.any(whitening != 0, axis=1)
    needed = design.needed(kept[None])[:, places].T
    level = [each for each in (vectors.factors, vectors.extras) if each is not None]
    lengths = column_lengths(jnp.hstack(level).T)
    sound = (
        jnp.all((error < _ERROR_LIMIT)[None] & (~dropped | repeats & ~needed))
        & jnp.all(jnp.abs(to_basis[:, shared_places]) * lengths[None] < _SHARED_CONDITION)
        & jnp.isfinite(moments.gram.sum())
        & kept.any()
        & (periods > vectors.size)
    )

    # How γ_i moves with each column's coefficient, once the shared columns have been refitted.
    fitted = jnp.tensordot(stored(to_basis.T), moments.coordinates, 1)
    response = np.eye(vectors.size, dtype=gram.dtype)[:, places, None] - fitted[:, :-1]
    coef = fitted[:, -1] + sum(response[:, k] * slopes[k, None] for k in range(count))
    moved = _total(response[None, :, k] * whitening[:, None, k] for k in range(count))
    moved = jnp.moveaxis(stored(moved), 2, 0)
    residuals = stored(net[:, -1] - sum(net[:, k] * slopes[k, None] for k in range(count))).T
    rows = jnp.broadcast_to(to_basis, (units, *to_basis.shape))
    leverage, status = jnp.sum(basis**2, axis=0)[:, None], jnp.zeros(units, jnp.int32)
    if not design.common:
        for row in range(count):
            leverage += sum(net[:, k] * whitening[row, k, None] for k in range(row + 1)) ** 2
        rows, inflation = jnp.hstack([rows, moved]), stored(leverage_inflation(leverage)).T
        return Regression(coef.T, rows, residuals, inflation, status), sound

    def whitened(columns: Array) -> Float[Array, "units pooled periods"]:
        series = stored(_total(columns[:, None, k] * whitening[None, :, k] for k in range(count)))
        return jnp.broadcast_to(series.T, (units, count, periods))

    absorption = Absorption(design.keys, own, design.scale, True)
    inflation = leverage_inflation(absorption.leverage if design.keys else leverage.T)
    inflation, displaced, absorbed = jnp.broadcast_to(inflation, residuals.shape), None, None
    if effects is not None:
        by_date = effects[:, -1] - jnp.sum(effects[:, :-1] * slopes[None], axis=1)
        by_date, displaced = jnp.broadcast_to(by_date.T, residuals.shape), whitened(effects)
        none = jnp.zeros((1, vectors.size), bool)
        absorbed = Absorbed(absorption, by_date, residuals * jnp.sqrt(inflation), none)
    shared = Shared(moved, whitened(net), displaced)
    return Regression(coef.T, rows, residuals, inflation, status, shared, absorbed), sound


def _total(parts: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, parts)


def _netted(
    blocks: list[Array], basis: Basis
) -> tuple[Float[Array, "shared columns units"], Columns]:
    """The columns' coordinates in the basis, and what is left of them."""
    stack = jnp.concatenate(blocks)
    columns = stored(stack.reshape(-1, basis.shape[1]).T)
    coordinates = jax.lax.optimization_barrier(basis @ columns)
    net = stored(columns - stored(basis.T) @ coordinates)
    return coordinates.reshape(-1, *stack.shape[:2]), net.reshape(-1, *stack.shape[:2])


def _gram(columns: Columns) -> Gram:
    """Σ_t w_it w_it′. A CPU vectorises the sum that is written out, and neither `sum` nor `@`."""
    periods, count, units = columns.shape
    at_once = max(k for k in range(1, _DATES_AT_ONCE + 1) if periods % k == 0)
    if at_once < _DATES_AT_ONCE // 2:
        at_once = _DATES_AT_ONCE
        columns = stored(jnp.pad(columns, ((0, -periods % at_once), (0, 0), (0, 0))))
    runs = columns.reshape(at_once, -1, count, units)
    partial = stored(_total(run[:, :, None] * run[:, None] for run in runs))
    return column_sums(partial.reshape(len(partial), -1)).reshape(count, count, units)


def _raw_moments(blocks: list[Array], basis: Basis) -> _Moments:
    """The same moments in one pass over the cells, with no column written out."""
    columns = [column for block in blocks for column in block]
    count, upper = len(columns), np.triu_indices(len(columns))
    products = [vector[None] * column for vector in basis for column in columns]
    products += [columns[a] * columns[b] for a, b in zip(*upper, strict=True)]

    def running() -> Array:
        zeros = [np.zeros((), basis.dtype)] * len(products)
        add = lambda a, b: list(map(jax.lax.add, a, b))  # noqa: E731
        return jnp.stack(jax.lax.reduce(products, zeros, add, [1]))

    # A GPU would need more shared memory for so many sums than it has.
    sums = jax.lax.platform_dependent(cpu=running, default=lambda: jnp.stack(products).sum(axis=2))
    coordinates = sums[: len(basis) * count].reshape(len(basis), count, -1)
    place = np.empty((count, count), int)
    place[upper] = place.T[upper] = np.arange(len(basis) * count, len(products))
    return _Moments(coordinates, sums[place] - sum(c[:, None] * c[None] for c in coordinates))
