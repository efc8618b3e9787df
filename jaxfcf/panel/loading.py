"""From a source of data to its layout, or to its series by date."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from jaxfcf.errors import InputError
from jaxfcf.panel.absences import with_absent_labels
from jaxfcf.panel.arguments import one_role, role_list
from jaxfcf.panel.auxiliary import Auxiliary, from_wide_table
from jaxfcf.panel.dates.parts import with_joined_dates
from jaxfcf.panel.exclusions import without_dropped_units
from jaxfcf.panel.expressions import names_in
from jaxfcf.panel.files.sources import load_table
from jaxfcf.panel.fred import fred_frame, has_transform_row
from jaxfcf.panel.layout import Layout, lay_out
from jaxfcf.panel.names import loose, match_name, quoted
from jaxfcf.panel.options import ReadOptions, option
from jaxfcf.panel.reshape.long import as_long
from jaxfcf.panel.reshape.wide import date_column, series_by_date, with_series_across
from jaxfcf.panel.table import Table, holds_dates

_MOST_NOTES, _MOST_CAUTIONS = 12, 3  # for a wide table, which may have thousands of columns


def load(data: Any, read: ReadOptions, description: str = "the table") -> tuple[Table, dict | None]:
    """The table, transformed if it is a FRED file, and for FRED data what `read_fred` records."""
    table = load_table(data, read, description)
    if has_transform_row(table):
        frame = fred_frame(table, outliers=not read.keep_outliers)
        transformed = load_table(frame, replace(read, missing=()))  # the codes are gone by now
        table = replace(
            transformed, source=table.source, notes=table.notes, cautions=table.cautions
        )
    record = table.frame.attrs
    table.frame.attrs = {}  # pandas would copy them deeply with every column that is taken
    return table, record if "outliers_by_series" in record else None


def long_layout(table: Table, unit: Any, time: Any, roles: Sequence[str], is_fred: bool) -> Layout:
    unit = None if unit is None else one_role(unit, "unit")
    table, time = _with_time_column(table, time)
    table = with_absent_labels(table, [table.match(key) for key in (unit, time) if key])
    if not is_fred:
        table, time = as_long(table, unit, time, roles)
    table.cautions.extend(_cautions_on_coded_columns(table).values())
    if is_fred and unit is None and (time is None or loose(time) == "sasdate"):
        time = date_column(table)
    if time is None and unit is None and holds_dates(table.frame.iloc[:, 0]):
        time = table.names[0]
    if time is None:
        raise InputError(f"Give time (--time): the column of {table.source} that holds the dates.")
    if table.match(time) is None and len(parts := _columns_in(time, table)) > 1:
        raise InputError(
            f"time cannot be an expression. For a date that is spread over columns, list them: "
            f"time={parts} (--time for each)."
        )
    time, unit = table.find(time), unit and table.find(unit)
    table = without_dropped_units(table, unit)
    if unit is None:
        remedy = "If the table has several units, name their column with unit (--unit)."
        return lay_out(table, None, time, remedy)
    if unit == time:
        raise InputError(f"unit and time are both {quoted(unit)}. For one series, give no unit.")
    return lay_out(table, unit, time, "Keep one row for each unit and date.")


def _with_time_column(table: Table, time: Any) -> tuple[Table, str | None]:
    if not isinstance(time, list | tuple):
        return table, None if time is None else one_role(time, "time")
    parts = role_list(time, "time")
    return with_joined_dates(table, parts) if len(parts) > 1 else (table, next(iter(parts), None))


def _columns_in(role: str, table: Table) -> list[str]:
    return list(dict.fromkeys(filter(None, map(table.match, names_in(role)))))


def _cautions_on_coded_columns(table: Table) -> dict[str, str]:
    return {
        name: f"There is no column {quoted(name)}, so its codes in {option('missing')} do nothing."
        for name in table.options.coded_columns
        if table.match(name) is None
    }


def from_other_table(
    wide: Any, layout: Layout, modelled: frozenset[str], data_is_file: bool
) -> Auxiliary:
    read = layout.table.options
    if data_is_file:  # these describe the layout of the main file only
        read = replace(read, delimiter=None, sheet=None, header_row=None)
    try:
        series, table, fred = load_wide(wide, read, layout.dates.name, layout.table.date_parts)
    except InputError as error:
        # A downloaded table need not share the conventions of the user's own.
        try:
            plain = ReadOptions(
                start=read.start,
                end=read.end,
                keep_outliers=read.keep_outliers,
                missing=read.missing,
            )
            series, table, fred = load_wide(wide, plain, layout.dates.name, layout.table.date_parts)
        except InputError:
            if data_is_file and re.search("--(delimiter|sheet|header-row)", str(error)):
                remedy = "That option applies to the main file, so save this table as a plain CSV."
                raise InputError(f"{error} {remedy}") from None
            raise error from None
    for name, caution in _cautions_on_coded_columns(layout.table).items():
        if match_name(name, list(series)) is not None:
            layout.table.cautions.remove(caution)
    layout.table.notes.extend(table.notes[:_MOST_NOTES])
    if (more := len(table.notes) - _MOST_NOTES) > 0:
        layout.table.notes.append(f"{more:,} more notes on {table.source} are not shown.")
    layout.table.cautions.extend(table.cautions[:_MOST_CAUTIONS])
    if (more := len(table.cautions) - _MOST_CAUTIONS) > 0:
        layout.table.cautions.append(f"{more:,} more columns of {table.source} are in like doubt.")
    if fred is not None and fred["transformed"]:
        layout.table.notes.append(
            f"The series of {table.source} are transformed by their FRED codes. "
            f"Outliers made missing: {fred['outliers']}."
        )
    return from_wide_table(series, table.source, layout, modelled, fred)


def load_wide(
    wide: Any, read: ReadOptions, time: str, date_parts: Sequence[str] = ()
) -> tuple[pd.DataFrame, Table, dict | None]:
    """The series by date, the table as read, and for FRED data what `read_fred` records."""
    table, fred = load(wide, read, "the auxiliary table")
    if date_parts and all(map(table.match, date_parts)):
        table, time = with_joined_dates(table, date_parts)
        table = replace(table, frame=table.frame.drop(columns=list(table.date_parts)))
    table = with_series_across(table)
    time = date_column(table, time)
    try:  # uncut, so that a mismatch with the panel's dates shows the whole range
        series = series_by_date(replace(table, options=replace(read, start=None, end=None)), time)
    except InputError:  # the cause may be in rows that start and end exclude
        series = series_by_date(table, time)
    return series, table, fred
