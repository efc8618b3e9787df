"""The spread of the units' true effects, and their shrunk estimates, as frames."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxfcf.arrays import Fit
from jaxfcf.arrays.spread import shrunk, spread, unit_effects
from jaxfcf.errors import InputError
from jaxfcf.report import responses, tidy
from jaxfcf.report.asking import asking_arrays
from jaxfcf.report.averaging import Averaging


def spread_table(averaging: Averaging, fits: Mapping[int, Fit], by_horizon: bool) -> pd.DataFrame:
    """A row for each horizon."""

    def rows(effects: Any, clusters: Any) -> pd.DataFrame:
        names = ("estimate", "conf_low", "conf_high", "raw", "noise")
        columns = dict(zip(names, spread(effects, float(averaging.level), clusters), strict=True))
        units = np.sum(~np.isnan(np.asarray(effects.value)))
        return tidy.with_columns(tidy.ONE_ROW, columns | {"units": units})

    return _table(rows, averaging, fits, by_horizon)


def shrunk_table(averaging: Averaging, fits: Mapping[int, Fit], by_horizon: bool) -> pd.DataFrame:
    """A row for each horizon and unit. No unit is tested, so `df` and `p_value` are empty."""
    if averaging.axis != "unit":
        raise InputError('shrink=True is for the effects by unit. Ask ame("unit", shrink=True).')

    def rows(effects: Any, clusters: Any) -> pd.DataFrame:
        value, error, low, high, own = shrunk(effects, float(averaging.level), clusters)
        empty = np.full(len(averaging.keys), np.nan)
        columns = dict(zip(tidy.COLUMNS, (value, error, empty, empty, low, high), strict=True))
        return tidy.with_columns(averaging.keys, columns | {"own_weight": own})

    return averaging.relabelled(_table(rows, averaging, fits, by_horizon))


def _table(
    rows: Callable[[Any, Any], pd.DataFrame],
    averaging: Averaging,
    fits: Mapping[int, Fit],
    by_horizon: bool,
) -> pd.DataFrame:
    if averaging.band or averaging.contrast:
        raise InputError("The spread and the shrunk effects take no band and no contrast.")
    if times := responses.times_summed(averaging.panel, averaging.cumulative):
        fits = {horizon: fits[horizon] for horizon in responses.summed_horizons(fits)}
    options = {horizon: averaging.options(fit) for horizon, fit in fits.items()}
    if any("unit_weights" in each or each.get("trim") for each in options.values()):
        raise InputError(
            "The spread and the shrunk effects are for the units as they are. Drop unit_weights "
            "and trim, and pick units with where."
        )
    clusters = {horizon: each.pop("cluster", None) for horizon, each in options.items()}
    if any(isinstance(each, tuple) for each in clusters.values()):
        raise InputError("The spread and the shrunk effects take one cluster of whole units.")
    with asking_arrays():
        effects: Mapping[int, Any] = {h: unit_effects(fit, **options[h]) for h, fit in fits.items()}
        effects = responses.cumulated(effects, times) if times else effects
        frames = {horizon: rows(each, clusters[horizon]) for horizon, each in effects.items()}
    return tidy.stacked(frames, by_horizon)
