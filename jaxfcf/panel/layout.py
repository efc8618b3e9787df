"""Where each row of a long table goes in the grid of units by dates."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int64

from jaxfcf.errors import InputError
from jaxfcf.panel.dates.bounds import keep_range
from jaxfcf.panel.dates.column import REGULAR_DATES, read_dates
from jaxfcf.panel.dates.frequency import date_label, describe, frequency_of, grid_size, regular_grid
from jaxfcf.panel.dates.parts import advice_on_parts
from jaxfcf.panel.dates.within import shared_periods
from jaxfcf.panel.limits import MAX_DATES, MAX_GRID_CELLS, check_size
from jaxfcf.panel.names import listed, quoted
from jaxfcf.panel.options import option
from jaxfcf.panel.table import Table
from jaxfcf.panel.totals import caution_on_names, caution_on_sums
from jaxfcf.panel.units import read_units

Grid = Float64[np.ndarray, "N T"]


@dataclass(frozen=True, eq=False)
class Layout:
    table: Table
    units: pd.Index  # has no name where the table is one series
    dates: pd.Index
    cells: Int64[np.ndarray, " rows"]  # each row's position in the flattened grid

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.units), len(self.dates)

    def column(self, name: str) -> Grid:
        grid = np.full(self.shape, np.nan)
        grid.reshape(-1)[self.cells] = self.table.numbers(name)
        if caution := caution_on_sums(name, grid, self.units):
            self.table.cautions.append(caution)
        return grid

    def wide_spacing(self) -> str | None:
        """A sentence, if few rows are followed by their unit's row at the next date."""
        if len(self.cells) > 0.75 * len(self.units) * len(self.dates):
            return None
        cells = np.sort(self.cells)
        gaps = np.diff(cells)[np.diff(cells // len(self.dates)) == 0]
        if not len(gaps) or (gaps == 1).mean() > 0.25:
            return None
        return (
            f"The grid of dates in {quoted(self.dates.name)} ({describe(self.dates)}) is mostly "
            f"empty: a unit's rows are usually {np.median(gaps):.0f} steps apart."
        )

    def label(self, cell: int) -> str:
        unit, date = divmod(cell, len(self.dates))
        label = f"{self.dates.name} {date_label(self.dates[date])}"
        if self.units.name is None:
            return label
        return f"{self.units.name} {quoted(self.units[unit])} and {label}"

    def place(self, cell: int) -> str:
        rows = np.flatnonzero(self.cells == cell)
        return self.label(cell) + (f" ({self.table.place(rows[0])})" if len(rows) else "")


def lay_out(table: Table, unit: str | None, time: str, repeat_remedy: str) -> Layout:
    """`repeat_remedy` is the advice for a unit and date that come twice."""
    table = replace(table, unit=unit, time=time)
    row_dates = read_dates(table, time)
    owners = table.distinct(unit)[0] + 1 if unit else np.zeros(len(row_dates), dtype=np.int64)
    if periods := shared_periods(row_dates, owners):
        table.notes.append(_note_on_periods(periods.name, time))
        row_dates = periods.dates
        repeat_remedy = (
            f"Units have one date a {periods.name}, so each date stands for its {periods.name}. "
            "Delete one of the rows, or give time a column of the periods that rows belong to."
        )
    table, row_dates = keep_range(table, row_dates)
    if unit is None:
        row_units, units = np.zeros(len(row_dates), dtype=np.int64), pd.Index([0])
    else:
        row_units, units = read_units(table, unit)
        table.cautions.extend(filter(None, [caution_on_names(table, unit, len(units))]))
    _check_grid(row_dates, len(units), time)
    dates = regular_grid(row_dates).rename(time)
    layout = Layout(table, units, dates, row_units * len(dates) + dates.get_indexer(row_dates))
    _refuse_repeats(layout, repeat_remedy)
    table.notes.extend(_notes_on_gaps(dates, row_dates, table.source))
    if spacing := layout.wide_spacing():
        table.cautions.append(f"{spacing} Lags and horizons count its steps. {REGULAR_DATES}")
    return layout


def shift(grid: Grid, dates_back: int) -> Grid:
    """Each unit's values so many dates earlier; a negative number looks ahead."""
    shifted = np.full_like(grid, np.nan)
    length = max(0, grid.shape[1] - abs(dates_back))
    if dates_back >= 0:
        shifted[:, grid.shape[1] - length :] = grid[:, :length]
    else:
        shifted[:, :length] = grid[:, grid.shape[1] - length :]
    return shifted


def _check_grid(row_dates: pd.Index, units: int, time: str) -> None:
    size, distinct = grid_size(row_dates), row_dates.nunique()
    grid = f"The dates in column {quoted(time)} ({describe(row_dates)})"
    remedy = f"{REGULAR_DATES} To leave out early or late rows, set {option('start')} or end."
    check_size(size, MAX_DATES, f"{grid} make a grid of {{}} dates", remedy)
    if size > 10 * distinct + 100:
        if row_dates.dtype.kind == "i" and row_dates.min() > 10_000 and row_dates.max() < 80_000:
            remedy = "If these are a spreadsheet's day numbers, format the column as dates."
        raise InputError(f"{grid} fill only {distinct:,} of {size:,} dates. {remedy}")
    cells = f"{units:,} units by {size:,} dates make {{}} cells"
    remedy = f"Check the unit and time columns. {REGULAR_DATES}"
    check_size(units * size, MAX_GRID_CELLS, cells, remedy)
    sparse_limit = max(100 * len(row_dates), MAX_GRID_CELLS // 40)
    check_size(units * size, sparse_limit, f"{cells} for {len(row_dates):,} rows", remedy)


def _refuse_repeats(layout: Layout, remedy: str) -> None:
    repeated = pd.Index(layout.cells).duplicated()
    if repeated.any():
        cell = int(layout.cells[repeated.argmax()])
        rows = np.flatnonzero(layout.cells == cell)[:2]
        first, second = layout.table.frame.index[rows]
        keys = (layout.units.name, layout.dates.name)
        if advice := advice_on_parts(layout.table, layout.dates.name, *rows):
            remedy = advice
        elif columns := [name for name in layout.table.differences(*rows) if name not in keys]:
            example = quoted(layout.table.frame[columns[0]].iloc[rows[0]])
            remedy += (
                f" They differ in {listed(columns, 4)}: if variables are stacked in rows, name "
                f"them as those cells do, such as {example}."
            )
        total = f" In all, {repeated.sum():,} rows are repeats." if repeated.sum() > 1 else ""
        raise InputError(
            f"Rows {first} and {second} of {layout.table.source} are both for "
            f"{layout.label(cell)}.{total} {remedy}"
        )


def _note_on_periods(period: str, time: str) -> str:
    note = (
        f"The dates in {quoted(time)} come once a {period} in each unit, at differing points of "
        f"it, so each stands for the {'calendar ' * (period not in ('week', 'day'))}{period} that "
        "it falls in."
    )
    return note + " For fiscal years, give time a column of those." * (period == "year")


def _notes_on_gaps(dates: pd.Index, row_dates: pd.Index, source: str) -> list[str]:
    notes = []
    if len(gaps := dates.difference(row_dates.unique())):
        notes.append(
            f"There is no row in {source} for {listed([date_label(gap) for gap in gaps], 5)}. "
            "Such dates are missing, and count in lags."
        )
    frequency = frequency_of(dates)
    if frequency.step > 1 or frequency.unit == "weekday":
        notes.append(f"There is a date in {source} {frequency}; lags count in those steps.")
    return notes
