"""What a result was fitted to, for those who fit it again."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxfcf.arrays import Estimator, Fit
from jaxfcf.core import Sample
from jaxfcf.panel import Absorbed, Panel


class Setup(NamedTuple):
    """A fit, with what it was made from."""

    sample: Sample
    estimator: Estimator
    fit: Fit


def main_horizon(horizons: Iterable[int]) -> int:
    """The first horizon that is not a placebo, or else the first."""
    return min(horizons, key=lambda horizon: horizon < 0)


def samples_of(panel: Panel, intercept: bool) -> dict[int, Sample]:
    """The arrays for each horizon. The intercept is the first control."""
    controls = panel.controls
    if intercept:
        controls = np.concatenate([np.ones((*controls.shape[:2], 1)), controls], axis=2)
    shared: tuple[Any, ...] = (panel.doses, panel.auxiliary, controls, panel.instruments)
    parts: dict[str, Any] = {}
    if panel.modifiers:
        parts["modifiers"] = np.stack([each.values for each in panel.modifiers], axis=-1)
    if panel.absorbed:
        parts["absorb"] = [_for_arrays(key) for key in panel.absorbed]
    if panel.weights is not None:
        parts["weights"] = panel.weights.values
    return {h: Sample(y, *shared, **parts) for h, y in panel.outcomes.items()}  # type: ignore[arg-type]


def _for_arrays(key: Absorbed) -> str | np.ndarray:
    if key.codes is None:
        return key.name
    return "time" if key.is_date else key.codes
