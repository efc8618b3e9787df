"""A date that is spread over columns: a year, then a month, quarter or week, then perhaps a day."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxfcf.errors import InputError
from jaxfcf.panel.names import listed, loose, quoted
from jaxfcf.panel.table import Table
from jaxfcf.panel.units import label_text

# By the column's name, the letter that goes between a year and a plain number.
_LETTERS = {
    "m": r"month|mon|mo|mth|m|mes|mois|monat",
    "q": r"quarter|qtr|qrt|q|trimestre|quartal",
    "w": r"week|wk|w",
    "h": r"half|semester",
    ":": r"period|day",
}
_YEARLY_MEANS = ("m13", "q05", "s03", "an av", "annual")  # as the BLS codes them


def with_joined_dates(table: Table, parts: Sequence[str]) -> tuple[Table, str]:
    """The table with a column of whole dates, and its name."""
    columns = [table.find(part) for part in parts]
    if len(columns) > 3 or len(set(columns)) < len(columns):
        raise InputError(
            f"time names {listed(columns)}. Give one column of dates, or a year, a month or "
            "quarter, and perhaps a day."
        )
    columns.sort(key=lambda name: not _holds_years(table, name))
    if not _holds_years(table, columns[0]):
        raise InputError(f"Of {listed(columns)}, which time names, none holds four-digit years.")
    if (means := np.isin(_texts(table, columns[1]), _YEARLY_MEANS)).any() and not means.all():
        example = quoted(table.frame[columns[1]].iloc[means.argmax()])
        table.notes.append(f"{means.sum():,} rows of yearly means ({example}) were left out.")
        table = table.keep(~means)
    texts = pd.DataFrame({k: _texts(table, name) for k, name in enumerate(columns)})
    if (blank := (texts == "").to_numpy()).any():
        row, position = np.argwhere(blank)[0]
        raise InputError(
            f"Column {quoted(columns[position])} has no date in {table.place(row)}. Fill it in, or "
            "delete the row."
        )
    rows, distinct = pd.MultiIndex.from_frame(texts).factorize()
    letter = _letter(columns[1]) or ":"
    dates = np.array([_joined(letter, *each) for each in distinct], dtype=object)[rows]
    name = "_".join(columns) if table.match("date") else "date"
    frame = table.frame.assign(**{name: dates})
    return replace(table, frame=frame, date_parts=tuple(columns)), name


def advice_on_parts(table: Table, time: str, first: int, second: int) -> str | None:
    """For two rows of one date, if they differ in a column that is named like a part of dates."""
    for name, cells in table.frame.iloc[[first, second]].astype(str).items():
        if name != time and _letter(name) and cells.nunique() > 1:
            return (
                f"They differ in {quoted(name)}. If that is a part of the date, give both: "
                f"time={[time, name]} (--time twice)."
            )
    return None


def _letter(column: str) -> str | None:
    return next((k for k, names in _LETTERS.items() if re.fullmatch(names, loose(column))), None)


def _texts(table: Table, name: str) -> np.ndarray:
    rows, distinct = table.distinct(name)
    return np.array([*(label_text(v).lower().removesuffix(".0") for v in distinct), ""])[rows]


def _holds_years(table: Table, name: str) -> bool:
    return any(re.fullmatch(r"\d{4}(\.0)?", label_text(v)) for v in table.distinct(name)[1][:100])


def _joined(letter: str, year: str, within: str, day: str | None = None) -> str:
    if day is not None:
        return f"{year}-{within.removeprefix('m') if within[-1].isdigit() else within}-{day}"
    if within.isdigit():
        return f"{year}{letter}{within.zfill(2) if letter == 'w' else int(within)}"
    return f"{year} {within.replace('s0', 's')}"
