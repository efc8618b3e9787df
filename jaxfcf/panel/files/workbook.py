"""Excel and OpenDocument workbooks."""

import io
import re
import zipfile

import pandas as pd
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from jaxfcf.errors import InputError
from jaxfcf.panel.files.choice import chosen
from jaxfcf.panel.files.header import (
    ROWS_SEARCHED,
    find_header,
    has_number,
    is_filled,
    named_table,
)
from jaxfcf.panel.limits import MAX_FILE_BYTES, MAX_SHEET_CELLS, check_size
from jaxfcf.panel.names import listed, quoted
from jaxfcf.panel.options import ReadOptions, option
from jaxfcf.panel.table import Table


def read_workbook(raw: bytes, source: str, options: ReadOptions) -> Table:
    if raw.startswith(b"PK"):
        _check_unpacked_size(raw, source)
    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    hidden = [s.name for s in book.sheets_metadata if s.visible != SheetVisibleEnum.Visible]
    if options.sheet is None:
        sheet = _only_table(book, hidden, source)
    else:
        sheet = chosen(book.sheet_names, options.sheet, "sheet", source)
    rows = book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
    if not rows:
        raise InputError(f"Sheet {quoted(sheet)} of {source} is empty. Check {option('sheet')}.")
    position = find_header(rows, options.header_row, source)
    cells = pd.DataFrame(rows, index=range(1, len(rows) + 1), dtype=object).iloc[position + 1 :]
    table, _ = named_table(cells, rows[: position + 1], source, options)
    if options.sheet is None and len(book.sheet_names) > 1:
        kind = "table" if sheet in hidden or not hidden else "visible table"
        table.notes.append(f"Sheet {quoted(sheet)} was read: it is the only {kind} in {source}.")
    if hidden and options.sheet != sheet:
        table.notes.append(
            f"{source} has the hidden sheets {listed(hidden)}, and {quoted(sheet)} was read. "
            f"To read another, give its name as {option('sheet')}."
        )
    return table


def _only_table(book: CalamineWorkbook, hidden: list[str], source: str) -> str:
    """The one sheet with a table on it, as opposed to a cover, notes or nothing.

    A hidden sheet counts only if no other has a table.
    """
    if len(book.sheet_names) == 1:
        return book.sheet_names[0]
    tables = []
    for sheet in book.sheets_metadata:
        if sheet.typ == SheetTypeEnum.WorkSheet:
            rows = book.get_sheet_by_name(sheet.name).to_python(nrows=ROWS_SEARCHED)
            wide = [row for row in rows if sum(map(is_filled, row)) > 1]
            tables += [sheet.name] * (sum(map(has_number, wide)) > 2)
    tables = [name for name in tables if name not in hidden] or tables
    if len(tables) != 1:
        raise InputError(
            f"{source} has the sheets {listed(book.sheet_names)}, and it is not clear which "
            f"holds the data. Set {option('sheet')}."
        )
    return tables[0]


def _check_unpacked_size(raw: bytes, source: str) -> None:
    """A sheet is held as a full rectangle, so one stray cell far away can exhaust memory."""
    remedy = "Delete what lies outside the table, or save the table as CSV or Parquet."
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        check_size(size, MAX_FILE_BYTES, f"{source} unpacks to {{}} bytes", remedy)
        for name in archive.namelist():
            if not name.startswith("xl/worksheets/"):
                continue
            with archive.open(name) as sheet:
                corner = re.search(rb'dimension ref="\w+:([A-Z]+)(\d+)"', sheet.read(4096))
            if corner:
                columns = sum(26**k * (letter - 64) for k, letter in enumerate(corner[1][::-1]))
                what = f"A sheet of {source} spans {{}} cells"
                check_size(columns * int(corner[2]), MAX_SHEET_CELLS, what, remedy)
