"""A column read as labels, and not as quantities."""

import contextlib
import re

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int64

from jaxfcf.errors import InputError
from jaxfcf.panel.absences import MISSING_WORDS
from jaxfcf.panel.layout import Layout
from jaxfcf.panel.names import listed, quoted
from jaxfcf.panel.numerals import Numerals
from jaxfcf.panel.options import option
from jaxfcf.panel.sentinels import has_code
from jaxfcf.panel.table import Table
from jaxfcf.panel.units import WHOLE_NUMBER, label_text, lookalikes

Codes = Int64[np.ndarray, "N T"]  # positions among some labels, and -1 for none
Rows = Int64[np.ndarray, " rows"]
Numbers = Float64[np.ndarray, " labels"]

_NO_LABEL = ("", ".", "..", "...", ":", "#N/A")  # NA may be North America
_NO_NUMBER = r"(?i)^(?:0\d|\d{16}|true|false)|\d[\s(]+[a-z]"


def categories(layout: Layout, column: str) -> tuple[Codes, pd.Index]:
    """Each cell's position among the column's sorted labels, and those labels."""
    units, dates = np.indices(layout.shape, sparse=True)
    if column == layout.units.name:
        return np.broadcast_to(units, layout.shape), layout.units
    if column == layout.dates.name:
        return np.broadcast_to(dates, layout.shape), layout.dates
    rows, distinct = layout.table.distinct(column)
    positions, labels = _sorted_labels(layout.table, column, rows, distinct)
    codes = np.full(layout.shape, -1)
    codes.reshape(-1)[layout.cells] = np.append(positions, -1)[rows]
    return codes, labels


def _sorted_labels(
    table: Table, column: str, rows: Rows, distinct: pd.Index
) -> tuple[np.ndarray, pd.Index]:
    """Labels that differ stay apart, as units do: only 1 and 1.0 get one position."""
    if distinct.dtype.kind in "bM" or isinstance(distinct, pd.PeriodIndex):
        return distinct.factorize(sort=True)
    texts = pd.Series([label_text(value) for value in distinct], dtype=object)
    numbers = _numbers(table, column, distinct, texts)
    is_coded = _are_missing_codes(table, column, rows, texts, numbers)
    if (named := table.labelled(column, distinct)) is not None:
        by_code = pd.CategoricalDtype(named[distinct.argsort()].unique())
        distinct = pd.CategoricalIndex(named, dtype=by_code)
        is_coded |= named.isin(table.codes_of(column))
    if isinstance(distinct, pd.CategoricalIndex):
        positions, labels = distinct.where(~is_coded).factorize(sort=True)
        return positions, pd.Index(list(labels))

    is_absent = is_coded | texts.isin(_NO_LABEL).to_numpy()
    if numbers is not None:
        is_absent |= _are_gaps(table, column, texts.mask(is_absent, "NA"), numbers)
        if _are_told_apart(texts[~is_absent], numbers[~is_absent]):
            return numbers_as_labels(np.where(is_absent, np.nan, numbers))
    elif not Numerals(texts[~is_absent]).words().any():  # such as 007, or TRUE
        is_absent |= texts.isin(MISSING_WORDS).to_numpy()
    # Codes of a letter or two may differ in case on purpose.
    if alike := lookalikes(text for text in sorted(set(texts[~is_absent])) if len(text) > 2):
        table.cautions.append(
            f"{quoted(column)} has labels that look alike, and were kept apart: {listed(alike)}. "
            "If they are the same, spell them alike."
        )
    return pd.Index(texts.mask(is_absent).tolist()).factorize(sort=True)


def _are_missing_codes(
    table: Table, column: str, rows: Rows, texts: pd.Series, numbers: Numbers | None
) -> Bool[np.ndarray, " labels"]:
    values = np.full(len(texts), np.nan) if numbers is None else numbers
    table.without_codes(column, np.append(values, np.nan)[rows])  # for its notes
    is_coded = np.zeros(len(texts), dtype=bool)
    for code in table.codes_of(column):
        is_coded |= has_code(values, code) | (texts.str.lower() == code.lower()).to_numpy(bool)
    return is_coded


def _are_gaps(
    table: Table, column: str, texts: pd.Series, numbers: Numbers
) -> Bool[np.ndarray, " labels"]:
    """What marks a missing number is no label among numbers, but for None: no children, say."""
    is_gap = np.isnan(numbers) & (texts.str.lower() != "none").to_numpy(bool)
    if unusual := sorted(set(texts[is_gap]) - set(MISSING_WORDS)):
        table.cautions.append(
            f"Cells of {quoted(column)} that hold {listed(unusual, 4)} were taken as missing, "
            f"so they are in no group. To confirm that, name them in {option('missing')}."
        )
    return is_gap


def _numbers(table: Table, column: str, distinct: pd.Index, texts: pd.Series) -> Numbers | None:
    if not texts.str.contains(_NO_NUMBER).any():
        with contextlib.suppress(InputError):
            alone = Table(pd.DataFrame({column: distinct}), "", table.options, table.delimiter)
            if not np.isinf(numbers := alone.read(column)).any():
                return numbers
    return None


def _are_told_apart(texts: pd.Series, numbers: Numbers) -> bool:
    """As numbers, the codes 1.1 and 1.10 would be one, and the label None would be lost."""
    spellings = {whole[1] if (whole := WHOLE_NUMBER.fullmatch(text)) else text for text in texts}
    # A program pads every fraction with zeros or none, so 1.9 beside 1.10 are codes as well.
    fractions = {found[1] for text in spellings if (found := re.fullmatch(r"\d+\.(\d+)", text))}
    are_codes = len(set(map(len, fractions))) > 1 and any(f.endswith("0") for f in fractions)
    return not are_codes and not np.isnan(numbers).any() and len(set(numbers)) == len(spellings)


def numbers_as_labels(values: np.ndarray) -> tuple[np.ndarray, pd.Index]:
    positions, labels = pd.Index(values.ravel()).factorize(sort=True)
    are_whole = (labels % 1 == 0).all() and (abs(labels) < 2**53).all()
    return positions.reshape(values.shape), labels.astype(np.int64) if are_whole else labels
