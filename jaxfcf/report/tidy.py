"""Estimates as tidy frames."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxfcf.arrays import Estimate
from jaxfcf.core import JointTest
from jaxfcf.panel import Panel, date_label

COLUMNS = ("estimate", "std_error", "df", "p_value", "conf_low", "conf_high")
_RESERVED = {
    *COLUMNS,
    *("band_low", "band_high", "dose", "horizon", "extrapolation", "support"),
    *("outcome", "fitted", "prediction", "f_statistic", "weak", "change"),
}

ONE_ROW = pd.DataFrame(index=range(1))


def column_name(name: str) -> str:
    """The name of a column of labels, which must not be that of a column of results."""
    return f"{name}_label" if name in _RESERVED else name


def labels(panel: Panel, by: str) -> pd.DataFrame:
    """The units or the dates, as a column."""
    index, name = (panel.units, panel.unit_name) if by == "unit" else (panel.dates, panel.time_name)
    return pd.DataFrame({column_name(name or "unit"): index})


def keys(*axes: pd.DataFrame) -> pd.DataFrame:
    """A row for each combination of the axes' rows, in the order of a flattened array."""
    positions = np.indices([len(axis) for axis in axes]).reshape(len(axes), -1)
    parts = [axis.iloc[at].reset_index(drop=True) for axis, at in zip(axes, positions, strict=True)]
    return pd.concat(parts, axis=1)


def row_names(frame: pd.DataFrame) -> list[str]:
    """Each row of labels as text. A condition's truth value alone would say nothing."""

    def text(column: Any, label: Any) -> str:
        return f"{column}: {label}" if isinstance(label, bool) else date_label(label)

    return [", ".join(text(*pair) for pair in row.items()) for row in frame.to_dict("records")]


def with_columns(frame: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """The frame with flattened arrays as further columns. A label gives way to one of its name."""
    frame = frame.rename(columns={name: f"{name}_label" for name in columns})
    return frame.assign(**{name: np.asarray(values).ravel() for name, values in columns.items()})


def numbers(answer: Estimate | JointTest, level: float) -> dict[str, Any]:
    """The usual columns. A test has no estimate, and adds its statistic."""
    if isinstance(answer, JointTest):
        missing = dict.fromkeys(COLUMNS, np.full(answer.pvalue.shape, np.nan))
        test = {"statistic": answer.statistic, "restrictions": answer.restrictions}
        return missing | {"df": answer.df, "p_value": answer.pvalue} | test
    arrays = (answer.value, answer.se, answer.df, answer.pvalue, *answer.interval(level))
    return dict(zip(COLUMNS, arrays, strict=True))


def with_treatment(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    frame = frame.rename(columns={"treatment": "treatment_label"})
    frame.insert(0, "treatment", name)
    return frame


def stacked(frames: Mapping[int, pd.DataFrame], by_horizon: bool) -> pd.DataFrame:
    """The rows of every horizon, marked with it if horizons were asked for."""
    if by_horizon:
        for horizon, frame in frames.items():
            frame.insert(0, "horizon", horizon)
    return pd.concat(frames.values(), ignore_index=True)
