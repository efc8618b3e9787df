"""Which average a question asks for: from columns and conditions to the arrays of a fit."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias, TypedDict

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxfcf.arrays import Fit
from jaxfcf.core import CONTRASTS, AbstractVariance, Clustered
from jaxfcf.core.validation import require_choice, require_flag, require_level
from jaxfcf.errors import InputError
from jaxfcf.panel import Groups, Keys, Panel, listed, quoted
from jaxfcf.report import inputs, tidy
from jaxfcf.report.support import DoseRanges, Support

By: TypeAlias = str | Sequence[str] | None
Mask = Bool[np.ndarray, "N T"]

MOST_GROUPS = 5000  # each takes a pass over the panel
TESTS = ("equal", "zero")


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
    cluster: Keys
    contrast: Literal["reference", "pairwise", "equal", "zero"] | None
    treatment: str | Sequence[str] | None
    cumulative: bool | Literal["level"]
    labels: Literal["panel", "original"]


class Averaging:
    """`by` and the options, checked and laid on the panel.

    Attributes:
        axis: "unit" or "time" if the averages are those, and otherwise None.
        keys: The labels of each average, a row for each.
        rows: The average that each cell is in, or a negative number.
        by: What the array level takes as `by`.
        treatments: The positions of those that are asked about.
    """

    def __init__(self, panel: Panel, by: By, options: Mapping[str, Any]) -> None:
        for name in options:
            require_choice("An option", name, Options.__annotations__)
        self.panel, self._others = panel, dict(options)
        take = self._others.pop
        self.level, self.band = take("level"), take("band", False)
        self.contrast, self.cumulative = take("contrast", None), take("cumulative", False)
        self.labels, self._weights = take("labels", "panel"), take("unit_weights", None)
        self.where, self.variance = _mask(panel, take("where", None)), options["variance"]
        self._clusters = _cluster_keys(panel, take("cluster", None), self.variance)
        self.treatments = panel.treatment_positions(take("treatment", None))
        require_level(self.level)
        require_flag("band", self.band)
        require_choice("contrast", self.contrast, (None, *CONTRASTS, "zero"))
        require_choice("labels", self.labels, ("panel", "original"))
        if self.contrast and by is None and len(self.treatments) == 1:
            raise InputError("A contrast compares groups. Give by (--by) with it.")

        self.axis = _axis(panel, by)
        self.by: Any = self.axis
        self.keys, self.rows = tidy.ONE_ROW, np.zeros((1, 1), int)
        self._columns = {tidy.column_name(n): n for n in (panel.unit_name, panel.time_name) if n}
        if self.axis:
            self.keys = tidy.labels(panel, self.axis)
            self.rows = np.expand_dims(np.arange(len(self.keys)), int(self.axis == "unit"))  # type: ignore[assignment]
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

    @property
    def choices(self) -> list[str]:
        """The options in use that weigh some units more than others."""
        given = {"unit_weights": self._weights is not None, "trim": self._others.get("trim")}
        return [name for name, is_given in given.items() if is_given]

    def about(self, position: int) -> "Averaging":
        """The same averages, of one treatment."""
        own = copy.copy(self)
        own.panel, own.treatments = self.panel.about(position), [position]
        return own

    def options(self, fit: Fit) -> dict[str, Any]:
        """The keywords of a question to this fit. Only units that count need a weight."""
        options, observed = self._others | self.panel.asking, np.asarray(fit.observed)
        if self.where is not None:
            options["where"] = self.where
        counts = (observed & options.get("where", True) & (self.rows >= 0)).any(axis=1)
        counts = counts if counts.any() else observed.any(axis=1)
        if self._weights is not None:
            cells = observed & counts[:, None]
            options["unit_weights"] = inputs.unit_weights(self._weights, self.panel, cells)
            counts &= options["unit_weights"] > 0
        if self._clusters:
            keys = tuple(self._cluster_codes(key, fit, counts) for key in self._clusters)
            options["cluster"] = keys if len(keys) > 1 or np.ndim(keys[0]) != 1 else keys[0]
        return options

    def counted(self, fit: Fit) -> Int[np.ndarray, "N T"]:
        """`rows`, but negative at the cells that do not count in this fit."""
        options, counted = self.options(fit), np.asarray(fit.observed)
        if "unit_weights" in options:
            counted = counted & (options["unit_weights"] > 0)[:, None]
        return np.where(counted & options.get("where", True), self.rows, -1)

    def cluster_counts(self, fit: Fit) -> Int[np.ndarray, " averages"] | None:
        """How many clusters each average's error comes from, by the key that has the fewest."""
        if not self._clusters:
            return None
        rows, counts = self.counted(fit), []
        if fit.model.common_slopes:  # every unit's error is in every average
            rows = np.where(np.asarray(fit.observed), 0, -1)
        for key in self._clusters:
            cells = (rows >= 0) & (key.codes >= 0)
            pairs = np.unique(rows[cells].astype(np.int64) * len(key) + key.codes[cells])
            counts.append(np.bincount(pairs // len(key), minlength=rows.max() + 1))
        return np.asarray(np.min(counts, axis=0))

    def cluster_sums(self, cells: Float[np.ndarray, "N T"]) -> Float[np.ndarray, " clusters"]:
        """The sum in each cluster of the first key. With none, the clusters are the units."""
        if not self._clusters:
            return cells.sum(axis=1)
        codes = self._clusters[0].codes
        return np.bincount(codes[codes >= 0], cells[codes >= 0])

    def support(self, fit: Fit, treatment: int | None = None) -> Support:
        panel = self.panel if treatment is None else self.panel.about(treatment)
        ranges = DoseRanges(panel.treatment, np.asarray(fit.observed))
        return Support(ranges, self.counted(fit), len(self.keys), self.axis == "time")

    def relabelled(self, frame: pd.DataFrame) -> pd.DataFrame:
        if self.labels == "panel":
            return frame
        return self.panel.with_original_labels(frame, self._columns)

    def _cluster_codes(self, key: Groups, fit: Fit, counts: Bool[np.ndarray, " N"]) -> Any:
        if list(key.labels) == [self.panel.time_name]:
            return "time"
        observed = np.asarray(fit.observed)
        codes = key.of_units[:, None] if key.kind == "unit" else key.codes
        missing = (observed & (codes < 0)).any(axis=1)
        if (missing & counts).any():
            raise InputError(
                f"The cluster is missing for {listed(self.panel.units[missing & counts], 5)}. Give "
                "every unit one, or leave those out of the average with where (--where)."
            )
        # A unit outside the average still has errors in what units share. It clusters alone.
        is_shared = fit.model.common_slopes or bool(self.panel.absorbed)
        spare = np.where(missing & is_shared, len(key) + np.cumsum(missing) - 1, 0)
        codes = np.where(codes < 0, spare[:, None], codes)
        return codes[:, 0] if key.kind == "unit" else codes


def _cluster_keys(panel: Panel, cluster: Any, variance: AbstractVariance) -> list[Groups]:
    if cluster is None:
        return []
    keys = panel.keys(cluster, "cluster")
    names = [", ".join(map(str, key.labels)) for key in keys]
    clustered = "variance=Clustered() (--variance clustered)"
    if len(keys) > 2:
        raise InputError(f"cluster (--cluster) takes one or two columns, not {listed(names)}.")
    if isinstance(variance, Clustered):
        return keys
    if len(keys) == 2:
        raise InputError(
            f"Two-way clustering, by {listed(names)}, needs {clustered}. Or give one column. For a "
            f"cluster of each combination, write {'#'.join(names)!r}."
        )
    if keys[0].kind != "unit":
        raise InputError(
            f"cluster (--cluster) must group whole units, but {quoted(names[0])} changes within a "
            "unit. EWC allows for shocks that units share at a date without it. Other clusters "
            f"need {clustered}."
        )
    return keys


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
