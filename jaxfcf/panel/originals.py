"""Between a panel's labels and those that its table has: 1990-01 and 31/01/1990, 7 and "007"."""

import contextlib
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Int64

from jaxfcf.errors import InputError
from jaxfcf.panel.categories import categories
from jaxfcf.panel.dates.column import read_dates
from jaxfcf.panel.dates.frequency import date_label, positions_among
from jaxfcf.panel.layout import Layout
from jaxfcf.panel.table import Table
from jaxfcf.panel.units import label_text

Positions = Int64[np.ndarray, " labels"]  # −1 for a label that the panel does not have


def with_original_labels(
    frame: pd.DataFrame, columns: Mapping[str, str | None], layout: Layout
) -> pd.DataFrame:
    """`Panel.with_original_labels`."""
    table = layout.table
    columns = {name: c for name, c in columns.items() if name in frame and c in table.names}
    if not columns:
        return frame
    wanted, originals = {}, {}
    offered: dict[int | str, np.ndarray] = {}
    for key, (name, column) in enumerate(columns.items()):
        assert column is not None
        codes, labels = categories(layout, column)
        wanted[key] = labels.get_indexer(frame[name])
        offered[key] = codes.reshape(-1)[layout.cells]
        parts = {part: part for part in table.date_parts if column == table.time}
        for shown, source in (parts or {name: column}).items():
            offered[shown], originals[shown] = _own_labels(table, source)
    pairs = pd.DataFrame(offered).drop_duplicates()
    pairs = pairs[(pairs >= 0).all(axis=1)]
    found = pd.DataFrame(wanted).assign(**{"": range(len(frame))}).merge(pairs, on=list(wanted))
    frame = frame.iloc[found[""]].reset_index(drop=True)
    return frame.assign(**{name: own.take(found[name]) for name, own in originals.items()})


def positions(given: pd.Index, axis: pd.Index, layout: Layout) -> Positions:
    """Where labels are among the units or the dates, by the reading that finds the most."""
    distinct_rows, distinct = pd.factorize(given)
    best = max(_readings(distinct, axis, layout), key=lambda found: (found >= 0).sum())
    return np.append(best, -1)[distinct_rows]


def _readings(given: pd.Index, axis: pd.Index, layout: Layout) -> Iterator[Positions]:
    yield axis.get_indexer(given)
    rows, own = _own_labels(layout.table, axis.name)
    place = np.empty(len(own), dtype=np.int64)
    place[rows] = categories(layout, axis.name)[0].reshape(-1)[layout.cells]
    for form in (_text, _without_zeros):
        places = set(zip(map(form, own), place, strict=True))
        if len(by_text := dict(places)) == len(places):
            yield np.array([by_text.get(form(label), -1) for label in given], dtype=np.int64)
    if axis.name == layout.dates.name and len(given):
        alone = Table(pd.DataFrame({axis.name: given}), "", layout.table.options)
        with contextlib.suppress(InputError):
            yield positions_among(axis, read_dates(alone, axis.name))


def _text(label: object) -> str:
    return date_label(label_text(label))


def _without_zeros(label: object) -> str:
    return _text(label).lstrip("0")


def _own_labels(table: Table, column: str) -> tuple[Int64[np.ndarray, " rows"], pd.Index]:
    """Each row's position among the column's values. A file's are typed as pandas reads them."""
    rows, own = table.distinct(column)
    if (named := table.labelled(column, own)) is not None:
        return rows, pd.Index(list(named))
    if not table.header_was_sought:
        return rows, own
    if pd.api.types.infer_dtype(own) in ("date", "datetime"):
        return rows, pd.DatetimeIndex(own)
    texts = pd.Index([label_text(value) for value in own])
    if not texts.str.fullmatch(r"-?(0|[1-9]\d{0,17})(\.\d+)?").all():
        return rows, pd.Index(list(own))
    numbers = pd.Index(pd.to_numeric(texts))
    stay_apart = numbers.nunique() == texts.str.removesuffix(".0").nunique()  # 1.1 and 1.10 do not
    return rows, numbers if stay_apart else pd.Index(list(own))
