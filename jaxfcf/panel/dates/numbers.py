"""Dates that are written as numbers: 1990, 199001, 19901231, 1990.25 and 01.1990."""

import contextlib
from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int64

from jaxfcf.errors import InputError
from jaxfcf.panel.dates.frequency import coarsen
from jaxfcf.panel.dates.spellings import EXAMPLES
from jaxfcf.panel.dates.weeks import week_start

Refusal = Callable[[int, str], InputError]  # from a distinct value's position and its problem
Whole = Int64[np.ndarray, " dates"]


def from_numbers(numbers: Float64[np.ndarray, " dates"], refuse: Refusal) -> pd.Index:
    if (huge := np.abs(numbers) >= 2.0**53).any():
        raise refuse(int(huge.argmax()), f"which is too large for a date. {EXAMPLES}")
    if (fractional := numbers % 1 != 0).any():
        if (months := _months_of_fractions(numbers)) is None:
            problem = f"which is neither a whole number nor a year plus twelfths. {EXAMPLES}"
            raise refuse(int(fractional.argmax()), problem)
        return _from_months(months)
    whole = numbers.astype(np.int64)
    if _are_years(whole // 10_000):
        days = pd.to_datetime(whole.astype(str), format="%Y%m%d", errors="coerce")
        if not days.hasnans:
            return coarsen(days)
    for base, per_year in ((100, 12), (10, 4)):  # 199001 and 19901
        years, within = np.divmod(whole, base)
        if _are_years(years) and np.ptp(years) > 0 and _count_to(within, per_year):
            per_year = 4 if set(within) == {1, 2, 3, 4} else per_year
            per_year = 2 if set(within) == {1, 2} and base == 10 else per_year
            return _from_months(years * 12 + (within - 1) * (12 // per_year))
    years, within = np.divmod(whole, 100)
    if _are_years(years) and np.ptp(years) > 0 and within.max() in (52, 53):
        with contextlib.suppress(ValueError):
            weeks = zip(years, within, strict=True)
            return coarsen(pd.DatetimeIndex([week_start(*week, is_stata=False) for week in weeks]))
    if whole.min() == 0 and whole.max() == 99 and np.diff(np.sort(whole)).max() > 20:
        problem = "and also 0, so its years seem to cross a century. Write them with four digits."
        raise refuse(int(whole.argmax()), problem)
    return pd.Index(whole)


def _months_of_fractions(numbers: Float64[np.ndarray, " dates"]) -> Whole | None:
    """Months since the year 0, from 1990.25, 01.1990, 1990.01 or the quarter 1990.4."""
    months = np.rint(numbers * 12)
    # Two decimals of a twelfth are off by less than 0.05 months.
    if _are_years(numbers) and np.abs(numbers * 12 - months).max() <= 0.05:
        return months.astype(np.int64)
    for base in (10_000, 10, 100):
        if np.abs(numbers * base - np.rint(numbers * base)).max() > 0.02:
            continue
        before, after = np.divmod(np.rint(numbers * base).astype(np.int64), base)
        if base == 10_000 and _are_years(after) and _count_to(before, 12):
            return after * 12 + before - 1
        if base == 10 and _are_years(before) and set(after) in ({1, 2}, {1, 2, 3, 4}):
            return before * 12 + 12 // after.max() * (after - 1)
        if base == 100 and _are_years(before) and _count_to(after, 12) and len(set(after)) > 1:
            are_quarters = set(after) == {1, 2, 3, 4} and np.ptp(before) > 0  # as in 199004
            return before * 12 + (after - 1) * (3 if are_quarters else 1)
    return None


def _are_years(numbers: np.ndarray) -> bool:
    return bool(((numbers >= 1600) & (numbers < 2300)).all())


def _count_to(numbers: Whole, last: int) -> bool:
    return bool(((numbers > 0) & (numbers <= last)).all())


def _from_months(months_since_year_zero: Whole) -> pd.Index:
    return coarsen(pd.DatetimeIndex((months_since_year_zero - 1970 * 12).astype("datetime64[M]")))
