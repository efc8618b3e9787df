"""Whether NA among labels is North America or a missing value."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxfcf.panel.names import listed, quoted
from jaxfcf.panel.numerals import Numerals
from jaxfcf.panel.options import option
from jaxfcf.panel.table import Table

MISSING_WORDS = ("NA", "N/A", "n/a", "NaN", "nan", "<NA>", "NULL", "null")
_SAMPLE = 2000  # cells


def with_absent_labels(table: Table, keys: Collection[str | None]) -> Table:
    """Empty the cells that the file's writer meant as missing, and note what is left in doubt.

    R writes a missing text as a bare NA. So it is missing where the column's other texts have
    quotes, or where the file also has it among numbers and the other texts are no short codes.
    """
    frame, emptied, doubtful = table.frame, [], {}
    labels, is_among_numbers = {}, False
    for name, cells in frame.loc[:, ~frame.columns.duplicated(keep=False)].items():
        is_text = cells.dtype.kind == "U" or not isinstance(cells.dtype, pd.ArrowDtype)
        is_text &= cells.dtype.kind in "OU"
        if not is_text or name in keys or not (is_word := cells.isin(MISSING_WORDS)).any():
            continue
        rows = np.flatnonzero(~is_word & cells.notna())
        sample = cells.iloc[rows[:: 1 + len(rows) // _SAMPLE]]
        others = pd.Series(sample.astype(str).unique(), dtype=object)
        if (words := Numerals(others, table.codes_of(name)).words()).any():
            labels[name] = others[words]
        else:
            is_among_numbers |= name in table.bare_na
    for name, others in labels.items():
        are_codes = others.str.fullmatch(r"[A-Z]{2,5}").all()
        bare, among_quotes = table.bare_na.get(name, (None, False))
        if bare is not None and (among_quotes or (is_among_numbers and not are_codes)):
            frame = frame.copy(deep=False)
            frame[name] = frame[name].mask(frame.index.isin(bare), "")
            emptied.append(name)
            continue
        cells = frame[name][frame[name].isin(MISSING_WORDS)]
        if found := set(cells) - {*table.codes_of(name), "NA" if are_codes else ""}:
            doubtful[name] = min(found)
    if emptied:
        table.notes.append(f"An NA without quotes in {listed(emptied)} is missing, as R writes it.")
    if doubtful:
        name, word = next(iter(doubtful.items()))
        table.notes.append(
            f"Text such as {quoted(word)} in {listed(list(doubtful))} counts as a label. If it "
            f"marks a missing value, set {option('missing')} to {quoted(f'{name}={word}')}."
        )
    return replace(table, frame=frame)
