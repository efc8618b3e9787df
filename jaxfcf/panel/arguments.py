"""Roles, lags and horizons as users give them, checked and put in one form."""

import os
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from jaxfcf.errors import InputError
from jaxfcf.panel.names import quoted

Roles = str | Sequence[str] | None
Lags = Mapping[str, int | Sequence[int]] | None


def is_table(value: Any) -> bool:
    # Asking a lazy frame itself for its columns would run its query.
    return (
        hasattr(type(value), "columns") or isinstance(value, dict) or getattr(value, "ndim", 1) > 1
    )


def one_role(role: Any, argument: str) -> str:
    """A frame's columns may be named by integers, so those are names too."""
    if isinstance(role, os.PathLike):
        return os.fspath(role)
    if isinstance(role, bool) or not isinstance(role, str | Integral) or not str(role).strip():
        found = quoted(role) if role is None or isinstance(role, str) else type(role).__name__
        raise InputError(f"{argument} must name a column or an expression, but it is {found}.")
    return str(role)


def role_list(roles: Any, argument: str) -> list[str]:
    if roles is None:
        return []
    if isinstance(roles, set | frozenset):
        roles = sorted(roles, key=str)
    return [one_role(role, f"Each item of {argument}") for role in _items(roles)]


def some_roles(roles: Any, argument: str) -> list[str]:
    """One role, or a list of at least one."""
    if not isinstance(roles, list | tuple | pd.Index):
        return [one_role(roles, argument)]
    if not len(roles):
        raise InputError(f"{argument} is empty. Name at least one column.")
    return role_list(roles, argument)


def lag_lists(lags: Any, dates: int) -> dict[str, list[int]]:
    """A number n stands for the lags 1 to n."""
    if lags is None:
        return {}
    if not isinstance(lags, Mapping):
        raise InputError(
            f"lags must say which variables to lag, as in {{'y': 2}} or {{'y': [1, 12]}}, "
            f"but it is {quoted(lags)}."
        )
    lists = {}
    for role, wanted in lags.items():
        what = f"The lags of {quoted(role)}"
        if isinstance(wanted, Integral):
            wanted = range(1, _offsets([wanted], what, 0, dates)[0] + 1)
        lists[one_role(role, "Each key of lags")] = _offsets(wanted, what, 1, dates)
    return lists


def horizon_list(horizons: Any, dates: int) -> list[int]:
    if not (offsets := _offsets(horizons, "Horizons", 1 - dates, dates)):
        raise InputError("horizons is empty. Give at least one; 0 is the same date.")
    return offsets


def _items(values: Any) -> Iterable[Any]:
    """A lone value where a list is expected is one item."""
    is_lone = isinstance(values, str | bytes) or is_table(values) or not np.iterable(values)
    return [values] if is_lone else values


def _offsets(values: Any, what: str, least: int, dates: int) -> list[int]:
    offsets: dict[int, None] = {}
    for value in _items(values):
        is_whole = isinstance(value, Integral) and not isinstance(value, bool)
        if not is_whole or not least <= int(value) < dates:
            raise InputError(
                f"{what} must be whole numbers from {least} to {dates - 1}, since the data have "
                f"{dates} dates; {quoted(value)} is not."
            )
        offsets[int(value)] = None
    return list(offsets)
