"""Reading a unit column."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Int64

from jaxfcf.errors import InputError
from jaxfcf.panel.names import LONGEST_NAME, listed, quoted, tidy
from jaxfcf.panel.table import Table

# A code with a leading zero stays text, as does one too long for an integer.
WHOLE_NUMBER = re.compile(r"(0|-?[1-9]\d{0,17})([.,]0{1,2})?")


def read_units(table: Table, name: str) -> tuple[Int64[np.ndarray, " rows"], pd.Index]:
    """Each row's position among the units, and their sorted labels."""
    codes, distinct = table.distinct(name)
    labels = unit_labels(table, name, distinct)
    blank = [position for position, label in enumerate(labels) if label in ("", ".")]
    if (missing := np.isin(codes, [-1, *blank])).any():
        hint = (
            " (pandas.read_csv turns a unit named NA into a missing value: pass the path instead.)"
        )
        raise InputError(
            f"Column {quoted(name)} has no unit in {table.place(int(missing.argmax()))}. Fill it "
            f"in, or delete the row.{hint if table.source == 'the table' else ''}"
        )
    if "NA" in labels and table.bare_na.get(name, (None, False))[1]:
        table.notes.append(
            f"{quoted(name)} has an NA without quotes, which R writes for a missing value. It was "
            "taken as a unit's name. If it is none, leave it out with drop_units."
        )
    numbers = [WHOLE_NUMBER.fullmatch(label) for label in labels]
    index = pd.Index([int(n[1]) for n in numbers if n] if all(numbers) else labels)
    positions, units = index.factorize(sort=True)
    if alike := lookalikes(units.tolist()):
        table.notes.append(
            f"These units differ only in case, accents, spaces or leading zeros, and were kept "
            f"apart: {listed(alike)}. If they are the same, spell them alike."
        )
    return positions[codes], units.rename(name)


def unit_labels(table: Table, name: str, codes: pd.Index) -> list[str]:
    """The labels of coded units, unless two units would then become one."""
    labels = table.value_labels.get(name, {})
    texts = pd.Index([label_text(labels.get(code, code)) for code in codes.tolist()])
    if not (labels and texts.has_duplicates):
        return texts.tolist()
    table.notes.append(
        f"Several codes of {quoted(name)} have the label {quoted(texts[texts.duplicated()][0])}"
        ", so the units go by their codes."
    )
    return [label_text(code) for code in codes]


def label_text(value: object) -> str:
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return tidy(str(value).encode(errors="backslashreplace").decode())


def lookalikes(labels: Iterable[object]) -> list[object]:
    """The labels that differ only in case, accents, spaces, leading zeros or a last point."""
    spellings = defaultdict(list)
    for label in labels:
        if len(letters := str(label).casefold()) <= LONGEST_NAME:
            letters = unicodedata.normalize("NFKD", letters)
        spellings[re.sub(r"^0+|[\s\u0300-\u036f]|\.$", "", letters)].append(label)
    return [label for group in spellings.values() if len(group) > 1 for label in group]
