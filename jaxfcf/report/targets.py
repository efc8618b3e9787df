"""What each question of a result averages."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike, Bool, Float64

from jaxfcf.arrays import Fit
from jaxfcf.errors import InputError
from jaxfcf.panel import Panel, listed, quoted
from jaxfcf.report import inputs, tidy
from jaxfcf.report.asking import Target

GRID_POINTS = 41

MARGINAL = Target(lambda fit, by, core: fit.ame(by, **core))

Grid = Float64[np.ndarray, " G"]


def curve(
    panel: Panel, fit: Fit, grid: ArrayLike | None, derivative: int, controls: bool, local: bool
) -> Target:
    require_dose(panel, "curve")
    doses = _grid(grid, panel.treatment[np.asarray(fit.observed)])
    return Target(
        lambda fit, by, core: fit.curve(
            doses, by, derivative, controls=controls, local=local, **core
        ),
        lambda averaging, fit: averaging.support(fit).of_grid(doses, local),
        doses,
        "no unit's range of doses holds it" if local else Target.empty,
    )


def integral(
    panel: Panel, grid: ArrayLike, weights: ArrayLike, derivative: int, controls: bool
) -> Target:
    require_dose(panel, "integral")
    doses = np.atleast_1d(inputs.numbers("grid", grid))
    masses = np.atleast_1d(inputs.numbers("weights", weights))
    return Target(
        lambda fit, by, core: fit.integral(
            doses, masses, by, derivative, controls=controls, **core
        ),
        lambda averaging, fit: averaging.support(fit).of_mixture(doses[masses != 0]),
    )


def along_modifier(panel: Panel, fit: Fit, grid: ArrayLike | None, modifier: str | None) -> Target:
    position = modifier_position(panel, modifier)
    variable = panel.modifiers[position]
    seen = variable.values[np.asarray(fit.observed)]
    is_binary = grid is None and len(distinct := np.unique(seen)) <= 2
    values = distinct if is_binary else _grid(grid, seen)
    outside = (values < seen.min()) | (values > seen.max())
    return Target(
        lambda fit, by, core: fit.effect_curve(values, by=by, modifier=position, **core),
        lambda averaging, _: {"extrapolation": np.tile(outside, len(averaging.keys))},
        values,
        along=tidy.column_name(variable.name),
    )


def modifier_position(panel: Panel, modifier: str | None) -> int:
    names = [each.name for each in panel.modifiers]
    if not names:
        raise InputError("This fit has no modifier. Estimate it with modifiers=[...] (--modifier).")
    if modifier is None and len(names) == 1:
        return 0
    if modifier not in names:
        raise InputError(f"modifier must be one of {listed(names)}, not {quoted(modifier)}.")
    return names.index(modifier)


def coefficient(panel: Panel, control: int, intercept: bool) -> Target:
    def ask(fit: Any, by: Any, core: dict[str, Any]) -> Any:
        where = core.get("where", True) & _with_reference(panel, control, fit)
        core = core if np.all(where) else core | {"where": where}
        return fit.coefficient(control + intercept, by, **core)

    name = quoted(panel.control_names[control])
    why = f"{name} repeats other regressors there, or no cell in use can measure it"
    return Target(ask, empty=why)


def _with_reference(panel: Panel, control: int, fit: Fit) -> Bool[np.ndarray, "N 1"] | bool:
    """The units in which a dummy measures its level against the reference, and not another."""
    dummies = next((each for each in panel.control_categories if control in each), None)
    if dummies is None or fit.model.common_slopes:
        return True
    observed = np.asarray(fit.observed)
    at_reference = observed & ~panel.controls[..., dummies].any(axis=2)
    return (at_reference.any(axis=1) | ~observed.any(axis=1))[:, None]


def of_controls(panel: Panel, rows: Callable[[int], pd.DataFrame]) -> pd.DataFrame:
    if not panel.control_names:
        raise InputError("This fit has no controls, so it has no coefficients to report.")
    frames = [rows(position) for position in range(len(panel.control_names))]
    for name, frame in zip(panel.control_names, frames, strict=True):
        frame.insert(0, "variable" if "control" in frame else "control", name)
    return pd.concat(frames, ignore_index=True)


def require_dose(panel: Panel, question: str) -> None:
    if (category := panel.treatments[panel.focus or 0].category) is not None:
        raise InputError(
            f"{quoted(category.name)} is categorical, so it has no {question}. Its effect at each "
            'level is in ame(), and in plot("event").'
        )


def _grid(given: ArrayLike | None, seen: Float64[np.ndarray, " cells"]) -> Grid:
    """By default, the middle 90% of the values seen."""
    if given is not None:
        return np.atleast_1d(inputs.numbers("grid", given))
    low, high = np.quantile(seen, [0.05, 0.95])
    return np.linspace(*((low, high) if low < high else (seen.min(), seen.max())), GRID_POINTS)
