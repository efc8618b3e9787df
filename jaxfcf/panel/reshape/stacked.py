"""Tables with a row for each unit, date and variable."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Int64

from jaxfcf.errors import InputError
from jaxfcf.panel.dates.parts import advice_on_parts
from jaxfcf.panel.limits import MAX_COLUMNS, MAX_VALUES, check_size
from jaxfcf.panel.names import code_in, listed, loose, quoted
from jaxfcf.panel.numerals import Numerals
from jaxfcf.panel.options import option
from jaxfcf.panel.table import Table
from jaxfcf.panel.units import label_text

Rows = Int64[np.ndarray, " rows"]

_VALUE_NAMES = ("obs_value", "obsvalue", "value", "values", "observation value", "valeur", "wert")
_MULTIPLIERS = ("unit_mult", "powercode", "powercode code", "unit multiplier", "scale")
_MOST_UNUSED = 100  # variables, of which by= or where= may name one later


def naming_columns(table: Table, keys: Sequence[str], lacking: Collection[str]) -> list[str]:
    """The column whose cells are the variables that the model names and the header lacks."""
    if table.options.variable_column:
        return [table.find(name) for name in table.options.variable_column]
    if not lacking:
        return []
    has_values = any(map(_is_named_as_values, table.names))
    if not has_values and _combinations(table, keys).max() + 1 == len(table.frame):
        return []
    counts = {}
    for name in _unique_names(table, keys):
        if table.frame[name].dtype.kind in "OU" or name in table.value_labels:
            labels = _labels(table, [name])[1]
            counts[name] = len(set(lacking) & set().union(*map(_forms, labels[:MAX_COLUMNS])))
    if not (most := max(counts.values(), default=0)):
        return []
    first, *rivals = (name for name, count in counts.items() if count == most)
    rows = _mentions(table, first, lacking)
    if rivals := [name for name in rivals if (_mentions(table, name, lacking) != rows).any()]:
        raise InputError(
            f"The variables of {table.source} are stacked in rows, and their names are in each of "
            f"{listed([first, *rivals])}. Set {option('variable_column')}."
        )
    return [first]


def variables_across(
    table: Table, keys: Sequence[str], naming: Sequence[str], wanted: Collection[str] | None
) -> Table:
    """A row for each combination of the keys. A `wanted` of None takes every variable."""
    value = _value_column(table, [*keys, *naming])
    variable_of, variables = _labels(table, naming)
    cell_of = _combinations(table, keys)
    first_rows = np.unique(cell_of, return_index=True)[1]
    is_wanted = [wanted is None or not _forms(name).isdisjoint(wanted) for name in variables]
    takes_all = len(variables) <= _MOST_UNUSED or not any(is_wanted)
    size = len(first_rows) * (len(variables) if takes_all else sum(is_wanted))
    check_size(size, MAX_VALUES, f"{table.source} would have {{}} cells", "Keep fewer rows.")

    columns, origins = {}, {}
    for name in _unique_names(table, [value, *naming]):  # those that describe a unit or a date
        codes = table.distinct(name)[0]
        if name in keys or (codes == codes[first_rows][cell_of]).all():
            columns[name] = table.frame[name].array[first_rows]
    by_variable = pd.Series(variable_of).groupby(variable_of).indices
    for code, name in enumerate(variables):
        if not name or name in keys or not (is_wanted[code] or takes_all):
            continue
        rows = by_variable[code]
        places = np.full(len(first_rows), -1)
        places[cell_of[rows]] = rows
        if len(lost := rows[places[cell_of[rows]] != rows]):
            if is_wanted[code]:
                _refuse_blank_keys(table, keys, lost[0])
                raise _repeated(
                    table, name, lost[0], places[cell_of[lost[0]]], naming, value, keys[-1]
                )
            continue
        columns[name] = table.frame[value].array.take(places, allow_fill=True)
        origins[name] = table.frame.index[places]
        if is_wanted[code]:
            table.cautions.extend(_cautions_on_scale(table, name, rows))
    table.notes.append(
        f"The variables of {table.source} are stacked in rows, so each value of "
        f"{listed(naming)} became a column, with the numbers in {quoted(value)}."
    )
    frame = pd.DataFrame(columns, table.frame.index[first_rows])
    return replace(table, frame=frame, origins=pd.DataFrame(origins))


def _forms(label: str) -> set[str]:
    return {loose(label), loose(code_in(label) or label)}


def _cautions_on_scale(table: Table, variable: str, rows: Rows) -> Iterator[str]:
    """SDMX gives thousands in some rows and millions in others, and says so in a column."""
    for name in _unique_names(table, ()):
        if not _forms(name).isdisjoint(_MULTIPLIERS):
            scales = sorted({label_text(v) for v in table.frame[name].iloc[rows].dropna().unique()})
            if len(scales := list(filter(None, scales))) > 1:
                yield (
                    f"The rows of {quoted(variable)} differ in {quoted(name)} ({listed(scales, 4)})"
                    ", and their numbers were taken as they stand. Bring them to one scale."
                )


def _refuse_blank_keys(table: Table, keys: Sequence[str], row: int) -> None:
    for key in keys:
        if pd.isna(cell := table.frame[key].iloc[row]) or not label_text(cell):
            raise InputError(
                f"Column {quoted(key)} is empty in {table.place(row)}. If its cells are merged, or "
                "filled only where they change, fill in every row."
            )


def _mentions(table: Table, column: str, names: Collection[str]) -> Rows:
    """Which of the names each row has in this column, or −1."""
    rows, labels = _labels(table, [column])
    return pd.Index(sorted(names)).get_indexer([loose(label) for label in labels])[rows]


def _unique_names(table: Table, but: Sequence[str]) -> list[str]:
    names = table.frame.columns
    return [name for name in names[~names.duplicated(keep=False)] if name not in but]


def _combinations(table: Table, names: Sequence[str]) -> Rows:
    """Each row's combination of these columns, numbered in the order of first appearance."""
    joint = np.zeros(len(table.frame), dtype=np.int64)
    for name in names:
        codes, distinct = table.distinct(name)
        spellings = pd.factorize(pd.Index([label_text(each) for each in distinct]))[0]
        joint = pd.factorize(joint * (len(distinct) + 1) + np.append(spellings, -1)[codes] + 1)[0]
    return joint


def _labels(table: Table, names: Sequence[str]) -> tuple[Rows, list[str]]:
    joint = _combinations(table, names)
    first_rows = np.unique(joint, return_index=True)[1]
    parts = []
    for name in names:
        cells = pd.Index(table.frame[name].iloc[first_rows])
        named = table.labelled(name, cells)
        shown = cells if named is None else named
        parts.append(["" if pd.isna(cell) else label_text(cell) for cell in shown])
    return joint, ["_".join(texts) for texts in zip(*parts, strict=True)]


def _value_column(table: Table, others: Sequence[str]) -> str:
    if table.options.value_column is not None:
        return table.find(table.options.value_column)
    names = _unique_names(table, others)
    # SDMX writes "OBS_VALUE: Observation value", or both as columns of which one is empty.
    filled = [name for name in names if _holds_numbers(table, name)]
    usual = [name for name in names if _is_named_as_values(name)]
    for found in ([name for name in usual if name in filled], usual, filled):
        if len(found) == 1:
            return found[0]
    raise InputError(
        f"The variables of {table.source} are stacked in rows, and it is not clear which column "
        f"holds their values. Set {option('value_column')} to one of {listed(filled or names)}."
    )


def _is_named_as_values(name: str) -> bool:
    return loose(name).partition(":")[0] in _VALUE_NAMES


def _holds_numbers(table: Table, name: str) -> bool:
    cells = pd.Series(table.distinct(name)[1][:1000].astype(str))
    return len(cells) > 1 and Numerals(cells, table.codes_of(name)).words().mean() < 0.5


def _repeated(
    table: Table, variable: str, row: int, other: int, naming: Sequence[str], value: str, time: str
) -> InputError:
    differing = [name for name in table.differences(row, other) if name != value]
    remedy = "Keep one of them."
    if advice := advice_on_parts(table, time, row, other):
        remedy = advice
    elif differing:
        example = "_".join([variable, label_text(table.frame[differing[0]].iloc[row])])
        remedy = (
            f"They differ in {listed(differing, 4)}. If that is the unit, name it as unit "
            "(--unit). Otherwise keep the rows of one kind, or set "
            f"{option('variable_column')} to {listed([*naming, differing[0]])}, which gives "
            f"variables such as {quoted(example)}."
        )
    return InputError(
        f"The variables of {table.source} are stacked in rows, and rows {table.frame.index[row]} "
        f"and {table.frame.index[other]} both give {quoted(variable)} for one unit and date. "
        + remedy
    )
