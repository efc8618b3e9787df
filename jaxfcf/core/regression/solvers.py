"""The ways to solve a design. Each gives the regressions, and whether its assumptions held."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxfcf.core.numerics.guarded import divide, root
from jaxfcf.core.numerics.linalg import column_lengths, redundancy_tolerance
from jaxfcf.core.regression.by_unit import regress_units
from jaxfcf.core.regression.common import (
    level_columns,
    other_columns,
    own_response,
    regress_common,
)
from jaxfcf.core.regression.design import Design
from jaxfcf.core.regression.least_squares import leverage_inflation
from jaxfcf.core.regression.regression import Regression
from jaxfcf.core.regression.regressors import Stack
from jaxfcf.core.status import Status

Solver = Callable[[Design], tuple[Regression, Bool[Array, ""]]]

MOST_UNROLLED = 12  # columns; the program's length grows with their number
_LEAST_NEW = 1e-4  # a column with a smaller share of new length is for the exact solver to judge


def regress(design: Design) -> Regression:
    """The regressions of any design."""
    return regress_common(design) if design.common else regress_units(design)


def exactly(design: Design) -> tuple[Regression, Bool[Array, ""]]:
    """`regress`, which assumes nothing."""
    return regress(design), jnp.asarray(True)


def can_share(design: Design) -> bool:
    """Whether `sharing_columns` has a shortcut for a design of this form."""
    plain = design.instruments is None and not design.keys and design.outcome.dtype == "float64"
    few = len(design.regressors.places()[1]) <= MOST_UNROLLED
    return design.weights is None and (design.common or (plain and few))


def sharing_columns(design: Design) -> tuple[Regression, Bool[Array, ""]]:
    """`regress` for a balanced panel: the columns that all units share are taken out once.

    One matrix product then serves all units, and only a few columns are left in each.
    """
    if not can_share(design):
        return exactly(design)
    vectors = design.regressors
    alike = design.observed.all()
    if vectors.in_use is not None:
        alike &= jnp.all(vectors.in_use == vectors.in_use[:1])
    if design.common:
        regression = regress_common(design, alike=True)
        return regression, alike & jnp.all(regression.status == Status.OK)
    regression, sound = _few_columns_each(design)
    return regression, alike & sound


def _few_columns_each(design: Design) -> tuple[Regression, Bool[Array, ""]]:
    vectors, (units, periods) = design.regressors, design.outcome.shape
    own, columns, places = level_columns(design, True), other_columns(design), vectors.places()[1]
    lengths = column_lengths(columns)
    basis, combinations, shares = _gram_schmidt(own.net(columns), lengths)
    coef, response = own_response(own, columns, places)
    moved = jnp.sum(combinations[:, :-1, :, None] * response[None], axis=1)
    shared = jnp.broadcast_to(own.whitening, (units, *own.whitening.shape[1:]))
    whitening = jnp.concatenate([shared, moved[:-1].swapaxes(0, 1)], axis=1)
    inflation = leverage_inflation(own.leverage + sum(each**2 for each in basis[:-1]))
    status = jnp.zeros(units, jnp.int32)
    regression = Regression(coef - moved[-1], whitening, whitening, basis[-1], inflation, status)

    # The exact solver must drop the same columns: those that are zero, or repeat the factors.
    rank, tolerance = vectors.factors.shape[1], redundancy_tolerance(lengths.dtype)
    kept = jnp.any(own.vectors[0] != 0, axis=1)
    on_extras = column_lengths(own.coordinates(columns[:-1])[:, :, rank:])
    repeats = (shares < tolerance / 10) & (on_extras <= tolerance * lengths[:-1])
    needed = design.needed(kept[None, :rank])[:, places].T
    clear = (shares > _LEAST_NEW) | (repeats & ~needed)
    scaled = own.whitening[0, :, vectors.places()[0]].T * _shared_lengths(design)[None]
    sound = clear.all() & kept[:rank].any() & (jnp.abs(scaled).max() < 1 / _LEAST_NEW)
    if vectors.extra_count and len(places) > len(vectors.terms) * rank:
        # Such a unit's scores depend on whether the controls or the extras were taken out first.
        sound &= ~design.rarely_dosed.any()
    return regression, sound & jnp.isfinite(lengths.sum()) & (periods > vectors.size)


def _shared_lengths(design: Design) -> Float[Array, " shared"]:
    vectors = design.regressors
    blocks = [each for each in (vectors.factors, vectors.extras) if each is not None]
    return column_lengths(jnp.hstack(blocks).T)


def _gram_schmidt(
    columns: Stack, lengths: Float[Array, "columns units"]
) -> tuple[list[Array], Float[Array, "columns columns units"], Float[Array, "leading units"]]:
    """`orthonormalise` in all units at once, and the share of each column's length that was new."""
    count, dtype = len(columns), columns.dtype
    rows = list(columns)
    mixtures = list(
        np.eye(count, dtype=dtype)[:, :, None] * jnp.ones((1, 1, columns.shape[1]), dtype)
    )
    shares = []
    for pivot in range(count - 1):
        length = root(jnp.sum(rows[pivot] ** 2, axis=1))
        shares.append(divide(length, lengths[pivot]))
        inverse = divide(1, jnp.where(shares[-1] > redundancy_tolerance(dtype), length, 0))
        rows[pivot], mixtures[pivot] = (
            rows[pivot] * inverse[:, None],
            mixtures[pivot] * inverse[None],
        )
        for later in range(pivot + 1, count):
            product = jnp.sum(rows[later] * rows[pivot], axis=1)
            rows[later] -= product[:, None] * rows[pivot]
            mixtures[later] -= product[None] * mixtures[pivot]
    return rows, jnp.stack(mixtures), jnp.stack(shares)
