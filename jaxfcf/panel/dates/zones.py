"""Times in a time zone, as the times without one that a grid is made of."""

import pandas as pd

from jaxfcf.panel.dates.frequency import coarsen, grid_size


def without_zone(local: pd.DatetimeIndex, utc: pd.DatetimeIndex, notes: list[str]) -> pd.Index:
    """The local clock, unless the times were set by UTC, which no summer time interrupts."""
    if local.equals(utc) and _shift_with_summer(utc):
        notes.append(
            "The times are in UTC, and move by an hour with the seasons, so another clock set "
            "them. If the day differs on that clock, convert them to its time zone."
        )
    if local.equals(utc) and _end_months_late(utc):
        notes.append(
            f"The times, such as {utc[0]} UTC, may be midnights of the next month on another "
            "clock. They were taken in UTC: if that is wrong, convert them to their time zone."
        )
    if local.equals(utc) or not _follow_utc(local.as_unit("us"), utc.as_unit("us")):
        return coarsen(local)
    notes.append("The times are regular in UTC, so they are given in UTC, as are start and end.")
    return coarsen(utc)


def _end_months_late(times: pd.DatetimeIndex) -> bool:
    return bool((times.is_month_end & (times.hour >= 10) & (times.minute % 15 == 0)).all())


def _shift_with_summer(times: pd.DatetimeIndex) -> bool:
    clocks = (times - times.normalize()).unique()
    is_daily = times.nunique() < 1.1 * times.normalize().nunique()
    return is_daily and len(clocks) == 2 and abs(clocks[1] - clocks[0]).seconds in (3600, 82_800)


def _follow_utc(local: pd.DatetimeIndex, utc: pd.DatetimeIndex) -> bool:
    local_clocks, utc_clocks = ((times - times.normalize()).nunique() for times in (local, utc))
    if local_clocks == 1 or utc_clocks == 1:
        return local_clocks > 1
    # Hours go by UTC also where the clock never changes, so that any two tables of hours match.
    is_within_days = local.nunique() >= 1.5 * local.normalize().nunique()
    is_evener = local.nunique() == utc.nunique() and 1.5 * grid_size(local) < grid_size(utc)
    return is_within_days and not is_evener
