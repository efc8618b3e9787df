"""A table whose cells are interpreted on demand, so that unused columns cannot cause errors."""

import decimal
import numbers
import re
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int64

from jaxfcf.errors import InputError
from jaxfcf.panel.names import listed, match_name, nearest_name, quoted, ticked, tidy
from jaxfcf.panel.numerals import Numerals, plain_numbers
from jaxfcf.panel.options import ReadOptions, option
from jaxfcf.panel.sentinels import (
    caution_on_codes,
    caution_on_labels,
    caution_on_shared_code,
    has_code,
)

_UNNAMED = "(unnamed column "
_NAME_OF_CODES = re.compile(
    r"(?i)code|nace|naics|sitc|version|note|(^|[\W_])(id|i?sic|hs)\d*($|[\W_])"
)
_MEND = f"Correct the cell, or if that marks a missing value, name it in {option('missing')}."


def unnamed(position: int) -> str:
    """The name given to a column that has none, counting from 0."""
    return f"{_UNNAMED}{position + 1})"


def is_unnamed(name: str) -> bool:
    return name.startswith((_UNNAMED, "Unnamed: "))


def holds_dates(cells: pd.Series) -> bool:
    """By the column's type, or for Python's own dates by its first cells."""
    if cells.dtype == object:
        return pd.api.types.infer_dtype(cells.head(100)) in ("date", "datetime", "period")
    return cells.dtype.kind == "M" or isinstance(cells.dtype, pd.PeriodDtype)


@dataclass(frozen=True, eq=False)
class Table:
    """Cells as the source holds them. The frame's index is the row number that users see."""

    frame: pd.DataFrame
    source: str  # how messages refer to it
    options: ReadOptions
    delimiter: str | None = None
    header_was_sought: bool = False
    value_labels: dict[str, dict[float, str]] = field(default_factory=dict)  # of coded columns
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)  # reasons to doubt a number
    origins: pd.DataFrame | None = None  # the row of each cell, in columns that were rearranged
    unit: str | None = None  # the columns of units and dates, once they are known
    time: str | None = None
    date_parts: tuple[str, ...] = ()  # such as a year and a month, if `time` was joined from them
    unused: frozenset[str] = frozenset()  # columns that the model does not take as numbers
    # By column: the rows with an NA that has no quotes, and whether the other texts have them.
    bare_na: dict[str, tuple[pd.Index, bool]] = field(default_factory=dict)

    @cached_property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    def match(self, name: str) -> str | None:
        return match_name(name, self.names)

    def find(self, name: str) -> str:
        """The column that `name` means, or an error with the nearest name."""
        if (column := self.match(name)) is not None:
            return column
        message = f"There is no column {quoted(name)} in {self.source}. "
        if (nearest := nearest_name(name, self.names)) is not None:
            raise InputError(f"{message}Did you mean {quoted(nearest)}?")
        message += f"Its columns are {listed(self.names)}."
        if self.header_was_sought:
            message += f" If those are not its column names, set {option('header_row')}."
        raise InputError(message)

    def place(self, position: int) -> str:
        return f"row {self.frame.index[position]} of {self.source}"

    def keep(self, rows: Bool[np.ndarray, " rows"]) -> "Table":
        if rows.all():
            return self
        origins = None if self.origins is None else self.origins[rows]
        return replace(self, frame=self.frame[rows], origins=origins)

    def cell_error(self, name: str, position: int, problem: str) -> InputError:
        cell = quoted(self.frame[name].iloc[position])
        place = self.place(position)
        if self.origins is not None and name in self.origins:
            place = f"row {self.origins[name].iloc[position]} of {self.source}"
        return InputError(f"Column {quoted(name)} has {cell} in {place}, {problem}")

    def distinct(self, name: str) -> tuple[Int64[np.ndarray, " rows"], pd.Index]:
        """Each row's position among a column's distinct values (-1 if missing), and those."""
        try:
            return pd.factorize(self.frame[name])
        except (TypeError, NotImplementedError):
            raise self.cell_error(name, 0, "but it must hold plain numbers or text.") from None

    def differences(self, position: int, other: int) -> list[str]:
        """The columns of labels in which two rows differ."""
        pair = self.frame.iloc[[position, other]].astype(str)
        return [
            name
            for name, cells in pair.items()
            if cells.nunique() > 1 and Numerals(cells).words().any()
        ]

    def labelled(self, name: str, codes: pd.Index) -> pd.Index | None:
        """The text that a Stata or SPSS file gives to these distinct codes.

        One with none keeps its own, and two with one label stay apart: "North (code 1)".
        """
        if not (labels := self.value_labels.get(name)):
            return None
        named = {code: labels.get(code, code) for code in codes}
        uses = Counter(tidy(str(label)) for label in named.values())
        for code, label in named.items():
            if uses[tidy(str(label))] > 1:
                named[code] = f"{label} (code {str(code).removesuffix('.0')})"
        return pd.Index([named.get(code, code) for code in codes], dtype=object)

    def is_named_by_words(self, name: str, codes: pd.Index) -> bool:
        """Whether each of these codes has a label, and the labels are not just numbers."""
        labels = self.value_labels[name]
        if not all(code in labels for code in codes):
            return False
        return bool(Numerals(pd.Series([labels[code] for code in codes])).words().any())

    def numbers(self, name: str) -> Float64[np.ndarray, " rows"]:
        """A column as finite numbers, with NaN for the missing ones."""
        values = self.without_codes(name, self.read(name))
        if (infinite := np.isinf(values)).any():
            raise self.cell_error(name, int(infinite.argmax()), f"which is infinite. {_MEND}")
        labels = self.value_labels.get(name, {})
        if caution := caution_on_labels(name, values, labels) or caution_on_codes(name, values):
            self.cautions.append(caution)
        return values

    def codes_of(self, name: str) -> tuple[str, ...]:
        """What the user says marks a missing value in this column."""
        return tuple(dict.fromkeys(self.options.own_codes(name) + self.options.missing_codes))

    def without_codes(
        self, name: str, values: Float64[np.ndarray, " rows"]
    ) -> Float64[np.ndarray, " rows"]:
        """NaN for the column's missing codes, with a note of the cells that each took."""
        cells, counts = self.frame[name], {}
        for code in self.codes_of(name):
            taken = has_code(values, code)
            if cells.dtype.kind in "OU":
                taken |= cells.astype(str).str.strip().str.lower().isin([code.lower()]).to_numpy()
            if taken.any():
                values, counts[code] = np.where(taken, np.nan, values), int(taken.sum())
        for code, count in counts.items():
            self.notes.append(
                f"The missing code {code} took {count:,} cell{'s' * (count > 1)} of {quoted(name)}."
            )
            is_shared = code not in self.options.own_codes(name)
            if is_shared and (caution := caution_on_shared_code(name, values, code)):
                self.cautions.append(caution)
        return values

    def read(self, name: str) -> Float64[np.ndarray, " rows"]:
        """A column as numbers, before `numbers` checks them."""
        cells, mark = self.frame[name], self.options.decimal
        if name in self.value_labels and (encoded := self._encoded_numbers(name)) is not None:
            return encoded
        if cells.dtype.kind in "biuf":
            return cells.to_numpy(dtype=np.float64, na_value=np.nan)
        if holds_dates(cells) and cells.notna().any():
            problem = (
                "which is a date, and not a number. For a trend, number the dates in a column."
            )
            raise self.cell_error(name, int(cells.notna().argmax()), problem)
        stored, text = _split_cells(cells)
        if (
            text is cells
            and mark != ","
            and (plain := plain_numbers(cells, bool(mark))) is not None
        ):
            return plain
        numerals = Numerals(text, self.codes_of(name), truths=not _beyond_truths(stored))
        return np.where(np.isnan(stored), self._read_numerals(name, numerals), stored)

    def _encoded_numbers(self, name: str) -> Float64[np.ndarray, " rows"] | None:
        """Stata's `encode` turns numbers held as text into codes, which have them as labels."""
        rows, codes = self.distinct(name)
        labels = pd.Series(
            [self.value_labels[name].get(c, "no label") for c in codes], dtype=object
        )
        numerals = Numerals(labels, self.codes_of(name))
        if numerals.words().mean() >= 0.5 or numerals.are_truths or not len(codes):
            if len(codes) > 2 and self.is_named_by_words(name, codes):
                self.notes.append(f"{quoted(name)} has labels, and its codes count as numbers.")
            return None
        # A scale such as "none", 1, 2, "3 or more" has labels that only repeat its codes.
        if (labels == [f"{code:g}" for code in codes])[~numerals.words()].all():
            return None
        cells = pd.Series(np.append(labels, "")[rows], self.frame.index, dtype=object, name=name)
        self.notes.append(f"The numbers of {quoted(name)} are its labels, and not its codes.")
        return replace(self, frame=cells.to_frame(), value_labels={}).read(name)

    def _read_numerals(self, name: str, numerals: Numerals) -> Float64[np.ndarray, " rows"]:
        marks = [self.options.decimal] if self.options.decimal else [".", ","]
        misfits = {mark: numerals.misfits(mark) for mark in marks}
        possible = [mark for mark in marks if not misfits[mark].any()]
        if not possible:
            mark = min(marks, key=lambda mark: misfits[mark].sum())
            position = int(misfits[mark].argmax())
            problem = "which is not a number"
            if not numerals.misfits("." if mark == "," else ",")[position]:
                problem += f" with the decimal mark {mark!r} (see {option('decimal')})"
            raise self.cell_error(name, position, f"{problem}. {self._remedy(name, numerals)}")
        if numerals.flagged.any():
            example = quoted(self.frame[name].iloc[numerals.flagged.argmax()])
            self.notes.append(
                f"Letters after the numbers of {quoted(name)}, as in {example}, were taken for "
                "an agency's flags, and ignored."
            )
        if numerals.maybe_zero.any():
            example = quoted(self.frame[name].iloc[numerals.maybe_zero.argmax()])
            self.notes.append(
                f"{quoted(name)} has cells such as {example}, which were taken as missing "
                f"({numerals.maybe_zero.sum():,} in all). If they mean zero, write 0."
            )
        if len(possible) == 1 or not numerals.marked().any():
            return numerals.values(possible[0])
        return numerals.values(self._settle_decimal_mark(name, numerals))

    def _remedy(self, name: str, numerals: Numerals) -> str:
        words, distinct = numerals.words(), self.distinct(name)[1]
        if words.mean() < 0.25 or len(distinct) > len(words) / 4:
            return _MEND
        example = f"{ticked(name)} == {quoted(self.frame[name].iloc[words.argmax()])}"
        return (
            f"If the column holds categories, write C({ticked(name)}) for a control's dummies, or "
            f"{example} for one of them. If that marks a missing value, name it in "
            f"{option('missing')}."
        )

    def _settle_decimal_mark(self, name: str, numerals: Numerals) -> str:
        """The mark of a column such as 1,234 or 1.234, which reads both ways."""
        if len(self._proven_marks) == 1:
            ((mark, witness),) = self._proven_marks.items()
            is_decimal, is_unused = numerals.marked(mark).any(), witness in self.unused
            is_usual = mark == "." and self.delimiter in (",", None)
            if is_decimal and (is_usual or not is_unused):
                return mark
            if not (is_decimal and numerals.look_grouped()):
                self.notes.append(
                    f"The mark in column {quoted(name)} was read as "
                    f"{'a decimal mark' if is_decimal else 'separating thousands'}, since "
                    f"{quoted(witness)} has the decimal mark {mark!r}."
                )
                return mark
        # Where commas are decimal marks, programs do not put them between cells.
        if self.delimiter in (",", None) and not (self._proven_marks or numerals.marked(",").any()):
            return "."
        problem = (
            "where the mark could be a decimal mark or separate thousands. "
            f"Set {option('decimal')} to '.' or ','."
        )
        raise self.cell_error(name, int(numerals.marked().argmax()), problem)

    @cached_property
    def _proven_marks(self) -> dict[str, str]:
        """Each decimal mark that is the only reading of a column of numbers, and such a column."""
        used: dict[str, str] = {}
        others: dict[str, str] = {}
        for name, cells in self.frame.items():
            if cells.dtype.kind not in "OU" or name in (self.unit, self.time):
                continue
            marks = Numerals(_split_cells(cells)[1], self.codes_of(name)).possible_marks()
            if len(marks) == 1 and name not in self.unused:
                used.setdefault(marks[0], name)
            elif len(marks) == 1 and not _NAME_OF_CODES.search(name) and self._is_measured(cells):
                others.setdefault(marks[0], name)
        return used or others

    def _is_measured(self, cells: pd.Series) -> bool:
        """Codes such as 10.1 are few, or each stays with its unit."""
        codes, distinct = pd.factorize(cells)
        if len(distinct) < min(50, max(5, len(cells) / 2)):
            return False
        if self.unit is None:
            return True
        units = self.distinct(self.unit)[0] + 1
        pairs = len(np.unique(units * (len(distinct) + 1) + codes))
        return pairs > len(cells) / 2


def _beyond_truths(stored: Float64[np.ndarray, " rows"]) -> bool:
    return bool((~np.isnan(stored) & (stored != 0) & (stored != 1)).any())


def _split_cells(cells: pd.Series) -> tuple[Float64[np.ndarray, " rows"], pd.Series]:
    """The cells stored as numbers, and the others as text: a spreadsheet column mixes them."""
    stored = np.full(len(cells), np.nan)
    if isinstance(cells.dtype, pd.StringDtype):
        return stored, cells
    text = np.full(len(cells), "", dtype=object)
    objects = cells.to_numpy(dtype=object)
    for position in np.flatnonzero(cells.notna()):
        cell = objects[position]
        if isinstance(cell, float | np.floating | bool | np.bool_ | decimal.Decimal):
            stored[position] = float(cell)
        elif isinstance(cell, numbers.Integral) and abs(int(cell)) < 2**63:
            stored[position] = int(cell)
        else:
            text[position] = str(cell).encode(errors="replace").decode()
    return stored, pd.Series(text, dtype=object)
