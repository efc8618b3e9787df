"""Which average a question asks for: from columns and conditions to the arrays of a fit."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypedDict

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxfcf.arrays import Fit
from jaxfcf.core import CONTRASTS, AbstractVariance
from jaxfcf.core.validation import require_choice, require_flag, require_level
from jaxfcf.errors import InputError
from jaxfcf.panel import Panel, listed, quoted
from jaxfcf.report import inputs, tidy
from jaxfcf.report.support import DoseRanges, Support

By: TypeAlias = str | Sequence[str] | None
Mask = Bool[np.ndarray, "N T"]

MOST_GROUPS = 5000  # each takes a pass over the panel


class Options(TypedDict, total=False):
    """The options that every target takes. `Result` documents them."""

    variance: AbstractVariance
    level: float
    band: bool
    scope: Literal["population", "units", "sample"]
    unit_weights: str | Mapping[Any, float] | pd.Series | None
    trim: float
    pooled: bool
    where: str | Mask | None
    cluster: str | Sequence[str] | None
    contrast: Literal["reference", "pairwise", "equal"] | None
    cumulative: bool | Literal["level"]
    labels: Literal["panel", "original"]


class Averaging:
    """`by` and the options, checked and laid on the panel.

    Attributes:
        axis: "unit" or "time" if the averages are those, and otherwise None.
        keys: The labels of each average, a row for each.
        rows: The average that each cell is in, or a negative number.
        by: What the array level takes as `by`.
    """

    def __init__(self, panel: Panel, by: By, options: Mapping[str, Any]) -> None:
        for name in options:
            require_choice("An option", name, Options.__annotations__)
        self.panel, self._others = panel, dict(options)
        take = self._others.pop
        self.level, self.band = take("level"), take("band", False)
        self.contrast, self.cumulative = take("contrast", None), take("cumulative", False)
        self.labels, self._weights = take("labels", "panel"), take("unit_weights", None)
        self.where, self._cluster = _mask(panel, take("where", None)), take("cluster", None)
        require_level(self.level)
        require_flag("band", self.band)
        require_choice("contrast", self.contrast, (None, *CONTRASTS))
        require_choice("labels", self.labels, ("panel", "original"))
        if self.contrast and by is None:
            raise InputError("A contrast compares groups. Give by (--by) with it.")

        self.axis = _axis(panel, by)
        self.by: Any = self.axis
        self.keys, self.rows = tidy.ONE_ROW, np.zeros((1, 1), int)
        self._columns = {tidy.column_name(n): n for n in (panel.unit_name, panel.time_name) if n}
        if self.axis:
            self.keys = tidy.labels(panel, self.axis)
            self.rows = np.expand_dims(np.arange(len(self.keys)), int(self.axis == "unit"))
        elif by is not None:
            self._group(by)

    def _group(self, by: str | Sequence[str]) -> None:
        groups = self.panel.groups(by)
        if len(groups) > MOST_GROUPS:
            raise InputError(
                f"by (--by) makes {len(groups):,} groups, and the most is {MOST_GROUPS:,}. Group "
                'by a column of categories, or by a condition such as "income > 1000".'
            )
        self.keys = groups.labels.rename(columns=tidy.column_name)
        self._columns |= dict(zip(self.keys, groups.labels, strict=True))
        self.by = self.rows = _narrowed(groups.codes)

    @property
    def grouped(self) -> bool:
        return self.axis is None and self.by is not None

    def options(self, fit: Fit) -> dict[str, Any]:
        """The keywords of a question to this fit."""
        options, observed = dict(self._others), np.asarray(fit.observed)
        if self.where is not None:
            options["where"] = self.where
        if self._weights is not None:
            options["unit_weights"] = inputs.unit_weights(self._weights, self.panel, observed)
        if self._cluster is not None:
            options["cluster"] = self._clusters(np.asarray(observed.any(axis=1)))
        return options

    def counted(self, fit: Fit) -> Int[np.ndarray, "N T"]:
        """`rows`, but negative at the cells that do not count in this fit."""
        options, counted = self.options(fit), np.asarray(fit.observed)
        if "unit_weights" in options:
            counted = counted & (options["unit_weights"] > 0)[:, None]
        return np.where(counted & options.get("where", True), self.rows, -1)

    def support(self, fit: Fit) -> Support:
        ranges = DoseRanges(self.panel.treatment, np.asarray(fit.observed))
        return Support(ranges, self.counted(fit), len(self.keys), self.axis == "time")

    def relabelled(self, frame: pd.DataFrame) -> pd.DataFrame:
        if self.labels == "panel":
            return frame
        return self.panel.with_original_labels(frame, self._columns)

    def _clusters(self, used: Bool[np.ndarray, " N"]) -> Int[np.ndarray, " N"]:
        groups = self.panel.groups(self._cluster, "cluster")
        if groups.kind != "unit":
            raise InputError(
                f"cluster (--cluster) must group whole units, but {quoted(self._cluster)} changes "
                "within a unit. Shocks that units share at a date are allowed for without it."
            )
        if (missing := used & (groups.of_units < 0)).any():
            raise InputError(
                f"The cluster is missing for {listed(self.panel.units[missing], 5)}. Give every "
                "unit one."
            )
        return np.maximum(groups.of_units, 0)


def _axis(panel: Panel, by: By) -> str | None:
    """The axis, "unit" or "time", if `by` names it or its column, and nothing else."""
    if isinstance(by, list | tuple) and len(by) == 1:
        by = by[0]
    if not isinstance(by, str):
        return None
    return {panel.unit_name: "unit", panel.time_name: "time", "unit": "unit", "time": "time"}.get(
        by
    )


def _mask(panel: Panel, where: Any) -> Mask | None:
    if where is None:
        return None
    if not isinstance(where, np.ndarray):
        return _narrowed(panel.mask(where))
    if where.dtype != bool or where.shape != panel.treatment.shape:
        raise InputError(
            'where must be a condition such as "year >= 1990", or an array of True and False '
            f"with a row for each unit and a column for each date, {panel.treatment.shape}."
        )
    return _narrowed(where)


def _narrowed(cells: np.ndarray) -> np.ndarray:
    """One column, if no unit's value changes. That spares the work of picking dates."""
    return cells[:, :1] if (cells == cells[:, :1]).all() else cells
