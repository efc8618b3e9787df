"""The factors and their loadings, with labels."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxfcf.arrays import Fit
from jaxfcf.panel import Panel, date_label


def factor_frame(panel: Panel, fit: Fit) -> pd.DataFrame:
    """A row for each date, and the columns factor_1, …, then extra_1, …. A constant is left out."""
    values = np.asarray(fit.factors.values)[:, _columns(fit)]
    values = np.where(np.asarray(fit.factors.available)[:, None], values, np.nan)
    extras = _extra_factors(fit)
    names = _factor_names(panel, fit) + [f"extra_{k + 1}" for k in range(extras.shape[1])]
    return pd.DataFrame(np.hstack([values, extras]), panel.dates.rename(panel.time_name), names)


def loading_frame(panel: Panel, fit: Fit) -> pd.DataFrame:
    """A row for each series that the factors come from, and a column for each factor.

    `explained` is the share of the series' sum of squares, as it was decomposed, that they fit.
    """
    data, loadings = np.asarray(fit.factors.data), np.asarray(fit.factors.loadings)
    residuals = data - np.asarray(fit.factors.values) @ loadings.T
    total, left = (np.nansum(each**2, axis=0) for each in (data, residuals))
    total = np.where(total > 0, total, np.nan)
    rows = pd.Index(_series_names(panel, data), name="series")
    loadings = np.where(np.isnan(total)[:, None], np.nan, loadings[:, _columns(fit)])
    frame = pd.DataFrame(loadings, rows, _factor_names(panel, fit))
    return frame.assign(explained=1 - left / total)


def _columns(fit: Fit) -> slice:
    first = int(fit.factors.constant)
    return slice(first, first + int(fit.rank))


def _factor_names(panel: Panel, fit: Fit) -> list[str]:
    """Observed factors keep their own names."""
    if not fit.factors.data.shape[1] and len(panel.series_names) == int(fit.rank):
        return list(panel.series_names)
    return [f"factor_{k + 1}" for k in range(int(fit.rank))]


def _extra_factors(fit: Fit) -> Float[np.ndarray, "periods extras"]:
    """Those that any unit uses, with NaN at a date where none does."""
    model = fit.model
    values = np.asarray(model.factors.values)[:, :0]
    if model.extras is not None:
        values = np.asarray(model.extras)[:, : np.max(np.asarray(model.extras_used))]
    return np.where(np.asarray(model.observed).any(axis=0)[:, None], values, np.nan)


def _series_names(panel: Panel, data: Float[np.ndarray, "periods series"]) -> list[str]:
    """The auxiliary series' names, or each unit's dose or instrument if those stood in for them."""
    if not data.shape[1]:
        return []
    if _are_rescaled(data, panel.auxiliary):
        return list(panel.series_names)
    variables = panel.instrument_names or [each.name for each in panel.treatments]
    return [f"{name}[{date_label(unit)}]" for unit in panel.units for name in variables]


def _are_rescaled(data: np.ndarray, series: np.ndarray) -> bool:
    if data.shape != series.shape:
        return False
    correlations = pd.DataFrame(data).corrwith(pd.DataFrame(series)).dropna()
    return bool((correlations > 1 - 1e-6).all())
