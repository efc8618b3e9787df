"""A panel as arrays, with the labels that belong to their axes."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64, Int64

from jaxfcf.errors import InputError
from jaxfcf.notices import warn
from jaxfcf.panel.absorbed import Absorbed, crossed, key_list
from jaxfcf.panel.arguments import Roles, one_role, role_list, some_roles
from jaxfcf.panel.dates.frequency import time_unit
from jaxfcf.panel.expressions import Variable, evaluate, require_condition
from jaxfcf.panel.groups import Groups, group_by
from jaxfcf.panel.layout import Layout
from jaxfcf.panel.names import listed, loose, quoted
from jaxfcf.panel.originals import Positions, positions, with_original_labels
from jaxfcf.panel.terms import Treatment
from jaxfcf.panel.transforms import Transform


@dataclass(frozen=True, eq=False)
class Panel:
    """Float64 arrays in which NaN is a missing cell. One series has N = 1.

    `units` are sorted. `dates` are the complete regular grid: integers (years, or a counter), a
    PeriodIndex (quarters, months) or a DatetimeIndex (weeks, days and finer). A unit or a date
    with no data keeps its place, so that position i always carries label i.
    """

    outcomes: dict[int, Float64[np.ndarray, "N T"]]  # by horizon h: the outcome h dates ahead
    treatments: tuple[Treatment, ...]
    controls: Float64[np.ndarray, "N T K"]  # no intercept; K may be 0
    instruments: Float64[np.ndarray, "N T S"] | None
    modifiers: tuple[Variable, ...]
    absorbed: tuple[Absorbed, ...]
    weights: Variable | None
    auxiliary: Float64[np.ndarray, "T L"]  # L is 0 where there are no controls and none were given
    auxiliary_groups: Int64[np.ndarray, " L"]  # the variable behind each series: 0, 1, ...
    auxiliary_variables: tuple[str, ...]  # their names; a wide table has none
    auxiliary_is_fred: bool
    units: pd.Index
    dates: pd.Index
    unit_name: str | None  # None for one series
    time_name: str
    outcome_name: str
    control_names: tuple[str, ...]
    control_categories: tuple[tuple[int, ...], ...]  # the positions of each one's dummies
    controls_from_treatment: tuple[str, ...]  # those that move with it at the same date
    instrument_names: tuple[str, ...]
    series_names: tuple[str, ...]
    dropped_series: dict[str, str]  # name -> reason
    notes: tuple[str, ...]  # what the user should know about how the data were read
    cautions: tuple[str, ...]  # reasons to doubt a number that was read
    outcome_lags: dict[int, int]  # the position of each control that is one, and its lag
    outcome_transform: Transform | None
    layout: Layout
    focus: int | None = None  # the position of the treatment that a question is about

    def about(self, position: int) -> "Panel":
        """The same panel, in which "the treatment" is the one at this position."""
        return replace(self, focus=position)

    def with_treatment(self, values: Float64[np.ndarray, "N T"]) -> "Panel":
        """The same panel, in which "the treatment" has these values."""
        return replace(self, treatments=(Treatment(Variable("d", values, frozenset())),), focus=0)

    @property
    def asking(self) -> dict[str, int]:
        """What names the treatment in a question to the arrays."""
        return {} if self.focus is None or len(self.treatments) == 1 else {"treatment": self.focus}

    @property
    def names_treatments(self) -> bool:
        """Whether an answer must say which treatment it is about."""
        several = len(self.treatments) > 1 or self.treatments[0].category is not None
        return several and self.focus is None

    @property
    def treatment(self) -> Float64[np.ndarray, "N T"]:
        """The doses of the treatment in focus, or else of the first."""
        return self.treatments[self.focus or 0].values

    @property
    def treatment_name(self) -> str:
        if self.focus is None:
            return ", ".join(dict.fromkeys(each.role for each in self.treatments))
        return self.treatments[self.focus].name

    @property
    def treatment_lags(self) -> dict[int, int]:
        return self.treatments[self.focus or 0].lags

    @property
    def controls_at_other_dates(self) -> list[int]:
        """Those made from the past or future of the outcome, or of a treatment asked about."""
        asked = (self.treatments[position] for position in self.treatment_positions())
        return sorted({control for each in asked for control in each.at_other_dates})

    @property
    def treatment_transform(self) -> Transform | None:
        return self.treatments[self.focus or 0].transform

    @property
    def doses(self) -> Float64[np.ndarray, "N T *M"]:
        """All treatments, with a last axis if there are several."""
        each = [treatment.values for treatment in self.treatments]
        return np.stack(each, axis=-1) if len(each) > 1 else each[0]

    @property
    def present(self) -> dict[str, Bool[np.ndarray, "N T"]]:
        """Where each variable but the outcome has a value, by name."""
        grids = {each.role: each.values for each in self.treatments}
        if self.instruments is not None:
            grids |= zip(self.instrument_names, np.moveaxis(self.instruments, 2, 0), strict=True)
        grids |= zip(self.control_names, np.moveaxis(self.controls, 2, 0), strict=True)
        grids |= {each.name: each.values for each in (*self.modifiers, self.weights) if each}
        keys = {key.name: key.codes >= 0 for key in self.absorbed if key.codes is not None}
        return keys | {name: ~np.isnan(values) for name, values in grids.items()}

    def treatment_positions(self, names: Any = None) -> list[int]:
        """The treatments that these names mean, in their order. A category means all its levels."""
        if names is None:
            return list(range(len(self.treatments))) if self.focus is None else [self.focus]
        found: dict[int, None] = {}
        for name in some_roles(names, "treatment"):
            for form in (str, loose):
                own = [
                    position
                    for position, each in enumerate(self.treatments)
                    if form(name) in map(form, (each.name, each.role, f"C({each.role})"))
                ]
                if own:
                    break
            else:
                known = listed([each.name for each in self.treatments])
                raise InputError(f"There is no treatment {quoted(name)}. This fit has {known}.")
            found |= dict.fromkeys(own)
        return list(found)

    @property
    def time_unit(self) -> str:
        """What lags and horizons count, such as "months"."""
        return time_unit(self.dates)

    def evaluate(self, role: str) -> Float64[np.ndarray, "N T"]:
        """One more role of the same table. `d` is the treatment, unless a column is named so."""
        with self._telling_cautions():
            return evaluate(role, self.layout, self._known).values

    def mask(self, where: str) -> Bool[np.ndarray, "N T"]:
        """The cells at which a condition holds. It does not hold where it is missing."""
        values = self.evaluate(one_role(where, "where"))
        return require_condition(values, f"The condition {quoted(where)}") == 1

    def groups(self, by: Roles, argument: str = "by") -> Groups:
        """The groups that one role or several make. Messages call them `argument`."""
        if not (roles := role_list(by, argument)):
            raise InputError(f"{argument} is empty. Name at least one column.")
        axes = {"unit": self.unit_name, "time": self.time_name}
        roles = [r if r in self.layout.table.names else axes.get(r) or r for r in roles]
        with self._telling_cautions():
            return group_by(roles, self.layout, self._known)

    def keys(self, given: Any, argument: str) -> list[Groups]:
        """The groups of each key. A tuple within the list, or "a#b", crosses its roles."""
        keys = key_list(given, argument) or [[]]
        return [self.groups(crossed(key, self.layout), argument) for key in keys]

    def unit_positions(self, labels: pd.Index) -> Positions:
        """Where these are among the units, be they the panel's labels or the table's own."""
        if self.unit_name is None:
            return self.units.get_indexer(labels)
        return positions(labels, self.units, self.layout)

    def date_positions(self, labels: pd.Index) -> Positions:
        """Where these are among the dates, be they the panel's labels or the table's own."""
        return positions(labels, self.dates, self.layout)

    def with_original_labels(
        self, frame: pd.DataFrame, columns: Mapping[str, str | None]
    ) -> pd.DataFrame:
        """The frame with the table's own labels, so that it merges back onto the table.

        `columns` gives the table's column behind each column of labels. A label that the table
        spells in several ways gets a row for each, and one that it lacks gets none.
        """
        return with_original_labels(frame, columns, self.layout)

    @property
    def _known(self) -> dict[str, Float64[np.ndarray, "N T"]]:
        """Among several treatments, `d` would mean the first in silence."""
        return {} if self.names_treatments else {"d": self.treatment}

    @contextlib.contextmanager
    def _telling_cautions(self) -> Iterator[None]:
        """Reading one more column may raise a doubt that the fit's warning did not have."""
        cautions = self.layout.table.cautions
        before = len(cautions)
        yield
        for caution in set(cautions[before:]) - set(self.cautions):
            warn(caution)
        del cautions[before:]
