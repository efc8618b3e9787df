"""Settings for reading a table. Importing them does not import pandas."""

import codecs
import datetime
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import cast

from jaxfcf.errors import InputError
from jaxfcf.panel.names import code_in, loose

DATE_ORDERS = ("dmy", "mdy", "ymd")
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}

DateBound = str | int | datetime.date | None
Codes = str | float | Sequence[str | float]


@dataclass(frozen=True)
class ReadOptions:
    """How to read a table. Whatever is left as None is worked out from the table itself.

    Attributes:
        encoding: A text file's encoding, such as "cp1250".
        delimiter: The character between cells, or "tab".
        decimal: The decimal mark, "." or ",". The other one then separates thousands.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/1990.
        sheet: The name, or the position counting from 1, of a workbook's sheet, of a file in a
            zip archive, or of a data frame in an R file.
        header_row: The row that holds the column names, counting from 1.
        start: The first date to keep, such as 1970, "1970Q2" or "1970-03".
        end: The last date to keep.
        keep_outliers: Do not apply the outlier rule to a FRED-MD or FRED-QD file.
        missing: A number or a text that marks a missing value, such as -999, or a list of them.
            For one column alone, write {"y": 99} or "y=99".
        variable_column: Where variables are stacked in rows, the column that names them. With a
            list of columns, a variable's name is their cells joined by "_".
        value_column: Where variables are stacked in rows, the column of their values.
        drop_units: Units to leave out of everything. Each item is a unit, a condition such as
            "region == 'Aggregates'", or "totals" for those that are named like World.

    Examples:
        >>> fcf.ReadOptions(start=1990, missing=[-999, "n.d."]).missing
        ('-999', 'n.d.')
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | int | None = None
    header_row: int | None = None
    start: DateBound = None
    end: DateBound = None
    keep_outliers: bool = False
    missing: Codes | Mapping[str, Codes] | None = ()
    variable_column: str | Sequence[str] | None = ()
    value_column: str | None = None
    drop_units: str | int | Sequence[str | int] | None = ()

    def __post_init__(self) -> None:
        self._make_texts(
            "missing", "a number, a text, a list of them, or a dict of those by column"
        )
        self._split_codes()
        self._make_texts("drop_units", "a unit, a condition or a list of them")
        self._make_texts("variable_column", "a column's name or a list of them")
        if not isinstance(self.value_column, str | None):
            self._refuse("value_column", "a column's name")
        if self.encoding is not None and not _is_text_encoding(self.encoding):
            self._refuse("encoding", "the name of an encoding, such as utf-8 or cp1252")
        if self.delimiter is not None:
            delimiter = _DELIMITER_NAMES.get(str(self.delimiter).lower(), str(self.delimiter))
            if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
                self._refuse("delimiter", "one character, such as ';', or the word tab")
            object.__setattr__(self, "delimiter", delimiter)
        if not _is_unset_or_in(self.decimal, (".", ",")):
            self._refuse("decimal", "'.' or ','")
        if not _is_unset_or_in(self.date_order, DATE_ORDERS):
            self._refuse("date_order", "dmy, mdy or ymd")
        if self.header_row is not None and (
            not isinstance(self.header_row, int) or self.header_row < 1
        ):
            self._refuse("header_row", "a row number, counting from 1")

    @property
    def missing_codes(self) -> tuple[str, ...]:
        """The codes of `missing` that hold in every column, as texts."""
        return tuple(code for column, code in self._codes() if not column)

    @property
    def coded_columns(self) -> list[str]:
        """The columns that have missing codes of their own."""
        return list(dict.fromkeys(column for column, _ in self._codes() if column))

    def own_codes(self, column: str) -> tuple[str, ...]:
        """The missing codes that were given for this column alone."""
        forms = {loose(column), loose(code_in(column) or column)} if self.missing else set()
        return tuple(code for name, code in self._codes() if name and loose(name) in forms)

    @property
    def dropped_units(self) -> tuple[str, ...]:
        """`drop_units` as texts."""
        return cast("tuple[str, ...]", self.drop_units)

    def _codes(self) -> list[tuple[str, str]]:
        parts = (item.rpartition("=") for item in cast("tuple[str, ...]", self.missing))
        return [(name, code.strip()) if name else ("", sign + code) for name, sign, code in parts]

    def _split_codes(self) -> None:
        """-999,-99 is two codes, and -99,99 is one with a decimal comma."""
        items = [
            f"{column}={code}" if column else code
            for column, codes in self._codes()
            for code in re.split(r"(?<=\d)(?:, *(?=-\d)|, +(?=\d))", codes)
        ]
        object.__setattr__(self, "missing", tuple(items))

    def _make_texts(self, name: str, expected: str) -> None:
        object.__setattr__(self, name, self._texts(getattr(self, name), name, expected))

    def _texts(self, given: object, name: str, expected: str) -> tuple[str, ...]:
        if isinstance(given, Mapping) and given is self.missing:
            return tuple(
                f"{column}={code}"
                for column, codes in given.items()
                for code in self._texts(codes, name, expected)
            )
        given = () if given is None else given
        is_list = isinstance(given, Iterable) and not isinstance(given, str | bytes | dict)
        items = list(cast("Iterable[object]", given)) if is_list else [given]
        if not all(isinstance(item, str | Real) and not isinstance(item, bool) for item in items):
            self._refuse(name, expected)
        return tuple(str(item).strip() for item in items)

    def _refuse(self, name: str, expected: str) -> None:
        raise InputError(f"{option(name)} must be {expected}, not {getattr(self, name)!r}.")


def option(name: str) -> str:
    """An option as messages cite it, for users of both Python and the command line."""
    return f"the read option {name} (--{name.replace('_', '-')})"


def _is_unset_or_in(value: object, choices: tuple[str, ...]) -> bool:
    return value is None or (isinstance(value, str) and value in choices)


def _is_text_encoding(name: str) -> bool:
    try:
        codecs.lookup(name)
        "a".encode(name)
    except (LookupError, TypeError, ValueError):
        return False
    return True
