"""Any path or data frame as a Table."""

import csv
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyarrow as pa

from jaxfcf.errors import InputError
from jaxfcf.panel.files.archives import is_packed, unpack
from jaxfcf.panel.files.delimited import read_delimited
from jaxfcf.panel.files.frames import (
    from_frame,
    read_feather,
    read_old_feather,
    read_parquet,
    to_pandas,
)
from jaxfcf.panel.files.r import read_r
from jaxfcf.panel.files.statistical import read_spss_or_sas, read_stata
from jaxfcf.panel.files.workbook import read_workbook
from jaxfcf.panel.limits import MAX_FILE_BYTES, SMALLER, check_size
from jaxfcf.panel.options import ReadOptions, option
from jaxfcf.panel.table import Table

FILE_SUFFIXES = (
    *(".csv", ".tsv", ".txt", ".xlsx", ".xlsm", ".xls", ".ods", ".parquet", ".feather", ".arrow"),
    *(".dta", ".sav", ".sas7bdat", ".xpt", ".rds", ".rda", ".rdata", ".zip", ".gz", ".bz2", ".xz"),
)
# By first bytes, since files are often saved under the wrong extension.
_FORMATS: dict[bytes, tuple[str, Callable[[bytes, str, ReadOptions], Table]]] = {
    rb"PAR1": ("Parquet", read_parquet),
    rb"ARROW1": ("Feather", read_feather),
    rb"FEA1\x00": ("Feather", read_old_feather),
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": ("an Excel workbook", read_workbook),
    rb"<stata_dta>|[f-s][\x01\x02]\x01": ("a Stata file", read_stata),
    rb"\$FL[23]": ("an SPSS file", read_spss_or_sas),
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": ("a SAS file", read_spss_or_sas),
    rb"RD[XA][23]\n|X\n\x00{3}[\x02\x03]": ("an R file", read_r),
    rb"": ("delimited text", read_delimited),
}
_MOST_LAYERS = 3  # of archives within archives


def is_path(data: object) -> bool:
    return isinstance(data, str | os.PathLike)


def load_table(data: Any, options: ReadOptions, description: str = "the table") -> Table:
    """`description` is how messages refer to a table that has no file name."""
    if is_path(data):
        table = _read_file(Path(os.path.expanduser(data)), options)
    else:
        table = from_frame(to_pandas(data, description), description, options)
    if table.frame.empty:
        raise InputError(f"There are no rows of data in {table.source}. Check that it is complete.")
    return table


def _read_file(path: Path, options: ReadOptions) -> Table:
    raw, source, kind = _content(path), path.name, "a compressed file or a workbook"
    try:
        for _ in range(_MOST_LAYERS):
            if is_packed(raw):
                raw, source, options = unpack(raw, source, options)
        kind, reader = next(found for magic, found in _FORMATS.items() if re.match(magic, raw))
        return reader(raw, source, options)
    except (InputError, MemoryError, KeyboardInterrupt, SystemExit, Warning):
        raise
    except BaseException as error:
        # On a damaged file the parsers raise errors of any kind, and Rust's are no Exception.
        remedy = "It may be damaged or cut off: save or download it again."
        if isinstance(error, csv.Error | pa.ArrowInvalid) and kind == "delimited text":
            remedy = f"Check its quotation marks, or set {option('delimiter')}."
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{source} cannot be read as {kind} ({cause}). {remedy}") from error


def _content(path: Path) -> bytes:
    try:
        if not path.is_file():
            problem = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {problem}. Give the path of a file that holds the table.")
        check_size(path.stat().st_size, MAX_FILE_BYTES, f"{path.name} has {{}} bytes", SMALLER)
        return path.read_bytes()
    except OSError as error:
        raise InputError(
            f"{path} cannot be opened: {error.strerror}. Check its name and permissions, and "
            "close it in other programs."
        ) from None
