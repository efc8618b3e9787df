"""Tables with a column for each date: 1990, 1991, ... or gdp1990, gdp1991, ... or y1, y2, ..."""

import itertools
import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxfcf.errors import InputError
from jaxfcf.panel.dates.spellings import bare_year, read_spelling, year_range
from jaxfcf.panel.limits import MAX_VALUES, check_size
from jaxfcf.panel.names import listed, loose, quoted
from jaxfcf.panel.options import DATE_ORDERS
from jaxfcf.panel.table import Table, is_unnamed

VALUE = "value"
Headings = dict[str, dict[str, str]]  # variable -> date -> the column's name

_YEAR = r"(?:1[6-9]|2[0-2])\d\d"
_DATE = rf"(?P<date>{_YEAR}(?:[_-]?[qQmM]\d\d?)?)"
_STUB_AND_DATE = re.compile(rf"(?P<stub>.*?[^\W_]|_)[_. ]?{_DATE}")
_DATE_AND_STUB = re.compile(rf"{_DATE}[_. ](?P<stub>[^\W\d].*)")
_WAVE = r"(?:[_. ](?:w|wave|t)?)?(?P<date>\d{1,3})"
_FEWEST_DATES = 3


def date_headings(table: Table, wanted: Collection[str]) -> Headings:
    """The columns named by a date, or by a variable and a date if one such is `wanted`."""
    plain: dict[str, str] = {}
    stubs: Headings = {}
    for name in table.names:
        text = name.strip().removesuffix(".0")
        if parts := _STUB_AND_DATE.fullmatch(text) or _DATE_AND_STUB.fullmatch(text):
            stubs.setdefault(parts["stub"], {})[parts["date"]] = name
        if is_date(text):
            plain[text] = name
    stubs = {stub: columns for stub, columns in stubs.items() if len(columns) >= _FEWEST_DATES}
    if any(loose(stub) in wanted and table.match(stub) is None for stub in stubs):
        return {stub: columns for stub, columns in stubs.items() if table.match(stub) is None}
    if waves := _waves(table, wanted):
        return waves
    if not plain and [len(stub) for stub in stubs] == [1]:  # F1990: no name may start with a digit
        (plain,) = stubs.values()
    return {VALUE: plain} if len(plain) >= _FEWEST_DATES else {}


def _waves(table: Table, wanted: Collection[str]) -> Headings:
    """y1, y2, ... or y60, y61, ... Such names may be anything, so a variable must be `wanted`."""
    known = "".join(f"{re.escape(name)}|" for name in sorted(wanted, key=len, reverse=True))
    heading = re.compile(rf"(?P<stub>{known}.*?\D){_WAVE}", re.IGNORECASE)  # co21 is co2's first
    stubs: Headings = {}
    for name in table.names:
        if parts := heading.fullmatch(name.strip()):
            stubs.setdefault(parts["stub"], {})[parts["date"]] = name
    stubs = {
        stub: columns
        for stub, columns in stubs.items()
        if len(columns) >= _FEWEST_DATES and table.match(stub) is None
    }
    waves = {wave for stub in stubs if loose(stub) in wanted for wave in stubs[stub]}
    # 98, 99, 00, 01 are years on both sides of a century.
    numbers = np.sort([int(wave) for wave in waves])
    gaps = np.diff(numbers)
    crosses = {len(wave) for wave in waves} == {2} and gaps.max() > 100 - np.ptp(numbers) + 20
    last = numbers[gaps.argmax()] if crosses else None
    return {
        stub: {
            wave if last is None else f"{20 if int(wave) <= last else 19}{wave}": name
            for wave, name in columns.items()
        }
        for stub, columns in stubs.items()
        if loose(stub) in wanted or set(columns) == waves
    }


def dates_down(table: Table, headings: Headings, time: str) -> Table:
    """A row for each row and date, with the dates in a column named `time`."""
    frame = table.frame
    if (repeated := frame.columns.duplicated()).any():
        raise InputError(
            f"{table.source} has dates across its columns, and two columns are named "
            f"{quoted(table.names[repeated.argmax()])}. Give each a name of its own."
        )
    dates = list(dict.fromkeys(date for columns in headings.values() for date in columns))
    dates = _without_empty_ends(table, headings, dates)
    moved = [name for columns in headings.values() for name in columns.values()]
    kept = frame.drop(columns=moved)
    kept = kept.loc[:, [not is_unnamed(name) or k == 0 for k, name in enumerate(kept)]]
    size = len(frame) * len(dates) * (kept.shape[1] + len(headings))
    check_size(size, MAX_VALUES, f"{table.source} would have {{}} cells", "Keep fewer rows.")

    long = kept.iloc[np.tile(np.arange(len(frame)), len(dates))]
    new = {time: pd.Categorical.from_codes(np.repeat(range(len(dates)), len(frame)), dates)}
    absent = pd.Series(None, frame.index, dtype=object)
    for variable, columns in headings.items():
        pieces = [frame[columns[date]] if date in columns else absent for date in dates]
        if len({piece.dtype for piece in pieces}) > 1:
            pieces = [piece.astype(object) for piece in pieces]
        new[variable] = pd.concat(pieces).array
    table.notes.append(
        f"{table.source} has its dates across the columns ({listed(moved, 2)}), so it was "
        "reshaped to a long table."
    )
    options = replace(table.options, value_column=VALUE) if VALUE in headings else table.options
    return replace(table, frame=long.assign(**new), options=options)


def _without_empty_ends(table: Table, headings: Headings, dates: list[str]) -> list[str]:
    """An agency's file has a column for every year of its database, filled or not."""

    def is_empty(date: str) -> bool:
        names = (columns[date] for columns in headings.values() if date in columns)
        cells = (str(cell).strip() for name in names for cell in table.frame[name].dropna())
        return all(cell in ("", "..", ":") for cell in cells)

    kept = list(itertools.dropwhile(is_empty, dates))
    return list(itertools.dropwhile(is_empty, kept[::-1]))[::-1] or dates


def is_date(cell: object) -> bool:
    text = bare_year(loose(str(cell)))
    if re.fullmatch(rf"{_YEAR}((0[1-9]|1[0-2])([0-3]\d)?)?", text) or year_range(text):
        return True
    has_digits = re.search(r"\d\d", text) is not None
    return has_digits and any(read_spelling(text, order) for order in DATE_ORDERS)
