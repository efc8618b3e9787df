"""A panel as arrays, with the labels that belong to their axes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float64, Int64

from jaxfcf.panel.expressions import Variable, evaluate
from jaxfcf.panel.layout import Layout


@dataclass(frozen=True, eq=False)
class Panel:
    """Float64 arrays in which NaN is a missing cell. One series has N = 1.

    `units` are sorted. `dates` are the complete regular grid: integers (years, or a counter), a
    PeriodIndex (quarters, months) or a DatetimeIndex (weeks, days and finer). A unit or a date
    with no data keeps its place, so that position i always carries label i.
    """

    outcomes: dict[int, Float64[np.ndarray, "N T"]]  # by horizon h: the outcome h dates ahead
    treatment: Float64[np.ndarray, "N T"]
    controls: Float64[np.ndarray, "N T K"]  # no intercept; K may be 0
    instruments: Float64[np.ndarray, "N T S"] | None
    auxiliary: Float64[np.ndarray, "T L"]
    auxiliary_groups: Int64[np.ndarray, " L"]  # the variable behind each series: 0, 1, ...
    auxiliary_variables: tuple[str, ...]  # their names; a wide table has none
    auxiliary_is_fred: bool
    units: pd.Index
    dates: pd.Index
    unit_name: str | None  # None for one series
    time_name: str
    outcome_name: str
    treatment_name: str
    control_names: tuple[str, ...]
    controls_from_treatment: tuple[str, ...]  # made from its columns at the same date
    instrument_names: tuple[str, ...]
    series_names: tuple[str, ...]
    dropped_series: dict[str, str]  # name -> reason
    notes: tuple[str, ...]  # what the user should know about how the data were read
    layout: Layout

    def evaluate(self, role: str) -> Float64[np.ndarray, "N T"]:
        """One more role of the same table. `d` is the treatment, unless a column is named so."""
        treatment = Variable(self.treatment_name, self.treatment, frozenset())
        return evaluate(role, self.layout, {"d": treatment}).values
