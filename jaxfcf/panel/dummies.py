"""Categorical controls and instruments, as a dummy for each level but the first."""

import re

import numpy as np
import pandas as pd

from jaxfcf.errors import InputError
from jaxfcf.panel.expressions import Variable, argument_of, evaluate
from jaxfcf.panel.groups import levels
from jaxfcf.panel.layout import Layout
from jaxfcf.panel.limits import MAX_VALUES, check_size
from jaxfcf.panel.names import quoted, ticked
from jaxfcf.panel.numerals import Numerals
from jaxfcf.panel.table import Table

_AMOUNT = re.compile(r"[-+]?\.?\d[\d.,]*")
_MOST_NUMBERED_LEVELS = 30  # such as 18-25, "2nd" and "3. high"


def is_categorical(role: str, layout: Layout) -> bool:
    """Whether the role is `C(column)`, or a column whose type or cells say that it holds labels."""
    if (column := layout.table.match(role)) is None:
        return argument_of("C", role) is not None
    return _holds_labels(layout.table, column)


def dummies(role: str, layout: Layout) -> list[Variable]:
    codes, labels = levels(role, layout, {})
    name, notes = labels.name, layout.table.notes
    if name == layout.dates.name:
        raise InputError(
            f"A dummy for each {quoted(name)} is a date effect, which is absorbed and not "
            f"estimated. Move it from the controls to absorb=[{quoted(name)}] (--absorb)."
        )
    changes = ((codes != codes.max(axis=1, keepdims=True)) & (codes >= 0)).any(axis=1)
    if not changes.any():
        notes.append(
            f"The categorical {quoted(name)} never changes within a unit, so it gets no dummies: "
            "each unit's own intercept absorbs it."
        )
        return []
    what = f"Dummies for the {len(labels):,} levels of {quoted(name)} would take {{}} values"
    check_size(len(labels) * codes.size, MAX_VALUES, what, "Merge some levels.")
    is_column = name in layout.table.names
    note = (
        f"{quoted(name)} is categorical, so it enters as a dummy for each of its {len(labels):,} "
        f"levels but {quoted(labels[0])}."
    )
    if layout.table.match(role) and _is_coded(layout.table, name):
        note += f" To use its codes as one number, write 1 * {ticked(name)}."
    notes.append(note)
    reads = frozenset([(name, 0)]) if is_column else evaluate(name, layout).reads
    return [
        Variable(f"{name}[{label}]", np.where(codes < 0, np.nan, codes == level), reads)
        for level, label in enumerate(labels)
        if level
    ]


def _holds_labels(table: Table, column: str) -> bool:
    cells = table.frame[column]
    is_declared = isinstance(cells.dtype, pd.CategoricalDtype) or column in table.value_labels
    if not is_declared and (cells.dtype.kind not in "OU" or _begins_with_numbers(cells)):
        return False
    distinct = table.distinct(column)[1]
    if len(distinct) > len(cells) / 2:  # measurements or remarks, whatever their type
        return False
    if column in table.value_labels:
        return len(distinct) > 2 and table.is_named_by_words(column, distinct)
    words = Numerals(pd.Series(distinct.astype(str)), table.codes_of(column)).words()
    if is_declared:
        return len(distinct) > 2 or bool(words.any())
    texts = [str(value).strip() for value in distinct]
    if not any(re.match(r"\W*\d", text) for text in texts):
        return bool(words.any())
    # 12 kg and $5 are numbers in need of mending, and so is a column with a stray word.
    filled = [text for text, is_word in zip(texts, words, strict=True) if is_word]
    are_amounts = len({_AMOUNT.sub("0", text, count=1) for text in filled}) <= len(filled) / 2
    are_few = 2 < len(filled) <= min(_MOST_NUMBERED_LEVELS, len(cells) / 10)
    return are_few and not are_amounts and not any(map(_AMOUNT.fullmatch, texts))


def _begins_with_numbers(cells: pd.Series) -> bool:
    return any(_AMOUNT.fullmatch(str(cell).strip()) for cell in cells.head(100))


def _is_coded(table: Table, column: str) -> bool:
    return pd.Index(list(table.distinct(column)[1])).dtype.kind in "iuf"
