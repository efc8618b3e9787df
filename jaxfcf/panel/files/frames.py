"""Data frames of any library, and Arrow's own file formats."""

from collections.abc import Mapping
from typing import Any

import narwhals as nw
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet

from jaxfcf.errors import InputError
from jaxfcf.panel.limits import MAX_VALUES, SMALLER, check_size
from jaxfcf.panel.options import ReadOptions
from jaxfcf.panel.table import Table, holds_dates, unnamed


def read_parquet(raw: bytes, source: str, options: ReadOptions) -> Table:
    _register_periods()
    with pyarrow.parquet.ParquetFile(pa.BufferReader(raw)) as file:
        size = file.metadata.num_rows * file.metadata.num_columns
        check_size(size, MAX_VALUES, f"{source} has {{}} cells", SMALLER)
        return from_frame(file.read().to_pandas(), source, options)


def read_feather(raw: bytes, source: str, options: ReadOptions) -> Table:
    """Its batches are compressed, so the size is checked as they come."""
    _register_periods()
    file, batches, size = pa.ipc.open_file(pa.BufferReader(raw)), [], 0
    for position in range(file.num_record_batches):
        batches.append(file.get_batch(position))
        size += batches[-1].num_rows * batches[-1].num_columns
        check_size(size, MAX_VALUES, f"{source} has at least {{}} cells", SMALLER)
    return from_frame(pa.Table.from_batches(batches, file.schema).to_pandas(), source, options)


def read_old_feather(raw: bytes, source: str, options: ReadOptions) -> Table:
    """Version 1, which R's package feather writes. It is not compressed."""
    return from_frame(pyarrow.feather.read_table(pa.BufferReader(raw)).to_pandas(), source, options)


def _register_periods() -> None:
    """Until pandas has first converted a period, Arrow reads one as a count from 1970."""
    pa.array(pd.array([], dtype="period[M]"))


def to_pandas(data: Any, description: str) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    try:
        if isinstance(data, Mapping | pd.Series):
            return pd.DataFrame(data)
        frame = nw.from_native(pa.table(data) if isinstance(data, pa.RecordBatch) else data)
        return (frame.collect() if isinstance(frame, nw.LazyFrame) else frame).to_pandas()
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{description.capitalize()} must be a pandas, Polars or Arrow table, or a file's "
            f"path; this {type(data).__name__} is none of them. For arrays, use fcf.fit."
        ) from error


def from_frame(frame: pd.DataFrame, source: str, options: ReadOptions) -> Table:
    """The levels of the index become the first columns, unless they merely count rows."""
    names = [" ".join(map(str, n)).strip() if isinstance(n, tuple) else str(n) for n in frame]
    table = frame.set_axis(names, axis=1).set_axis(pd.RangeIndex(1, len(frame) + 1))
    for level in reversed(range(frame.index.nlevels)):
        labels = frame.index.get_level_values(level)
        if labels.name is not None:
            name = str(labels.name)
        elif holds_dates(labels.to_series()):
            name = "date"
        elif labels.equals(pd.RangeIndex(len(frame))):
            continue
        else:
            name = unnamed(level)
        if name not in table.columns:
            table = pd.concat([pd.Series(labels, table.index, name=name), table], axis=1)
    table.attrs = frame.attrs
    return Table(table, source, options).keep(table.notna().any(axis=1).to_numpy())
