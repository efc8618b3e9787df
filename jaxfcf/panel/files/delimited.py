"""CSV, TSV and their relatives."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from jaxfcf.errors import InputError
from jaxfcf.panel.files.encoding import as_utf8
from jaxfcf.panel.files.header import ROWS_SEARCHED, find_header, is_filled, named_table
from jaxfcf.panel.limits import MAX_COLUMNS, check_size
from jaxfcf.panel.names import quoted
from jaxfcf.panel.options import ReadOptions, option
from jaxfcf.panel.table import Table

_DELIMITERS = "\t;|,"  # the comma loses a tie, since it may be a decimal mark
_PLAIN_TEXT = re.compile(r'(?!NA$)(?=.*[^\W\deE])[^,;|\t"\n]+|[eE]')
_HEAD_BYTES = 1 << 23
_MOST_RAGGED_ROWS = 100_000


def read_delimited(raw: bytes, source: str, options: ReadOptions) -> Table:
    """Every cell is kept as text: what it means depends on the role of its column."""
    text, notes = as_utf8(raw, options.encoding, source)
    if not text or text.isspace():
        raise InputError(f"{source} is empty. Save or download it again.")
    if b"\r" in text:
        text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    head = io.StringIO(text[:_HEAD_BYTES].decode(errors="ignore"))  # the cut may split a letter
    lines = list(itertools.islice(head, ROWS_SEARCHED + (options.header_row or 0)))
    delimiter = options.delimiter or _find_delimiter(lines, source)

    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, line_ends = zip(*((row, reader.line_num) for row in reader), strict=True)
    position = find_header(rows, options.header_row, source)
    header = rows[position]
    body = text[len("".join(lines[: line_ends[position]]).encode()) :]
    width = max(len(header), _usual_width(rows[position + 1 :])[0])
    check_size(
        width, MAX_COLUMNS, f"{source} has {{}} columns", "Use a row for each unit and date."
    )
    cells, faults = _read_rows(body, delimiter, header, width, position + 2, source)
    bare_na = _fill_bare_na(cells, header, body)
    table, last = named_table(cells, rows[: position + 1], source, options)
    # The rows of a second table need not fit the header of the first.
    if found := [fault for number, fault in faults.items() if number <= last]:
        raise InputError(found[0])
    _refuse_unnamed_cells(cells.loc[:last].iloc[:, len(header) :], source)
    _refuse_open_quote(cells, body, delimiter, source)
    if not text.endswith(b"\n") and len(table.frame) and table.frame.index[-1] == cells.index[-1]:
        notes += _note_on_short_end(table.frame.iloc[:, -1], source)
    return replace(table, delimiter=delimiter, notes=notes + table.notes, bare_na=bare_na)


def _fill_bare_na(
    cells: pd.DataFrame, header: list[str], body: bytes
) -> dict[str, tuple[pd.Index, bool]]:
    """Make the nulls the text NA again, and return `Table.bare_na`."""
    found, has_quotes = {}, b'"' in body
    for position in np.flatnonzero(cells.isna().any()):
        column = cells.iloc[:, position]
        if position < len(header):
            # Any writer puts quotes round a text with a delimiter in it, so those prove nothing.
            texts = column.dropna().head(ROWS_SEARCHED if has_quotes else 0)
            plain = next((t for t in texts if _PLAIN_TEXT.fullmatch(t)), None)
            is_quoted = plain is not None and f'"{plain}"'.encode() in body
            found[header[position]] = column.index[column.isna()], is_quoted
        cells[column.name] = column.fillna("NA")
    return found


def _usual_width(rows: Iterable[list[str]]) -> tuple[int, int]:
    """The commonest number of cells above one, and how many rows have it."""
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return widths.most_common(1)[0] if widths else (0, 0)


def _find_delimiter(lines: list[str], source: str) -> str:
    """The character that splits the most lines into the same number of cells."""
    if declared := re.fullmatch(r'"?sep=([ -~\t])"?\s*', lines[0], re.IGNORECASE):
        return declared[1]

    def lines_split(delimiter: str) -> int:
        return _usual_width([_cells(line, delimiter) for line in lines])[1]

    best = max(_DELIMITERS, key=lines_split)
    if lines_split(best) < max(1, sum(map(is_filled, lines)) / 4):
        raise InputError(
            f"{source} does not look like a table: its rows are not split by commas, semicolons "
            f"or tabs. It begins {quoted(lines[0].strip())}. If another character separates its "
            f"cells, set {option('delimiter')}."
        )
    return best


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # a long line that this character does not split is too long for one cell
        return [line]


def _read_rows(
    body: bytes, delimiter: str, header: list[str], width: int, first_row: int, source: str
) -> tuple[pd.DataFrame, dict[int, str]]:
    """The rows below the header, null where NA has no quotes, and their faults by row number."""
    ragged: dict[int, str] = {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        ragged[first_row + row.number - 1] = row.text
        return "skip" if len(ragged) < _MOST_RAGGED_ROWS else "error"

    mark = delimiter.encode()
    if mark != b" " and b" " in body and b'"' in body and mark + b' "' in body:
        body = re.sub(re.escape(mark) + b' +"(?=[^"\n]*")', lambda _: mark + b'"', body)
    ends_cleanly = body.endswith(b"\n")
    names = [str(position) for position in range(width)]
    frame = pyarrow.csv.read_csv(
        pa.BufferReader(body if ends_cleanly else body + b"\n"),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=1 << 24),
        pyarrow.csv.ParseOptions(
            delimiter=delimiter,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.large_string()),
            null_values=["NA"],
            strings_can_be_null=True,
            quoted_strings_can_be_null=False,
        ),
    ).to_pandas(types_mapper=lambda _: pd.StringDtype("pyarrow"))
    numbers = np.arange(first_row, first_row + len(frame) + len(ragged))
    frame.index = np.delete(numbers, np.array(list(ragged), dtype=int) - first_row)

    mended, faults = {}, {}
    for number, line in ragged.items():
        # An empty line sets a footnote apart; a line with no end that lacks one was cut.
        is_cut = number == numbers[-1] and not ends_cleanly
        is_cut = is_cut and not body.endswith(f"\n\n{line}".encode())
        try:
            cells = _mend(line, delimiter, header, width, is_cut, f"Row {number} of {source}")
        except InputError as fault:
            cells, faults[number] = (_cells(line, delimiter) + [""] * width)[:width], str(fault)
        mended[number] = cells
    if mended:
        extra = pd.DataFrame.from_dict(mended, "index", pd.StringDtype("pyarrow"), names)
        frame = pd.concat([frame, extra]).sort_index()
    return frame, faults


def _mend(
    line: str, delimiter: str, header: list[str], width: int, is_cut: bool, place: str
) -> list[str]:
    """A row of another width, if it is plain which of its cells is in which column."""
    cells = _cells(line, delimiter)
    named = max((k + 1 for k, name in enumerate(header) if is_filled(name)), default=width)
    if not any(map(is_filled, cells)) or re.match(r"#(?!\d)", line):
        return [""] * width
    if len(cells) >= named and not any(map(is_filled, cells[named:])):
        return (cells + [""] * width)[:width]
    if (len(cells) == 1 and not is_cut) or re.match(r"(?i)\W*(sources?|notes?)\b", line):
        return [line] + [""] * (width - 1)
    if line.count('"') % 2:
        remedy = "It has a quotation mark that is not closed."
    elif is_cut and len(cells) < width:
        remedy = "The file seems to be cut off: save or download it again."
    else:
        remedy = (
            f"Give every row all its cells, and put quotes round any that contains {delimiter!r}. "
            f"If the layout was misjudged, set {option('delimiter')} or {option('header_row')}."
        )
    raise InputError(f"{place} has {len(cells)} cells, but the header has {named}. {remedy}")


def _refuse_unnamed_cells(beyond_header: pd.DataFrame, source: str) -> None:
    """Rows longer than the header leave it open which name belongs to which column."""
    for _, cells in beyond_header.items():
        if (filled := cells.str.strip() != "").any():
            raise InputError(
                f"Row {filled.idxmax()} of {source} has more cells than the header has names. "
                "Name every column (row names too), and put quotes round numbers that contain "
                f"the delimiter. If the header was misjudged, set {option('header_row')}."
            )


def _refuse_open_quote(frame: pd.DataFrame, body: bytes, delimiter: str, source: str) -> None:
    """A quotation mark that is not closed takes the rows after it into its cell."""
    lines = body.count(b"\n") + (not body.endswith(b"\n")) if b'"' in body else 0
    if lines <= len(frame) and not any(
        str(cell).endswith("\n") for cell in frame.tail(1).values.flat
    ):
        return
    for _, cells in frame.items():
        for number, cell in cells[cells.str.contains("\n", regex=False)].items():
            runs_to_end = number == frame.index[-1] and body.count(b'"') % 2 and cell[-1] == "\n"
            if runs_to_end or cell.count(delimiter) >= frame.shape[1] - 1:
                raise InputError(
                    f"Row {number} of {source} has a quotation mark that is not closed. "
                    "Close it or remove it, and check that the file is not cut off."
                )


def _note_on_short_end(last_column: pd.Series, source: str) -> list[str]:
    """A cut inside the very last cell leaves a valid file, so it can only be suspected."""
    lengths = last_column.tail(ROWS_SEARCHED).str.len()
    if lengths.iloc[-1] >= lengths.median():
        return []
    return [
        f"{source} ends in the short cell {quoted(last_column.iloc[-1])} with no line break. "
        "Check that the file is not cut off."
    ]
