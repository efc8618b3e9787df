"""Checks of the arrays that sort cells: group numbers, a mask, and clusters."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.regression.model import Model
from jaxfcf.errors import InputError
from jaxfcf.runtime.precision import is_concrete
from jaxfcf.wording import Message, setting

LEAST_CLUSTERS = 5  # with fewer, an interval rests on their being normal and alike


def checked_groups(model: Model, by: Any) -> tuple[Int[Array, "#units #periods"] | None, int]:
    """The cells' group numbers, and the number of groups. A negative one is in no group."""
    if isinstance(by, str | None):
        return None, 0
    if not is_concrete(by):
        raise InputError(
            "by must be known before compiling, since it sets the number of groups. For a group "
            "that depends on traced data, pass its mask as where=."
        )
    codes = _on_cells(model, "by", _whole_numbers("by", by))
    count = int(codes.max()) + 1
    if not 0 < count <= model.dose.size:
        raise InputError(
            f"by must number the groups 0, 1, 2 and so on, but its largest value is {count - 1}."
        )
    return codes.astype(np.int32), count


def splits_units(groups: Any) -> bool:
    """Whether there is a date at which units are in different groups."""
    codes = np.asarray(groups)
    return bool(((codes >= 0) & (codes != codes.max(axis=0, keepdims=True))).any())


def checked_where(model: Model, given: Any) -> Bool[Array, "#units #periods"] | None:
    """The mask of the cells to average."""
    if given is None:
        return None
    mask = np.asarray(given) if is_concrete(given) else jnp.asarray(given)
    if mask.dtype != bool:
        raise InputError(f"where must hold True or False for each cell, not {mask.dtype}.")
    mask = _on_cells(model, "where", mask)
    if is_concrete((mask, model.observed)) and not (mask & np.asarray(model.observed)).any():
        where = setting("where", "--where")
        raise InputError(Message("{where} picks no cell that the fit uses. Widen it.", where=where))
    return mask  # type: ignore[return-value]


def checked_clusters(
    model: Model,
    by: str | None,
    scope: str,
    weights: Float[Array, " units"] | None,
    where: Bool[Array, "#units #periods"] | None,
    given: Any,
) -> Int[Array, " units"] | None:
    """Each unit's cluster, numbered from zero without gaps."""
    if given is None:
        return None
    cluster = setting("cluster", "--cluster")
    if by == "unit" or scope != "population":
        raise InputError(
            Message(
                "{cluster} says how units are drawn, so it does not apply by unit, or with another "
                'scope than "population". Those intervals allow for any dependence between units.',
                cluster=cluster,
            )
        )
    codes = _whole_numbers("cluster", given) if is_concrete(given) else None
    units = len(model.dose)
    if codes is None or codes.shape not in ((units,), (units, 1)) or (codes < 0).any():
        raise InputError(
            f"cluster must hold a fixed number of at least 0 for each of the {units} units."
        )
    codes = np.unique(codes.ravel(), return_inverse=True)[1].astype(np.int32)
    used = np.ones(units, bool)
    if is_concrete((model.observed, weights, where)):
        used = np.any(np.asarray(model.observed) & (where is None or np.asarray(where)), axis=1)
        used &= weights is None or np.asarray(weights) > 0
    if (count := len(np.unique(codes[used]))) < LEAST_CLUSTERS:
        raise InputError(
            Message(
                f"An interval needs at least {LEAST_CLUSTERS} clusters, and {{cluster}} gives "
                f"{count}. Use smaller clusters, or {{scope}} to hold the units fixed.",
                cluster=cluster,
                scope=setting('scope="units"', "--scope units"),
            )
        )
    return codes  # type: ignore[return-value]


def _whole_numbers(name: str, given: Any) -> np.ndarray:
    codes = np.asarray(given)
    if codes.dtype.kind not in "iub":
        raise InputError(
            f"{name} must be an array of whole numbers, not of {codes.dtype}. "
            "np.unique(labels, return_inverse=True)[1] makes them from labels."
        )
    return codes.astype(np.int64)


def _on_cells(model: Model, name: str, values: Any) -> Any:
    """An array for the units, the dates or the cells, with both axes."""
    units, periods = model.dose.shape
    if values.shape == (units,) and units == periods > 1:
        raise InputError(
            f"{name} has one axis, and there are as many units as dates. Give it the shape "
            f"({units}, 1) for units, or (1, {periods}) for dates."
        )
    shape = {(units,): (units, 1), (periods,): (1, periods)}.get(values.shape, values.shape)
    if len(shape) != 2 or shape[0] not in (1, units) or shape[1] not in (1, periods):
        raise InputError(
            f"{name} has shape {values.shape}. Give a value for each unit ({units},), for each "
            f"date ({periods},) or for each cell ({units}, {periods})."
        )
    return values.reshape(shape)
