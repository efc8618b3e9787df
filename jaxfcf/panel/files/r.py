"""R's data frames. The library only parses, so no R code in a file can run.

Its converter fails on a whole file for one odd column, and ignores classes that change what a
number means. So each column of the chosen frame is converted here, by its class.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfcf.errors import InputError
from jaxfcf.panel.files.choice import chosen, optional_library
from jaxfcf.panel.files.frames import from_frame
from jaxfcf.panel.names import listed, quoted
from jaxfcf.panel.options import ReadOptions, option
from jaxfcf.panel.table import Table

Node = Any  # of the parser's tree

_LATIN1, _UTF8 = 4, 8  # flags of a text
_PLAIN_CLASSES = {
    *("numeric", "double", "integer", "logical", "character", "matrix", "array", "AsIs", "ts"),
    *("labelled", "haven_labelled", "pseries", "yearmon", "yearqtr"),
}
_MOST_SECONDS = 2e11  # from 1970, which is over 6,000 years


def read_r(raw: bytes, source: str, options: ReadOptions) -> Table:
    is_workspace = raw.startswith(b"RD")
    parser = optional_library("rdata", source).parser
    parsed = parser.parse_data(raw, extension=".rda" if is_workspace else ".rds")
    reader = _Reader(options.encoding, parsed.extra.encoding)
    objects = dict(reader.pairs(parsed.object)) if is_workspace else {source: parsed.object}
    if not is_workspace and not reader.is_frame(parsed.object):
        objects = dict(reader.items(parsed.object))  # a named list of frames
    frames = {name: node for name, node in objects.items() if reader.is_frame(node)}
    if not frames:
        raise InputError(f"{source} holds no data frame. In R, save as.data.frame() of the data.")
    if len(frames) > 1 and options.sheet is None:
        raise InputError(
            f"{source} holds the data frames {listed(list(frames))}. Set {option('sheet')} to one."
        )
    frame = reader.frame(frames[chosen(list(frames), options.sheet or 1, "data frame", source)])
    notes = list(dict.fromkeys(reader.notes))
    return replace(from_frame(frame, source, options), notes=notes, value_labels=reader.labels)


@dataclass
class _Reader:
    given_encoding: str | None
    own_encoding: str | None
    notes: list[str] = field(default_factory=list)
    labels: dict[str, dict[float, str]] = field(default_factory=dict)

    def pairs(self, node: Node) -> Iterator[tuple[str, Node]]:
        while node is not None and node.info.type.name == "LIST":
            symbol = node.tag.referenced_object or node.tag
            yield str(self._text(symbol.value)), node.value[0]
            node = node.value[1]

    def items(self, node: Node) -> list[tuple[str, Node]]:
        names = self._attribute(node, "names")
        is_named_list = node.info.type.name == "VEC" and len(names)
        return list(zip(map(str, names), node.value, strict=True)) if is_named_list else []

    def is_frame(self, node: Node) -> bool:
        return "data.frame" in list(self._attribute(node, "class"))

    def frame(self, node: Node) -> pd.DataFrame:
        row_names = self._attribute(node, "row.names")
        is_compact = len(row_names) == 2 and np.ma.is_masked(row_names[0])
        rows = abs(int(row_names[1])) if is_compact else len(row_names)
        columns, skipped = [], []
        for name, column in self.items(node):
            if len(values := self._vector(column)) == rows:
                columns.append(pd.Series(self._column(name, column, values), name=name))
            else:
                skipped.append(name)
        if skipped:
            self.notes.append(f"Columns that hold no plain values were skipped: {listed(skipped)}.")
        frame = pd.concat(columns, axis=1) if columns else pd.DataFrame(index=range(rows))
        return frame.set_axis(list(row_names)) if row_names.dtype == object else frame

    def _column(self, name: str, node: Node, values: np.ndarray) -> Any:
        classes = list(self._attribute(node, "class"))
        if "factor" in classes:
            levels = self._attribute(node, "levels")
            cells = np.array([*levels, None])[np.ma.filled(values, 0) - 1]
            return pd.Categorical(cells, pd.Series(levels, dtype=object).dropna().unique())
        if values.dtype == object:
            texts = pd.Series(values, dtype="string")
            return texts.mask(texts.isin(list(self._attribute(node, "na_values"))))
        if "integer64" in classes:  # whole numbers in the bits of doubles
            whole = np.array(values, dtype=np.float64).view(np.int64)
            return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
        numbers = np.ma.filled(values.astype(np.float64), np.nan)
        if "Date" in classes:
            return _times(86_400 * numbers).tz_localize(None)
        if "POSIXct" in classes:
            return self._on_its_clock(name, _times(numbers), self._attribute(node, "tzone"))
        if classes and _PLAIN_CLASSES.isdisjoint(classes):
            self.notes.append(
                f"{quoted(name)} has R's class {quoted(classes[0])}, and its numbers were taken "
                "as they are stored."
            )
        if "haven_labelled" in classes:
            numbers = self._labelled(name, node, numbers)
        kind = {"i": "Int32", "b": "boolean"}.get(values.dtype.kind)
        return pd.array(numbers, kind) if kind else numbers

    def _labelled(self, name: str, node: Node, numbers: np.ndarray) -> np.ndarray:
        """A column from Stata or SPSS keeps its value labels and declared missing values."""
        if (codes := dict(self.pairs(node.attributes)).get("labels")) is not None:
            names = map(str, self._attribute(codes, "names"))
            self.labels[name] = dict(zip(self._vector(codes).tolist(), names, strict=False))
        is_missing = np.isin(numbers, self._attribute(node, "na_values"))
        if len(ends := self._attribute(node, "na_range")):
            is_missing |= (ends[0] <= numbers) & (numbers <= ends[1])
        return np.where(is_missing, np.nan, numbers)

    def _on_its_clock(self, name: str, utc: pd.DatetimeIndex, zones: Any) -> pd.DatetimeIndex:
        """With no zone, the times are on the clock of the writer, which the file does not name."""
        try:
            if len(zones) and zones[0]:
                return utc.tz_convert(zones[0])
        except (KeyError, ValueError):
            pass
        if utc.dropna().is_normalized:
            return utc.tz_localize(None)
        nearest = (utc + pd.Timedelta(hours=13)).tz_localize(None).normalize()  # zones -11 to +13
        local = utc.tz_convert("tzlocal()").tz_localize(None)
        are_first_days = (nearest.dropna().day == 1).all() and not local.dropna().is_normalized
        reading = "as first days of months" if are_first_days else "on this computer's clock"
        self.notes.append(
            f"The times of {quoted(name)} have no known time zone, and were read {reading}. If "
            "that shifts them, save them with as.Date() or with a zone."
        )
        return nearest if are_first_days else local

    def _attribute(self, node: Node, name: str) -> np.ndarray:
        found = dict(self.pairs(node.attributes)).get(name)
        return np.array([]) if found is None else self._vector(found)

    def _vector(self, node: Node) -> np.ndarray:
        """Empty for anything but numbers, truths and texts."""
        if node.info.type.name == "STR":
            return np.array([self._text(each) for each in node.value], dtype=object)
        return node.value if node.info.type.name in ("LGL", "INT", "REAL") else np.array([])

    def _text(self, node: Node) -> str | None:
        if node.value is None:
            return None
        marked = "utf-8" if node.info.gp & _UTF8 else "latin-1" if node.info.gp & _LATIN1 else None
        for encoding in filter(None, (marked, self.given_encoding, self.own_encoding, "utf-8")):
            try:
                return node.value.decode(encoding)
            except (UnicodeDecodeError, LookupError):
                continue
        self.notes.append(f"Some text was read as Latin-1. If it is not, set {option('encoding')}.")
        return node.value.decode("latin-1")


def _times(seconds: np.ndarray) -> pd.DatetimeIndex:
    """An infinite date, which R gives as the earliest of none, is missing."""
    microseconds = np.rint(1e6 * np.where(np.abs(seconds) < _MOST_SECONDS, seconds, np.nan))
    return pd.DatetimeIndex(microseconds.astype("datetime64[us]"), tz="UTC")
