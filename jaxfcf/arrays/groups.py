"""Checks of the arrays that sort cells: group numbers, a mask, and clusters."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.arrays.inputs import on_cells
from jaxfcf.core.regression.absorbed import Key
from jaxfcf.core.regression.model import Model
from jaxfcf.core.validation import require_choice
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
    codes = on_cells("by", _whole_numbers("by", by), model.observed.shape)
    count = int(codes.max()) + 1
    if not 0 < count <= model.observed.size:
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
    mask = on_cells("where", mask, model.observed.shape)
    if is_concrete((mask, model.observed)) and not (mask & np.asarray(model.observed)).any():
        where = setting("where", "--where")
        raise InputError(Message("{where} picks no cell that the fit uses. Widen it.", where=where))
    return mask  # type: ignore[return-value]


def checked_clusters(
    model: Model,
    by: str | None,
    scope: str,
    weights: Float[Array, " units"] | None,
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
    if isinstance(given, str) or (_is_list_of_keys(given) and len(given) > 1):
        raise InputError(
            Message(
                "Only {clustered} takes two keys, or dates, as clusters. The other variances allow "
                "for shocks that units share at a date already, so give them one key of units.",
                clustered=setting("variance=Clustered()", "--variance clustered"),
            )
        )
    given = given[0] if _is_list_of_keys(given) else given
    codes = _whole_numbers("cluster", given) if is_concrete(given) else None
    units = len(model.observed)
    if codes is None or codes.shape not in ((units,), (units, 1)) or (codes < 0).any():
        raise InputError(
            f"cluster must hold a fixed number of at least 0 for each of the {units} units."
        )
    codes = np.unique(codes.ravel(), return_inverse=True)[1].astype(np.int32)
    used = np.ones(units, bool)
    if is_concrete((model.observed, weights)):
        used = np.asarray(model.observed).any(axis=1)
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


def checked_cluster_keys(model: Model, scope: str, given: Any) -> tuple[Key, ...]:
    """The one or two keys of `Clustered`, numbered from zero. None stands for the units."""
    (units, periods), common = model.observed.shape, model.common_slopes
    if units == 1 or (scope != "population" and not common):
        raise InputError(
            Message(
                "{clustered} measures an error by how units differ. With slopes by unit it needs "
                'several units, and the scope "population". Use {ewc}.',
                clustered=setting("Clustered()", "--variance clustered"),
                ewc=setting("variance=EWC()", "--variance ewc"),
            )
        )
    items = [] if given is None else list(given) if _is_list_of_keys(given) else [given]
    if len(items) > 2 or not is_concrete(items):
        raise InputError("cluster takes one key or two, which must be known before compiling.")
    named = {"time": np.arange(periods)[None], "unit": np.arange(units)[:, None]}
    keys = []
    for item in items:
        if isinstance(item, str):
            require_choice("A named cluster", item, named)
        codes = named[item] if isinstance(item, str) else _whole_numbers("cluster", item)
        codes = codes[:, None] if codes.shape == (units,) else codes
        codes = np.broadcast_to(on_cells("cluster", codes, (units, periods)), (units, periods))
        used = np.asarray(model.observed) if is_concrete(model.observed) else codes >= 0
        if (codes[used] < 0).any() or len(np.unique(codes[used])) < 2:
            raise InputError(
                "cluster must put each cell in use in a cluster, numbered from 0, and make at "
                "least two. Correct it, or use smaller clusters."
            )
        levels, numbers = np.unique(codes, return_inverse=True)
        keys.append(Key(numbers.reshape(codes.shape).astype(np.int32), len(levels)))  # type: ignore[arg-type]
    # With slopes by unit, a unit's own noise shows only in its sum over all its dates.
    if keys and not common and all(np.ptp(np.asarray(key.codes), axis=1).any() for key in keys):
        raise InputError(
            "With slopes by unit, one cluster key must keep each unit whole. Add the units as a "
            "second key."
        )
    return tuple(keys)


def _is_list_of_keys(given: Any) -> bool:
    return isinstance(given, tuple | list) and any(isinstance(a, str) or np.ndim(a) for a in given)


def _whole_numbers(name: str, given: Any) -> np.ndarray:
    codes = np.asarray(given)
    if codes.dtype.kind not in "iub":
        raise InputError(
            f"{name} must be an array of whole numbers, not of {codes.dtype}. "
            "np.unique(labels, return_inverse=True)[1] makes them from labels."
        )
    return codes.astype(np.int64)
