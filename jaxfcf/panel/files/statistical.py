"""The files of Stata, SPSS and SAS. Coded columns stay numbers, with their labels beside."""

import io
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxfcf.panel.dates.weeks import from_stata_numbers
from jaxfcf.panel.files.choice import optional_library
from jaxfcf.panel.files.frames import from_frame
from jaxfcf.panel.limits import MAX_VALUES, SMALLER, check_size
from jaxfcf.panel.options import ReadOptions
from jaxfcf.panel.table import Table

# Formats of dates, some of which the reader would leave as counts of days or seconds.
_SAS_DAYS = (
    r"(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|YEAR|JULIAN|(YY)?WEEK[UVW]"
    r"|(WEEK|WORD)?DAT[EX]|NLDATE\w*|EURDF(DD|DE|MY|WDX|WKX)|([BE]|IS)8601DA|MINGUO|NENGO|HDATE"
)
_SAS_SECONDS = (
    r"DT(DATE|MONYY|WKDATX|YEAR|YYQC)|DATEAMPM|MDYAMPM|NLDATM\w*|EURDFDT|([BE]|IS)8601(D[NTXZ]|LX)"
)
_SPSS_DAYS = r"MOYR|QYR|WKYR"
# By the letter of Stata's format, what it counts from 1960. %ty holds the year itself.
_STATA_STEPS = {"c": (1, "ms"), "d": (1, "D"), "m": (1, "M"), "q": (3, "M"), "h": (6, "M")}
_STATA_WEEKS_TO_1970 = 520


def read_stata(raw: bytes, source: str, options: ReadOptions) -> Table:
    with pd.read_stata(
        io.BytesIO(raw), convert_categoricals=False, convert_dates=False, iterator=True
    ) as reader:
        frame, sets = reader.read(), reader.value_labels()
        # pandas has no public way to ask for a column's labels and format, short of applying all.
        used, formats = reader._lbllist, reader._fmtlist
    for name, form in zip(frame.columns, formats, strict=True):
        if (kind := re.match(r"%-?(?:t([cCdwmqh])|d)", form)) and frame[name].dtype.kind in "iuf":
            frame[name] = _stata_dates(frame[name].to_numpy(np.float64), kind[1] or "d")
    frame.index = pd.RangeIndex(1, len(frame) + 1)
    labels = {name: sets[key] for name, key in zip(frame.columns, used, strict=True) if key in sets}
    notes = ["Times in Stata's format %tC are up to 27 seconds late, as they count leap seconds."]
    has_leaps = any(re.match("%-?tC", form) for form in formats)
    return Table(frame, source, options, value_labels=labels, notes=notes * has_leaps)


def _stata_dates(counts: np.ndarray, letter: str) -> pd.DatetimeIndex:
    is_date = np.abs(counts) < (1e14 if letter in "cC" else 1e6 if letter == "d" else 5e4)
    whole = np.floor(np.where(is_date, counts, 0)).astype(np.int64)
    if letter == "w":
        return from_stata_numbers(whole - _STATA_WEEKS_TO_1970).where(is_date)
    size, unit = _STATA_STEPS[letter.lower()]
    dates = np.datetime64("1960") + (size * whole).astype(f"timedelta64[{unit}]")
    return pd.DatetimeIndex(dates.astype("datetime64[us]")).where(is_date)


def read_spss_or_sas(raw: bytes, source: str, options: ReadOptions) -> Table:
    library = optional_library("pyreadstat", source)
    reader, days = library.read_sas7bdat, _SAS_DAYS
    if raw.startswith(b"$FL"):
        reader, days = library.read_sav, _SPSS_DAYS
    elif raw.startswith(b"HEADER"):
        reader = library.read_xport
    _, about = reader(io.BytesIO(raw), metadataonly=True, encoding=options.encoding)
    size = (about.number_rows or 0) * about.number_columns
    check_size(size, MAX_VALUES, f"{source} has {{}} cells", SMALLER)

    def formats(pattern: str) -> list[str]:
        used = set(filter(None, about.original_variable_types.values()))
        return [each for each in used if re.fullmatch(rf"({pattern})[\d.]*", each)]

    frame, about = reader(
        io.BytesIO(raw),
        encoding=options.encoding,
        extra_date_formats=formats(days),
        extra_datetime_formats=formats(_SAS_SECONDS),
    )
    if len(frame) < (about.number_rows or 0):
        raise EOFError("rows are missing")
    return replace(from_frame(frame, source, options), value_labels=about.variable_value_labels)
