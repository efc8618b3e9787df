"""The units, dates and series that a fit leaves out, by label and with the reason."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxfcf.arrays import Fit
from jaxfcf.core import Status, explained
from jaxfcf.panel import Panel, date_label, has_lag, has_lead, listed, quoted, unpublished_dates

# Lags and horizons always cost dates at the ends, so these reasons call for no warning.
BEFORE_LAGS = "the lags reach before the first observation"
PAST_HORIZON = "the horizon reaches past the last date"
BEFORE_HORIZON = "the horizon reaches before the first date"
PAST_LEADS = "the leads reach past the last observation"
EXPECTED = (BEFORE_LAGS, PAST_HORIZON, BEFORE_HORIZON, PAST_LEADS)

Present = dict[str, Bool[np.ndarray, "N T"]]


class Omission(NamedTuple):
    kind: str  # "unit", "date" or "series"
    label: Any
    reason: str


def left_out(panel: Panel, horizon: int, fit: Fit) -> list[Omission]:
    series = [Omission("series", name, reason) for name, reason in panel.dropped_series.items()]
    return units_left_out(panel, horizon, fit) + _dates_left_out(panel, horizon, fit) + series


def units_left_out(panel: Panel, horizon: int, fit: Fit) -> list[Omission]:
    status, present = np.asarray(fit.status), _present(panel, horizon)
    omissions = []
    for row in np.flatnonzero(status != Status.OK):
        reason = explained(status[row]).for_tables()
        if empty := [name for name, cells in present.items() if not cells[row].any()]:
            reason += f" ({quoted(empty[0])} is always missing)"
        omissions.append(Omission("unit", panel.units[row], reason))
    return omissions


def describe_omissions(omissions: Iterable[Omission], panel: Panel) -> Iterator[str]:
    """A sentence for each kind and reason."""
    groups: dict[tuple[str, str], list[str]] = {}
    for omission in omissions:
        groups.setdefault((omission.kind, omission.reason), []).append(date_label(omission.label))
    totals = {
        "unit": f"{len(panel.units):,} units",
        "date": f"{len(panel.dates):,} dates",
        "series": f"{len(panel.series_names) + len(panel.dropped_series):,} auxiliary series",
    }
    for (kind, reason), labels in groups.items():
        yield f"Left out {len(labels):,} of {totals[kind]}, {listed(labels)}: {reason}."


def _dates_left_out(panel: Panel, horizon: int, fit: Fit) -> list[Omission]:
    used, available = np.asarray(fit.observed).sum(axis=0) > 0, np.asarray(fit.factors.available)
    present: dict[str, Any] = {
        name: cells.any(axis=0) for name, cells in _present(panel, horizon).items()
    }
    first = int(used.argmax())
    unpublished = functools.cache(lambda role: unpublished_dates(role, panel.layout))
    outcome = next(iter(present))

    def cause_in_lagged(names: list[str], column: int) -> str:
        """diff(y) is also missing where y itself is."""
        for name in names:
            role, date = (
                (panel.outcome_name, column + horizon) if name == outcome else (name, column)
            )
            for source, lacks in unpublished(role).items():
                if lacks[date]:
                    return f"{quoted(source)} is missing" + " at the horizon" * (date != column)
        return "a lag is missing"

    omissions = []
    for column in np.flatnonzero(~used).tolist():
        empty = [name for name, dates in present.items() if not dates[column]]
        if column >= len(panel.dates) - horizon:
            reason = PAST_HORIZON
        elif column < -horizon:
            reason = BEFORE_HORIZON
        elif empty and all(map(has_lead, empty)) and not used[column:].any():
            reason = PAST_LEADS
        elif empty and all(map(has_lag, empty)):
            reason = BEFORE_LAGS if column < first else cause_in_lagged(empty, column)
        elif empty:
            reason = f"{quoted(empty[0])} is missing"
        elif not available[column]:
            reason = "too many auxiliary series are missing"
        else:
            reason = "no usable unit has every variable observed"
        omissions.append(Omission("date", panel.dates[column], reason))
    return omissions


def _present(panel: Panel, horizon: int) -> Present:
    outcome = panel.outcome_name + (
        f", {abs(horizon)} {'ahead' if horizon > 0 else 'back'}" if horizon else ""
    )
    return {outcome: ~np.isnan(panel.outcomes[horizon])} | panel.present
