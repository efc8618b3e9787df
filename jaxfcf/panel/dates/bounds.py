"""A date that the user types, set against the dates of a table."""

import datetime
import re

import numpy as np
import pandas as pd

from jaxfcf.errors import InputError
from jaxfcf.panel.dates.frequency import describe
from jaxfcf.panel.dates.spellings import EXAMPLES, bare_year, read_spelling, year_range
from jaxfcf.panel.dates.weeks import are_stata_weeks
from jaxfcf.panel.names import loose, quoted
from jaxfcf.panel.options import DATE_ORDERS, option
from jaxfcf.panel.table import Table

_SPANS = {"H": "6M", "Q": "Q", "M": "M", "W": "7D", "D": "D"}


def keep_range(table: Table, dates: pd.Index) -> tuple[Table, pd.Index]:
    """The rows from the options' start to their end, both included."""
    inside = np.ones(len(dates), dtype=bool)
    start, end, order = table.options.start, table.options.end, table.options.date_order
    if start is not None:
        inside &= dates >= bound(
            as_in_table(start, table, dates), "start", dates, order, option("start")
        )
    if end is not None:
        inside &= dates <= bound(as_in_table(end, table, dates), "end", dates, order, option("end"))
    if not inside.any():
        raise InputError(
            f"No date of {table.source} is in the range from {start or 'its start'} to "
            f"{end or 'its end'}: it runs from {describe(dates)}. Change start or end."
        )
    return table.keep(inside), dates[inside]


def as_in_table(date: object, table: Table, row_dates: pd.Index) -> object:
    """1984.08 may be February or August. If the time column has it, it means the same as there."""
    if table.time is None or not re.fullmatch(r"\d{4}\.\d*[1-9]\d*", text := str(date).strip()):
        return date
    rows, distinct = table.distinct(table.time)
    cells = pd.Index([str(cell).strip() for cell in distinct])
    same = cells == text if text in cells else pd.to_numeric(cells, errors="coerce") == float(text)
    return row_dates[same[rows].argmax()] if same.any() else date


def bound(date: object, side: str, dates: pd.Index, order: str | None, what: str) -> object:
    """The "start" or "end" of a date, comparable with `dates`. 1990 ends with its December."""
    text = re.sub(r"(?<=\d)\.0*$", "", bare_year(loose(str(date))))
    is_counted = dates.dtype.kind == "i"
    is_quarterly = isinstance(dates, pd.PeriodIndex) and dates.freqstr != "M"
    if is_counted and (years := year_range(text)):
        return years[0]
    if not is_counted or dates.max() < 10_000:
        text = _spelt_out(text, is_quarterly)
    if re.fullmatch(r"-?\d{1,15}", text) and is_counted:
        return int(text)
    if re.fullmatch(r"[1-9]\d{3}", text):
        period = pd.Period(year=int(text), freq="Y")
    else:
        orders = [order] if order else DATE_ORDERS
        readings = {read_spelling(text, each, are_stata_weeks(dates)) for each in orders}
        spelt = [reading for reading in readings if reading]
        if len(spelt) != 1:
            raise InputError(f"{quoted(date)} is not a clear date for {what}. {EXAMPLES}")
        start, span = spelt[0].start, spelt[0].span
        period = pd.Period(start, freq="s" if start.time() != datetime.time() else _SPANS[span])
    if is_counted:
        return period.year
    if is_quarterly and period.freqstr[0] in "YQ" and not isinstance(date, pd.Period):
        # The user's years and quarters are those of the table, which may be fiscal.
        period = pd.Period(str(period), freq=period.freqstr[0] + dates.freqstr[1:])
    elif isinstance(date, pd.Period):
        period = date
    if isinstance(dates, pd.PeriodIndex):
        return period.asfreq("D", how=side).asfreq(dates.freq)
    return (period.start_time if side == "start" else period.end_time).floor("us")


def _spelt_out(text: str, is_quarterly: bool) -> str:
    """19901231, 199012, 1990:3 and 1990.25, as the time column itself may write them."""
    if is_quarterly and (parts := re.fullmatch(r"(\d{4})[-/:0]?([1-4])", text)):
        return f"{parts[1]}q{parts[2]}"
    if parts := re.fullmatch(r"((?:1[6-9]|2[0-2])\d\d)(0[1-9]|1[0-2])([0-3]\d)?", text):
        return "-".join(filter(None, parts.groups()))
    if (
        re.fullmatch(r"\d{4}\.\d+", text)
        and abs((months := float(text) * 12) - round(months)) < 0.05
    ):
        return f"{round(months) // 12}-{round(months) % 12 + 1}"
    return re.sub(r"^(\d{4})\.(0[1-9]|1[0-2])$", r"\1-\2", text)
