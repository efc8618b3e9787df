"""One regression per unit, also beside absorbed effects that the units share."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfcf.core.numerics.guarded import divide, root
from jaxfcf.core.numerics.linalg import column_lengths, redundancy_tolerance
from jaxfcf.core.numerics.signs import fixed_signs
from jaxfcf.core.regression.absorbed import Absorbed, Absorption
from jaxfcf.core.regression.design import Design, Mask
from jaxfcf.core.regression.least_squares import (
    Columns,
    first_failure,
    joined,
    least_squares,
    leverage_inflation,
)
from jaxfcf.core.regression.own import Own
from jaxfcf.core.regression.regression import Regression
from jaxfcf.core.regression.regressors import Cells, Regressors
from jaxfcf.core.status import Status

Output = TypeVar("Output")
UnitFunction = Callable[[Columns, Columns | None, Array, Array], Output]

CHUNK_ENTRIES = 2**22  # entries of the design matrices that are written out at a time


def map_units(
    function: UnitFunction[Output],
    regressors: Regressors,
    instruments: Regressors | None,
    outcome: Cells,
    observed: Mask,
    weights: Cells | None = None,
) -> Output:
    """`function(w, z, y, observed)` for each unit, in chunks. Dates are times √weight, or 0."""
    units, periods = outcome.shape

    def parts(vectors: Regressors | None) -> dict[str, Array] | None:
        if vectors is None:
            return None
        stacks = {name: getattr(vectors, name) for name in ("terms", "controls", "modifiers")}
        rows = {name: a.swapaxes(0, 1)[:, :, None] for name, a in stacks.items() if a is not None}
        if vectors.in_use is not None:
            rows["in_use"] = jnp.broadcast_to(
                vectors.in_use[:, None], (units, 1, vectors.extra_count)
            )
        return rows

    def one_unit(row: tuple) -> Output:
        own, own_instruments, y, seen, weight = row

        def scaled(columns: Columns) -> Columns:
            return jnp.where(seen[None], columns if weight is None else columns * weight[None], 0)

        def written_out(own: dict[str, Array]) -> Columns:
            blocks = dataclasses.replace(regressors, **own).blocks(1)  # type: ignore[arg-type]
            return joined([scaled(block[:, 0]) for block in blocks if len(block)])

        z = None if own_instruments is None else written_out(own_instruments)
        return function(written_out(own), z, scaled(y[None])[0], seen)

    size = (instruments or regressors).size
    chunk = max(CHUNK_ENTRIES // (size * max(periods, size)), 1)
    scale = None if weights is None else root(weights)
    rows = (parts(regressors), parts(instruments), outcome, observed, scale)
    if chunk >= units:
        return jax.vmap(one_unit)(rows)
    return jax.lax.map(jax.checkpoint(one_unit), rows, batch_size=chunk)


def regress_units(design: Design) -> Regression:
    """Regress each unit's outcome on its regressors, over the dates at which it is observed."""
    if design.keys:
        return _beside_effects(design)
    columns = (design.regressors, design.instruments, design.outcome, design.observed)
    found = map_units(least_squares, *columns, design.weights)
    in_use = found.kept[:, : design.regressors.factors.shape[1]]
    status = found.graded(design.needed(in_use), (~in_use.any(axis=1), Status.NO_FACTORS))
    residuals = found.residuals if design.weights is None else divide(found.residuals, design.scale)
    inflation = leverage_inflation(found.leverage, design.instruments is not None)
    right = None if design.instruments is None else found.right
    return Regression(found.coef, found.whitening, residuals, inflation, status, instrumented=right)


def _beside_effects(design: Design) -> Regression:
    """Find the effects from what the units' own regressions leave, and then fit the rest.

    Effects of random signs are solved for too. What is not recovered of them changes no fit, so a
    coefficient that moves with it is not identified.
    """
    assert design.instruments is None
    vectors, dtype = design.regressors, design.outcome.dtype
    columns = design.scaled(jnp.concatenate(vectors.blocks(len(design.outcome))))
    own = Own.spanning(columns, jnp.eye(vectors.size, dtype=dtype))
    absorption = Absorption(design.keys, own, design.scale)
    probe = absorption.spread(_irregular(sum(key.size for key in design.keys), dtype)[None])
    both = design.scaled(jnp.concatenate([design.outcome[None], probe]))
    (effects, recovered), converged = absorption.effects(both)
    found = regress_units(dataclasses.replace(design, outcome=design.outcome - effects, keys=()))

    shift = own.coefficients(design.scaled(probe - recovered[None]))[0]
    floor = redundancy_tolerance(dtype) ** 0.5 * column_lengths(both[1])[:, None]
    confounded = jnp.abs(jax.lax.stop_gradient(shift)) * column_lengths(columns).T > floor
    status = first_failure(
        (found.status != Status.OK, found.status),
        (~converged, Status.NOT_CONVERGED),
        (confounded[:, vectors.exogenous_count :].any(axis=1), Status.ABSORBED),
    )
    inflation = leverage_inflation(absorption.leverage)
    absorbed = Absorbed(absorption, effects, found.residuals * root(inflation), confounded)
    return dataclasses.replace(found, inflation=inflation, status=status, absorbed=absorbed)


def _irregular(count: int, dtype: jnp.dtype) -> Float[Array, " count"]:
    """Numbers near ±1 of which no few cancel."""
    return fixed_signs((count,), dtype) * (1 + jnp.sin(jnp.arange(count, dtype=dtype)) / 2)
