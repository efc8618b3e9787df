"""Reading a time column."""

import re

import numpy as np
import pandas as pd

from jaxfcf.errors import InputError
from jaxfcf.panel.dates.frequency import coarsen, date_label, grid_size
from jaxfcf.panel.dates.numbers import Refusal, from_numbers
from jaxfcf.panel.dates.spellings import (
    CENTURY_PIVOT,
    EXAMPLES,
    LONGEST_DATE,
    SpeltDate,
    bare_year,
    needs_order,
    read_spelling,
    year_range,
)
from jaxfcf.panel.dates.weeks import are_spelt_by_stata
from jaxfcf.panel.dates.zones import without_zone
from jaxfcf.panel.limits import MAX_DATES, check_size
from jaxfcf.panel.names import loose, quoted
from jaxfcf.panel.options import DATE_ORDERS, option
from jaxfcf.panel.table import Table

REGULAR_DATES = (
    "The time column must hold regular dates that the units share, such as years or months. "
    "Look for a mistyped date, round the times, or number the dates 1, 2, 3, ..."
)
_NUMBER = re.compile(r"[+-]?\d+([.,]\d*)?(e\+?\d+)?")
_GROUPED_YEAR = re.compile(r"[12][,.' ](?!000)\d{3}([.,]0+)?|2[,.' ]000([.,]0+)?")
_OFFSET = r" ?(?:z|[+-]\d\d(?::?\d\d)?)"
_ISO_TIME = re.compile(rf".{{10}}[t ]\d\d:\d\d:\d\d\.\d+z?|.*\d:\d\d(\.\d+)?(?!z){_OFFSET}")
_SPAN_NAMES = {"H": "half-years", "Q": "quarters", "W": "weeks"}


def read_dates(table: Table, name: str) -> pd.Index:
    """The date of each row, whatever the spelling."""
    codes, distinct = table.distinct(name)
    if (codes < 0).any():
        raise _no_date(table, name, int(codes.argmin()))
    check_size(len(distinct), MAX_DATES, f"Column {quoted(name)} has {{}} dates", REGULAR_DATES)

    def refuse(position: int, problem: str) -> InputError:
        row = int((codes == position).argmax())
        if not str(distinct[position]).strip():
            return _no_date(table, name, row)
        return table.cell_error(name, row, problem)

    order = table.options.date_order
    if (labels := table.labelled(name, distinct)) is not None:
        try:
            if not all(isinstance(label, str) for label in labels):
                raise InputError
            return _read_distinct(labels, order, refuse, table.notes).take(codes)
        except InputError as error:
            if "--date-order" in str(error):
                raise
            table.notes.append(
                f"The labels of {quoted(name)} are not all dates, so its codes are the dates."
            )
    return _read_distinct(distinct, order, refuse, table.notes).take(codes)


def _no_date(table: Table, name: str, position: int) -> InputError:
    return InputError(
        f"Column {quoted(name)} has no date in {table.place(position)}. "
        "Fill it in, or delete the row."
    )


def _read_distinct(
    values: pd.Index, order: str | None, refuse: Refusal, notes: list[str]
) -> pd.Index:
    if isinstance(values, pd.CategoricalIndex):
        values = pd.Index(list(values))
    if isinstance(values, pd.PeriodIndex):
        return _from_periods(values)
    if isinstance(values, pd.DatetimeIndex):
        if values.tz is None:
            return coarsen(values)
        return without_zone(values.tz_localize(None), values.tz_convert(None), notes)
    if values.dtype.kind in "iuf":
        return from_numbers(values.to_numpy(dtype=np.float64), refuse)

    cells = [str(value).strip() for value in values]
    if (lengths := np.array(list(map(len, cells)))).max() > LONGEST_DATE:
        raise refuse(int(lengths.argmax()), f"which is not a date. {EXAMPLES}")
    texts = _unpadded_months(_first_years([bare_year(loose(cell)) for cell in cells], notes))
    if all(map(_GROUPED_YEAR.fullmatch, texts)):  # a spreadsheet's format on every column
        texts = [text[0] + text[2:5] for text in texts]
    is_number = np.array([_NUMBER.fullmatch(text) is not None for text in texts])
    if is_number.all():
        return from_numbers(np.array([float(text.replace(",", ".")) for text in texts]), refuse)
    if is_number.mean() >= 0.5:
        problem = (
            "while other dates are plain numbers. Write them all in the same way, and keep the "
            "rows of one frequency."
        )
        raise refuse(int(is_number.argmin()), problem)
    if any(map(_ISO_TIME.fullmatch, texts)):
        return _from_iso_times(texts, refuse, notes)
    return _from_spellings(_mark_periods(texts), order, refuse, notes)


def _unpadded_months(texts: list[str]) -> list[str]:
    """As numbers, 1990.1 and 1990.10 would be one date."""
    are_months = all(re.fullmatch(r"\d{4}\.([1-9]|1[0-2])", text) for text in texts)
    if are_months and {"1", "10"} <= {text[5:] for text in texts}:
        return [text.replace(".", "m") for text in texts]
    return texts


def _mark_periods(texts: list[str]) -> list[str]:
    """1990:4 is a quarter, not April, where several years each stop at 4. Likewise at 2 and 52."""
    parts = [part for text in texts if (part := re.fullmatch(r"(\d{4})[-/:_](\d\d?)", text))]
    if len(parts) < len(texts) or len({part[1] for part in parts}) < 2:
        return texts
    numbers = {int(part[2]) for part in parts}
    if max(numbers) in (52, 53):
        return [f"{part[1]}-w{part[2]}" for part in parts]
    if not numbers <= {1, 2, 3, 4} or any(re.search("[-/_]0", text) for text in texts):
        return texts
    return [f"{part[1]}{'h' if numbers == {1, 2} else 'q'}{int(part[2])}" for part in parts]


def _from_periods(periods: pd.PeriodIndex) -> pd.Index:
    if periods.freqstr.startswith("Y"):
        return pd.Index(periods.year)
    dates = coarsen(periods.to_timestamp())
    are_quarters = periods.freqstr.startswith("Q") and isinstance(dates, pd.PeriodIndex)
    return periods if are_quarters else dates  # fiscal quarters keep their names


def _first_years(texts: list[str], notes: list[str]) -> list[str]:
    """2001-02 is a year, not February, where every date spans equally many years."""
    ranges = [each for each in map(year_range, texts) if each]
    lengths = {last - first for first, last in ranges}
    if len(ranges) < len(texts) or len(set(ranges)) < 2 or len(lengths) > 1:
        return texts
    notes.append(f"A date such as {quoted(texts[0])} goes by its first year, {ranges[0][0]}.")
    return [str(first) for first, _ in ranges]


def _from_iso_times(texts: list[str], refuse: Refusal, notes: list[str]) -> pd.Index:
    """Times with fractions of a second or an offset from UTC."""
    clocks = [re.sub(rf"(:\d\d(?:\.\d+)?){_OFFSET}$", r"\1", text) for text in texts]
    local, utc = (
        pd.to_datetime([t.upper() for t in each], format="ISO8601", utc=True, errors="coerce")
        for each in (clocks, texts)
    )
    if utc.hasnans:
        raise refuse(int(utc.isna().argmax()), f"which is not a date. {EXAMPLES}")
    return without_zone(local.tz_localize(None), utc.tz_localize(None), notes)


def _from_spellings(
    texts: list[str], order: str | None, refuse: Refusal, notes: list[str]
) -> pd.Index:
    orders = [order] if order else DATE_ORDERS if any(map(needs_order, texts)) else ["ymd"]
    by_stata = are_spelt_by_stata(texts)
    readings = {each: [read_spelling(text, each, by_stata) for text in texts] for each in orders}
    complete = {
        each: [date for date in reading if date]
        for each, reading in readings.items()
        if all(reading)
    }
    if not complete:
        closest = min(readings, key=lambda each: readings[each].count(None))
        position = readings[closest].index(None)
        problem = "which is not a date"
        if needs_order(texts[position]):
            problem += f" in the order {closest} (see {option('date_order')})"
        raise refuse(position, f"{problem}. {EXAMPLES}")

    dates = {each: _as_index(reading) for each, reading in complete.items()}
    chosen = _settle_order(dates, texts, refuse, notes)
    _check_spellings(complete[chosen], refuse, notes)
    return dates[chosen]


def _as_index(reading: list[SpeltDate]) -> pd.Index:
    return coarsen(pd.DatetimeIndex([date.start for date in reading], dtype="datetime64[us]"))


def _settle_order(
    readings: dict[str, pd.Index], texts: list[str], refuse: Refusal, notes: list[str]
) -> str:
    """The order of day and month: 1/2/1990 … 1/12/1995 is six years, not six Januaries."""
    coverage = {order: dates.nunique() / grid_size(dates) for order, dates in readings.items()}
    best = max(coverage, key=lambda order: coverage[order])
    rivals = [order for order, dates in readings.items() if not dates.equals(readings[best])]
    if not rivals:
        return best
    rival = max(rivals, key=lambda order: coverage[order])
    position = next((k for k, text in enumerate(texts) if _differ(text, best, rival)), 0)
    if coverage[best] < 0.5 or coverage[rival] > 0.1:
        first, second = (read_spelling(texts[position], order) for order in (best, rival))
        days = " or ".join(date_label(date.start) for date in (first, second) if date)
        problem = f"which could be {days}. Set {option('date_order')} to {best} or {rival}."
        raise refuse(position, problem)
    notes.append(
        f"Dates such as {quoted(texts[position])} were read in the order {best}, the only one "
        f"that makes them regular. To change that, set {option('date_order')}."
    )
    return best


def _differ(text: str, order: str, other_order: str) -> bool:
    return read_spelling(text, order) != read_spelling(text, other_order)


def _check_spellings(reading: list[SpeltDate], refuse: Refusal, notes: list[str]) -> None:
    for span, name in _SPAN_NAMES.items():
        spans = [date.span == span for date in reading]
        if len(set(spans)) > 1:
            problem = f"but the column mixes {name} with other dates. Keep one frequency."
            raise refuse(spans.index(not spans[0]), problem)
    short_years = {date.start.year for date in reading if date.short_year}
    first, last = 1900 + CENTURY_PIVOT, 1999 + CENTURY_PIVOT
    if short_years and max(short_years) > last - 10 and min(short_years) < first + 10:
        position = next(k for k, date in enumerate(reading) if date.start.year == max(short_years))
        raise refuse(position, "whose century is not clear. Write years with four digits.")
    if short_years:
        notes.append(f"Two-digit years were read as {min(short_years)} to {max(short_years)}.")
