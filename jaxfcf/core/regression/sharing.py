"""Least squares with the columns that all units share taken out once.

One matrix product nets them out of every unit's other columns (Frisch, Waugh and Lovell), and
normal equations solve for the few that are left. In a ragged panel the shared columns are first
made orthonormal on each unit's own dates, by one small solve. In small matrices the units' axis
comes last, where it vectorises.
"""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfcf.core.numerics.linalg import column_lengths, column_sums, redundancy_tolerance, stored, whitener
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


def regress_sharing(design: Design, balanced: bool) -> tuple[Regression, Bool[Array, ""]]:
    """The regressions, and whether they hold.

    They do if they are accurate, and the exact solver would drop the same columns. `balanced`
    assumes that all units have the same dates and extras. Common slopes may then have effects of
    the dates, and no other key.
    """
    vectors, (units, periods) = design.regressors, design.outcome.shape
    own = level_columns(design, True)
    (shared_places, places), basis = vectors.places(), own.vectors[0]
    count, rank = len(places), vectors.factors.shape[1]
    netted = _on_same_dates(design, own) if balanced else _on_own_dates(design, own)
    net, effects = netted.net, None
    if design.keys:
        effects = column_sums(net) / units
        net = stored(net - effects[:, None])
    # Raw moments are quicker, but cannot show that an intercept repeats a constant factor, which
    # the augmented estimator has, and the baselines have alone.
    few = (count + 1) * (len(basis) + count / 2 + 1) <= _RUNNING_SUMS
    if raw := balanced and few and rank > 1 and not (design.common or vectors.extra_count):
        coordinates, moments = _raw_moments(design, basis)
        netted = netted._replace(coordinates=coordinates, loadings=coordinates)
    else:
        moments = stored(jnp.sum(net[:, None] * net[None], axis=3))

    gram, explained = moments[:-1], netted.coordinates[:-1] ** 2
    if design.common:
        gram, explained = gram.sum(axis=2, keepdims=True), explained.sum(axis=1, keepdims=True)
    left = gram.reshape(-1, gram.shape[2])[:: count + 2]
    squares = left + explained.sum(axis=2)
    squares += 0 if effects is None else units * jnp.sum(effects[:-1] ** 2, axis=1, keepdims=True)
    # The exact solver of a unit meets the controls before the extras.
    new = left if design.common else left + explained[:, :, rank:].sum(axis=2)
    repeats = squares == 0 if raw else new <= (redundancy_tolerance(gram.dtype) / 10) ** 2 * squares
    whitening = whitener(jnp.where(repeats[:, None] | repeats[None], 0, gram[:, :-1]))
    slopes = jnp.sum(whitening * jnp.sum(whitening * gram[None, :, -1], axis=1)[:, None], axis=0)

    kept = jnp.any(basis[:rank] != 0, axis=1)
    error = jnp.sum(whitening**2 * squares[None], axis=(0, 1)) * jnp.finfo(gram.dtype).eps
    dropped = whitening.reshape(-1, gram.shape[2])[:: count + 1] == 0
    needed = design.needed(kept[None])[:, places].T
    level = [each for each in (vectors.factors, vectors.extras) if each is not None]
    lengths = column_lengths(jnp.hstack(level).T)
    solved = (error * netted.condition < _ERROR_LIMIT)[None] & (~dropped | repeats & ~needed)
    solved &= (design.observed.sum(axis=1) > vectors.size)[None]
    sound = (
        jnp.all(solved if balanced else solved | (design.status != Status.OK)[None])
        & jnp.all(jnp.abs(own.whitening[0][:, shared_places]) * lengths[None] < _SHARED_CONDITION)
        & jnp.isfinite(moments.sum())
        & kept.any()
    )

    first = count - (vectors.size - vectors.exogenous_count)  # of the treatment terms

    def coefficients(level: Coordinates, others: Array) -> Float[Array, "units _rows size"]:
        """Those of all regressors. Most questions read the last ones alone, which cost nothing."""
        others = jnp.broadcast_to(jnp.moveaxis(others, 2, 0), (units, len(others), count))
        picks = np.eye(vectors.size, dtype=gram.dtype)[places[:first], : vectors.exogenous_count]
        exogenous = _times(level, own.whitening[0, :, : vectors.exogenous_count]).swapaxes(0, 1)
        return jnp.concatenate([exogenous + others[..., :first] @ picks, others[..., first:]], 2)

    loadings = netted.loadings
    coef = coefficients(loadings[-1:] - _mixed(slopes[None], loadings), slopes[None])
    coef = jnp.hstack([coef[:, 0, : vectors.exogenous_count], jnp.broadcast_to(slopes[first:].T, (units, count - first))])
    # How γ_i moves with each whitened column's coefficient, once the shared ones are refitted.
    moved = coefficients(-_mixed(whitening, loadings), whitening)
    residuals, series = net[-1] - _mixed(slopes[None], net)[0], stored(_mixed(whitening, net))
    rows = jnp.broadcast_to(netted.whitening, (units, *own.whitening.shape[1:]))
    status = jnp.zeros(units, jnp.int32)
    if not design.common:
        inflation = leverage_inflation(netted.leverage + _total(each**2 for each in series))
        found = (coef, jnp.hstack([rows, moved]), residuals, stored(inflation), status)
        last = Treated(jnp.moveaxis(whitening[first:, first:], 2, 0), series[first:].swapaxes(0, 1))
        return Regression(*found, at_hand=last), sound

    absorption = Absorption(design.keys, own, design.scale, True)
    inflation = leverage_inflation(absorption.leverage if design.keys else netted.leverage)
    inflation, displaced, absorbed = jnp.broadcast_to(inflation, residuals.shape), None, None
    if effects is not None:
        by_date = effects[-1:] - _mixed(slopes[None], effects[:, None])[0]
        displaced = _mixed(whitening, effects[:, None]).swapaxes(0, 1)
        displaced = jnp.broadcast_to(displaced, (units, count, periods))
        by_date, none = jnp.broadcast_to(by_date, residuals.shape), np.zeros((1, vectors.size), bool)
        absorbed = Absorbed(absorption, by_date, residuals * jnp.sqrt(inflation), jnp.asarray(none))
    shared = Shared(moved, series.swapaxes(0, 1), displaced)
    return Regression(coef, rows, residuals, inflation, status, shared, absorbed), sound


def _total(parts: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, parts)


def _mixed(
    weights: Float[Array, "rows count #units"], columns: Float[Array, "_columns #units length"]
) -> Float[Array, "rows #units length"]:
    """Σ_k weights_rk columns_k. A CPU vectorises the sum that is written out, and not `sum`."""
    return _total(weights[:, k, :, None] * columns[k][None] for k in range(weights.shape[1]))


def _times(columns: Float[Array, "columns units inner"], matrix: Array) -> Array:
    """columns @ matrix, as one product. XLA would move a transpose into it, and run that slowly."""
    product = columns.reshape(-1, len(matrix)) @ jax.lax.optimization_barrier(matrix)
    return jax.lax.optimization_barrier(product).reshape(*columns.shape[:2], -1)


def _on_same_dates(design: Design, own: Own) -> _Netted:
    columns, basis = other_columns(design), own.vectors[0]
    coordinates = _times(columns, basis.T)
    net, condition = stored(columns - _times(coordinates, basis)), jnp.ones(1, basis.dtype)
    return _Netted(net, coordinates, coordinates, own.whitening, own.leverage, condition)


def _on_own_dates(design: Design, own: Own) -> _Netted:
    """A unit's extras are the first few, so it has the first few vectors of the basis too."""
    columns, basis, seen = other_columns(design), own.vectors[0], design.scale
    size, in_use = len(basis), design.regressors.in_use
    used = jnp.any(basis != 0, axis=1)[:, None]
    if in_use is not None:
        used &= jnp.pad(in_use.T > 0, ((size - in_use.shape[1], 0), (0, 0)), constant_values=True)
    products = stored((basis[:, None] * basis[None]).reshape(size**2, -1))
    gram = _times(products[None], seen.T).reshape(size, size, -1)
    rows = whitener(jnp.where(used[:, None] & used[None], gram, 0))
    by_unit = stored(jnp.moveaxis(rows, 2, 0))
    inverse = stored(_total(by_unit[:, k, :, None] * by_unit[:, k, None] for k in range(size)))

    def applied(matrices: Array, vectors: Coordinates) -> Coordinates:
        return jnp.sum(matrices[None] * vectors[:, :, None], axis=3)

    sums = _times(columns, basis.T)
    loadings = applied(inverse, sums)
    net = stored(seen[None] * (columns - _times(loadings, basis)))
    leverage = seen * _times(inverse.reshape(1, len(seen), -1), products)[0]
    diagonal = inverse.reshape(len(seen), -1)[:, :: size + 1]
    condition = jnp.where(used.T & (diagonal == 0), jnp.inf, diagonal).max(axis=1)
    return _Netted(net, applied(by_unit, sums), loadings, by_unit @ own.whitening, leverage, condition)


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
    gram = sums[place] - _total(each[:, None] * each[None] for each in coordinates)
    return jnp.moveaxis(coordinates, 0, 2), gram
