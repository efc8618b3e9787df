"""FRED-MD and FRED-QD files (McCracken and Ng), as downloaded."""

import os
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxfcf.errors import InputError
from jaxfcf.notices import warn
from jaxfcf.panel.dates.bounds import keep_range
from jaxfcf.panel.dates.frequency import date_label
from jaxfcf.panel.files.sources import load_table
from jaxfcf.panel.names import listed, loose, quoted
from jaxfcf.panel.options import DateBound, ReadOptions, option
from jaxfcf.panel.reshape.wide import series_by_date
from jaxfcf.panel.table import Table

NO_CODE = 0  # in published FRED-QD files, though the authors define only 1 to 7
TRANSFORMS = {
    NO_CODE: "levels",
    1: "levels",
    2: "first differences",
    3: "second differences",
    4: "logs",
    5: "first differences of logs",
    6: "second differences of logs",
    7: "first differences of growth rates",
}
OUTLIER_RANGES = 10  # interquartile ranges from the median
_DIFFERENCES = {2: 1, 3: 2, 5: 1, 6: 2, 7: 1}


def read_fred(
    path: str | os.PathLike[str],
    *,
    start: DateBound = None,
    end: DateBound = None,
    transform: bool = True,
    outliers: bool = True,
) -> pd.DataFrame:
    """Read a FRED-MD or FRED-QD file as a wide table, indexed by month or quarter.

    The whole file is transformed, then the range is cut, then outliers are removed.

    Args:
        path: The file, with its row of transform codes.
        start: The first date to keep, such as "1960:03", "1960Q1" or 1960.
        end: The last date to keep.
        transform: Apply each series' code, which makes it stationary.
        outliers: Make a value missing if it is over 10 interquartile ranges from its median.
            The rule is meant for stationary series, so it applies only with `transform`.

    Returns:
        A frame whose `attrs` hold "outliers" (their number), "outliers_by_series", "transforms"
        (each series' code) and "transformed".

    Examples:
        >>> macro = fcf.read_fred("fred_md.csv", start="1960:03")  # doctest: +SKIP
    """
    table = load_table(path, ReadOptions(start=start, end=end))
    if not has_transform_row(table):
        raise InputError(
            f"{table.source} is not a FRED-MD or FRED-QD file: no row of transform codes follows "
            "its header. Use the file as downloaded, or pass it as an ordinary table."
        )
    frame = fred_frame(table, transform=transform, outliers=outliers)
    if uncoded := uncoded_series(frame.attrs):
        warn(
            f"{table.source} gives {listed(uncoded)} the transform code 0, which FRED does not "
            "define. Such a series stays in levels, and is not used to estimate factors."
        )
    return frame


def has_transform_row(table: Table) -> bool:
    return "transform" in _row_titles(table)


def fred_frame(table: Table, *, transform: bool = True, outliers: bool = True) -> pd.DataFrame:
    """`read_fred` for a table that has a transform row."""
    titles = _row_titles(table)
    rows = np.arange(len(table.frame))
    is_data = ~np.isin(rows, [k for k, t in enumerate(titles) if t in ("transform", "factors")])
    if not is_data.any():
        raise InputError(f"{table.source} has no rows of data. Download it again.")
    whole, time = table.keep(is_data), table.names[_date_position(table)]
    as_published = (
        whole.frame.iloc[:, _date_position(table)].astype(str).str.match(r"\d\d?/0?1/").all()
    )
    order = "mdy" if as_published else table.options.date_order
    options = replace(table.options, date_order=order, start=None, end=None)
    frame = series_by_date(replace(whole, options=options), time).rename_axis("date")
    code_cells = table.frame.iloc[titles.index("transform")]
    codes = {name: _code(code_cells[name], name) for name in frame}
    if transform:
        series = {name: _transform(frame[name], code) for name, code in codes.items()}
        frame = pd.DataFrame(series, index=frame.index)
    frame = keep_range(replace(table, frame=frame), frame.index)[0].frame

    counts: dict[str, int] = {}
    if outliers and transform:
        spread = frame.quantile(0.75) - frame.quantile(0.25)
        is_outlier = (frame - frame.quantile(0.5)).abs() > OUTLIER_RANGES * spread
        counts = {name: int(count) for name, count in is_outlier.sum().items() if count}
        frame = frame.mask(is_outlier)
    frame = frame.copy()
    frame.attrs = {
        "outliers": sum(counts.values()),
        "outliers_by_series": counts,
        "transforms": codes,
        "transformed": transform,
    }
    return frame


def uncoded_series(attrs: dict) -> list[str]:
    """The series left in levels among stationary ones, whose trend would pass for a factor."""
    codes = attrs["transforms"] if attrs["transformed"] else {}
    return [name for name, code in codes.items() if code == NO_CODE]


def transform_note(attrs: dict, role: str, name: str) -> str | None:
    """What was done to one series, given the `attrs` of a frame from `read_fred`."""
    if name not in attrs["transforms"]:
        return None
    code = attrs["transforms"][name] if attrs["transformed"] else 1
    note = f"The {role} uses {name} in {TRANSFORMS[code]} (FRED transform {code})."
    if count := attrs["outliers_by_series"].get(name):
        note += (
            f" Outliers made missing: {count}. To keep them, use "
            f"{option('keep_outliers')}, or read_fred(path, outliers=False)."
        )
    return note


def _date_position(table: Table) -> int:
    return next((k for k, name in enumerate(table.names) if loose(name) == "sasdate"), 0)


def _row_titles(table: Table) -> list[str]:
    return [loose(str(cell)).rstrip(":") for cell in table.frame.iloc[:3, _date_position(table)]]


def _code(cell: object, name: str) -> int:
    code = pd.to_numeric(str(cell).strip().replace(",", "."), errors="coerce")
    if code in TRANSFORMS:
        return int(code)
    raise InputError(
        f"Series {quoted(name)} has the unknown transform code {quoted(cell)}. "
        "Change it to one of FRED's codes, 1 to 7."
    )


def _transform(series: pd.Series, code: int) -> pd.Series:
    if code in (4, 5, 6):
        _refuse_values(series, series <= 0, f"takes logs (code {code})")
        series = np.log(series)
    elif code == 7:
        _refuse_values(series, (series == 0) & series.shift(-1).notna(), "divides by it (code 7)")
        series = series / series.shift() - 1
    for _ in range(_DIFFERENCES.get(code, 0)):
        series = series.diff()
    return series


def _refuse_values(series: pd.Series, unusable: pd.Series, operation: str) -> None:
    if unusable.any():
        date = unusable.idxmax()
        raise InputError(
            f"Series {quoted(series.name)} is {series[date]:g} in {date_label(date)}, but its "
            f"transform {operation}. Correct the value, or change the code to 1, 2 or 3."
        )
