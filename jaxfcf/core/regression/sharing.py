"""Least squares with the columns that all units share taken out once.

One matrix product nets them out of every unit's other columns (Frisch, Waugh and Lovell), and
normal equations solve for the few that are left. In a ragged panel the shared columns are first
made orthonormal on each unit's own dates, by one small solve. In small matrices the units' axis
comes last, where it vectorises.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfcf.core.numerics.linalg import (
    column_lengths,
    column_sums,
    combination,
    redundancy_tolerance,
    stored,
    whitener,
)
from jaxfcf.core.regression.absorbed import Absorbed, Absorption
from jaxfcf.core.regression.common import level_columns, other_columns
from jaxfcf.core.regression.design import Design
from jaxfcf.core.regression.least_squares import leverage_inflation
from jaxfcf.core.regression.own import Own
from jaxfcf.core.regression.regression import Regression, Shared, Treated
from jaxfcf.core.regression.regressors import Stack
from jaxfcf.core.status import Status

Gram = Float[Array, "columns columns #units"]  # the outcome is the last column
Basis = Float[Array, "shared periods"]
Coordinates = Float[Array, "columns units shared"]
Whitening = Float[Array, "#units others others"]
Slopes = Float[Array, "#units others"]

_ERROR_LIMIT = 1e-9  # on the squared condition number × ε
_SHARED_CONDITION = 1e4  # the shared columns go through Gram–Schmidt, which does not square it
_RUNNING_SUMS = 45  # with more, a CPU runs out of registers


class _Netted(NamedTuple):
    """The other columns, once the shared ones are taken out."""

    net: Stack
    coordinates: Coordinates  # of what was taken out, in an orthonormal basis of the unit's own
    loadings: Coordinates  # of the same, in the basis of all dates
    whitening: Float[Array, "#units shared size"]
    leverage: Float[Array, "#units periods"]
    condition: Float[Array, " #units"]  # it multiplies the rounding error; infinite if one is lost
    effects: Float[Array, "columns periods"] | None = None  # of the dates, also taken out
    raw: Gram | None = None  # the moments, if they were found without `net`


def regress_sharing(design: Design, balanced: bool) -> tuple[Regression, Bool[Array, ""]]:
    """The regressions, and whether they hold.

    They do if they are accurate, and the exact solver would drop the same columns. `balanced`
    assumes that all units have the same dates and extras. Common slopes may then have effects of
    the dates, and no other key.
    """
    vectors, own = design.regressors, level_columns(design, True)
    netted = _on_same_dates(design, own) if balanced else _on_own_dates(design, own)
    kept = jnp.any(own.vectors[0, : vectors.factors.shape[1]] != 0, axis=1)
    whitening, slopes, solved = _normal_equations(design, netted, kept)
    solved &= design.observed.sum(axis=1, dtype=jnp.int32) > vectors.size
    level = [each for each in (vectors.factors, vectors.extras) if each is not None]
    scaled = own.whitening[0][:, vectors.places()[0]] * column_lengths(jnp.hstack(level).T)[None]
    sound = jnp.all(solved if balanced else solved | (design.status != Status.OK))
    sound &= jnp.all(jnp.abs(scaled) < _SHARED_CONDITION) & kept.any()
    return _regression(design, own, netted, whitening, slopes), sound


def _normal_equations(
    design: Design, netted: _Netted, kept: Bool[Array, " width"]
) -> tuple[Whitening, Slopes, Bool[Array, " #units"]]:
    """The net columns' whitening and slopes, and for which units those can be trusted."""
    places, moments = design.regressors.places()[1], netted.raw
    if moments is None:
        net = netted.net.swapaxes(0, 1)  # in this order a unit's columns stay in the cache
        moments = jnp.moveaxis(stored(jnp.sum(net[:, :, None] * net[:, None], axis=3)), 0, 2)
    gram, explained = moments[:-1], netted.coordinates[:-1] ** 2
    if design.common:
        gram, explained = gram.sum(axis=2, keepdims=True), explained.sum(axis=1, keepdims=True)
    left = _diagonal(gram)
    squares = left + explained.sum(axis=2)
    if netted.effects is not None:
        squares += len(design.outcome) * jnp.sum(netted.effects[:-1] ** 2, axis=1, keepdims=True)
    # The exact solver of a unit meets the controls before the extras.
    new = left if design.common else left + explained[:, :, len(kept) :].sum(axis=2)
    floor = (redundancy_tolerance(gram.dtype) / 10) ** 2 * squares
    repeats = new <= floor if netted.raw is None else squares == 0
    whitening = whitener(jnp.where(repeats[:, None] | repeats[None], 0, gram[:, :-1]))
    slopes = jnp.sum(whitening * jnp.sum(whitening * gram[None, :, -1], axis=1)[:, None], axis=0)

    error = jnp.sum(whitening**2 * squares[None], axis=(0, 1)) * jnp.finfo(gram.dtype).eps
    harmless = repeats & ~design.needed(kept[None])[:, places].T
    solved = jnp.all((_diagonal(whitening) != 0) | harmless, axis=0) & jnp.isfinite(moments[-1, -1])
    solved &= error * netted.condition < _ERROR_LIMIT
    return jnp.moveaxis(whitening, 2, 0), slopes.T, solved


def _regression(
    design: Design, own: Own, netted: _Netted, whitening: Whitening, slopes: Slopes
) -> Regression:
    """The whole regression, from its part in the net columns."""
    vectors, units = design.regressors, len(design.outcome)
    exogenous, places = vectors.exogenous_count, vectors.places()[1]
    first = len(places) - (vectors.size - exogenous)  # of the treatment terms

    def coefficients(level: Array, others: Array) -> Float[Array, "units *rows size"]:
        """Those of all regressors. Most questions read the last ones alone, which cost nothing."""
        others = jnp.broadcast_to(others, (units, *others.shape[1:]))
        picks = np.eye(exogenous, dtype=others.dtype)[places[:first]]
        level = _times(level, own.whitening[0, :, :exogenous]) + others[..., :first] @ picks
        return jnp.concatenate([level, others[..., first:]], axis=-1)

    def residual(columns: Array) -> Array:
        return columns[-1] - combination(slopes, columns[:-1].swapaxes(0, 1))

    def whitened(columns: Array) -> Array:
        return combination(whitening, columns[:-1].swapaxes(0, 1)[:, None])

    coef = coefficients(residual(netted.loadings), slopes)
    # How γ_i moves with each whitened column's coefficient, once the shared ones are refitted.
    moved = coefficients(-whitened(netted.loadings), whitening)
    series, status = jax.lax.optimization_barrier(whitened(netted.net)), jnp.zeros(units, jnp.int32)
    residuals = residual(netted.net) if netted.raw is None else design.outcome - vectors.dot(coef)
    residuals = jax.lax.optimization_barrier(residuals)
    rows = jnp.broadcast_to(netted.whitening, (units, *own.whitening.shape[1:]))
    if not design.common:
        leverage = netted.leverage + sum(series[:, k] ** 2 for k in range(len(places)))
        found = (coef, jnp.hstack([rows, moved]), residuals, stored(leverage_inflation(leverage)))
        treated = Treated(whitening[:, first:, first:], series[:, first:])
        return Regression(*found, status, at_hand=treated)

    absorption = Absorption(design.keys, own, design.scale, True)
    inflation = leverage_inflation(absorption.leverage if design.keys else netted.leverage)
    inflation, displaced, absorbed = jnp.broadcast_to(inflation, residuals.shape), None, None
    if netted.effects is not None:
        by_date = jnp.broadcast_to(residual(netted.effects[:, None]), residuals.shape)
        displaced = jnp.broadcast_to(whitened(netted.effects[:, None]), series.shape)
        none = jnp.zeros((1, vectors.size), bool)
        absorbed = Absorbed(absorption, by_date, residuals * jnp.sqrt(inflation), none)
    shared = Shared(moved, series, displaced)
    return Regression(coef, rows, residuals, inflation, status, shared, absorbed)


def _diagonal(matrices: Float[Array, "rows _columns units"]) -> Float[Array, "rows units"]:
    return matrices.reshape(-1, matrices.shape[2])[:: matrices.shape[1] + 1]


def _times(rows: Float[Array, "*rows inner"], matrix: Array) -> Float[Array, "*rows _outer"]:
    """rows @ matrix, as one product. XLA would move a transpose into it, and run that slowly."""
    product = rows.reshape(-1, len(matrix)) @ jax.lax.optimization_barrier(matrix)
    return jax.lax.optimization_barrier(product).reshape(*rows.shape[:-1], -1)


def _on_same_dates(design: Design, own: Own) -> _Netted:
    vectors, columns, basis = design.regressors, other_columns(design), own.vectors[0]
    coordinates, effects, raw = _times(columns, basis.T), None, None
    net = stored(columns - _times(coordinates, basis))
    if design.keys:
        effects = column_sums(net) / len(design.outcome)
        net = stored(net - effects[:, None])
    # Raw moments are quicker, but cannot show that an intercept repeats a constant factor, which
    # the augmented estimator has, and the baselines have alone.
    few = len(columns) * (len(basis) + (len(columns) + 1) / 2) <= _RUNNING_SUMS
    if few and vectors.factors.shape[1] > 1 and not (design.common or vectors.extra_count):
        coordinates, raw = _raw_moments(design, basis)
    shared = (own.whitening, own.leverage, jnp.ones(1, basis.dtype))
    return _Netted(net, coordinates, coordinates, *shared, effects, raw)


def _on_own_dates(design: Design, own: Own) -> _Netted:
    """A unit's extras are the first few, so it has the first few vectors of the basis too."""
    columns, basis, seen = other_columns(design), own.vectors[0], design.scale
    size, in_use = len(basis), design.regressors.in_use
    used = jnp.any(basis != 0, axis=1)[:, None]
    if in_use is not None:
        used &= jnp.pad(in_use.T > 0, ((size - in_use.shape[1], 0), (0, 0)), constant_values=True)
    products = basis[:, None] * basis[None]
    rows = whitener(jnp.where(used[:, None] & used[None], _times(products, seen.T), 0))
    rows = stored(jnp.moveaxis(rows, 2, 0))
    inverse = stored(combination(rows.swapaxes(1, 2), rows[:, None]))

    sums = _times(columns, basis.T)
    coordinates, loadings = (jnp.sum(a[None] * sums[:, :, None], axis=3) for a in (rows, inverse))
    net = stored(seen[None] * (columns - _times(loadings, basis)))
    leverage = seen * _times(inverse.reshape(len(seen), -1), products.reshape(size**2, -1))
    diagonal = _diagonal(jnp.moveaxis(inverse, 0, 2))
    condition = jnp.where(used & (diagonal == 0), jnp.inf, diagonal).max(axis=0)
    return _Netted(net, coordinates, loadings, rows @ own.whitening, leverage, condition)


def _raw_moments(design: Design, basis: Basis) -> tuple[Coordinates, Gram]:
    """Those of the net columns, in one pass over the cells, with no column written out."""
    _, modifiers, controls, _, treated = design.regressors.blocks(len(design.outcome))
    columns = [*modifiers, *controls, *treated, design.outcome]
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
    gram = sums[place] - sum(each[:, None] * each[None] for each in coordinates)
    return jnp.moveaxis(coordinates, 0, 2), gram
