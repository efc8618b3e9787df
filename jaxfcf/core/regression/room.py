"""How many extra factors a regression can afford."""

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxfcf.core.regression.design import Design, varying


def room_for_extras(design: Design, rank: Int[Array, ""], selects: bool) -> Int[Array, " units"]:
    """A third of the dates that each unit has to spare, beyond its other columns.

    With common slopes all units get half the spare dates of the typical cell's unit. A short unit
    with fewer extra factors would bring its confounding into everyone's slopes.
    """
    vectors, dates = design.moments, design.observed.sum(axis=1, dtype=rank.dtype)
    if design.common:
        lengths = dates.astype(design.outcome.dtype)
        typical = jnp.round(lengths @ lengths / jnp.maximum(lengths.sum(), 1)).astype(rank.dtype)
        spare = typical - rank - max(design.trend_count, 1)
        return jnp.broadcast_to(jnp.maximum(spare, 0) // 2, dates.shape)
    width = rank + 1 + vectors.width - vectors.factors.shape[1]
    spare = dates - (len(vectors.terms) + 1) * width - max(design.trend_count - 1, 0)
    if vectors.controls is not None and vectors.control_count and not selects:
        # A constant control is redundant.
        spare -= varying(vectors.controls, design.observed).sum(axis=0, dtype=rank.dtype)
    return jnp.maximum(spare, 0) // 3
