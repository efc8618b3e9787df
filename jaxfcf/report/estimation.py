"""The estimator on a table."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from jaxfcf.arrays import Estimator, Fit, extract, fit_sample
from jaxfcf.checks import require_usable
from jaxfcf.core import (
    EWC,
    PCA,
    AbstractFactorSource,
    AbstractSelection,
    AbstractVariance,
    Polynomial,
    Sample,
    Slopes,
    Status,
)
from jaxfcf.core.augment import Augment
from jaxfcf.core.validation import require_flag, require_instance, require_level
from jaxfcf.errors import InputError
from jaxfcf.notices import warn
from jaxfcf.panel import Keys, Lags, Panel, ReadOptions, Roles, build_panel, listed
from jaxfcf.report.calls import array_level
from jaxfcf.report.cautions import NO_SLOPES_LEFT, has_no_slopes_left
from jaxfcf.report.identification import require_unexplained
from jaxfcf.report.method import Bases, Method, prepared
from jaxfcf.report.omissions import describe_omissions, units_left_out
from jaxfcf.report.result import Result
from jaxfcf.report.robustness import Checks


def estimate(
    data: Any,
    *,
    outcome: str,
    treatment: str | Sequence[str],
    unit: str | None = None,
    time: str | Sequence[str] | None = None,
    controls: Roles = (),
    auxiliary: Any = None,
    instrument: Roles = None,
    intercept: bool = True,
    lags: Lags = None,
    horizons: int | Sequence[int] | None = None,
    basis: Bases = Polynomial(1),
    factors: AbstractFactorSource | None = None,
    variance: AbstractVariance = EWC(),
    selection: AbstractSelection | None = None,
    correction: Literal["jackknife", "halves"] | None = None,
    level: float = 0.95,
    read: ReadOptions = ReadOptions(),
    augment: Augment = None,
    slopes: Slopes = "unit",
    modifiers: Roles = (),
    absorb: Keys = (),
    weights: str | None = None,
    robustness: bool = True,
) -> Result:
    """Estimate the effect of a treatment from a long table.

    A role (the outcome, the treatment, a control) is a column's name or an arithmetic expression
    of columns. Whatever was left out, and any reason for doubt, comes in one `JaxfcfWarning`.

    Args:
        data: A pandas, Polars or Arrow table, or a file's path.
        outcome: The role whose response is wanted.
        treatment: The role whose effect is wanted, or a list of them. "C(x)" gives an effect for
            each level of x against the lowest, as in an event study, and "C(x, -1)" against -1.
        unit: The column that names units, or None for one series.
        time: The column of dates, or a list such as ["year", "month"]. FRED data and a frame
            indexed by date need none.
        controls: Roles that enter each unit's regression.
        auxiliary: What the factors are estimated from: roles, each of which gives one series per
            unit, or a wide table by date or its path. By default the controls, or for FRED data
            all its other series.
        instrument: One role, or several for two-stage least squares.
        intercept: Give each unit an intercept.
        lags: For each role, n for the lags 1 to n, or a list of lags. They become controls.
        horizons: Fit the outcome this many dates ahead, once for each number.
        basis: The functions of the dose. "auto" chooses a polynomial's degree from the data.
            Several treatments may have one each, in a list or in a dict by name.
        factors: By default `PCA()`, or for FRED data `PCA(standardize=True)`.
            `PCA(0, constant=True)` with `augment=False` fits no factors.
        variance: The result's default variance.
        selection: `Lasso()` chooses each unit's controls.
        correction: "jackknife" removes the bias that comes from estimating the factors.
            "halves", the half-panel jackknife, removes that from having few dates.
        level: The result's default confidence level.
        read: How to read a file, and the range of dates to keep.
        augment: True gives the augmented estimator, which is the one for applied work. None gives
            the paper's, and warns if the augmented one disagrees. False skips that check. With no
            controls and no auxiliary series only the augmented one applies, and None gives it.
            `DoseFactors(rank)` sets its number of extra factors, and `ResidualFactors(rank)` takes
            them from the residuals, which suits feedback and doses that switch on.
        slopes: "common" gives all units the same coefficients of the treatment and the controls,
            which suits short panels. Each keeps its own intercept and loadings.
        modifiers: Roles that the effect may move with. They also enter the outcome's level.
        absorb: Effects to take out, beside the units' own: a column such as the date, a tuple of
            columns to cross, or "trend(k)" for each unit's own trend of degree k.
        weights: A role that weighs each cell in the regression.
        robustness: Compare the fit with its neighbours, and warn if one of them moves the estimate.
            `augment=False` skips that too.

    Raises:
        InputError: With the cause and the remedy, for any input that cannot be used.

    Examples:
        >>> roles = {"outcome": "y", "treatment": "d", "unit": "id", "time": "year"}
        >>> result = fcf.estimate(table, **roles, controls=["c", "e"], augment=True)
        >>> list(result.ame("unit").columns[:3])
        ['id', 'estimate', 'std_error']
    """
    panel = build_panel(
        data,
        outcome=outcome,
        treatment=treatment,
        unit=unit,
        time=time,
        controls=controls,
        auxiliary=auxiliary,
        instrument=instrument,
        lags=lags,
        horizons=(0,) if horizons is None else horizons,
        read=read,
        modifiers=modifiers,
        absorb=absorb,
        weights=weights,
    )
    factors = PCA(standardize=panel.auxiliary_is_fred) if factors is None else factors
    method = Method(basis, factors, selection, correction, augment, slopes, intercept)
    result = estimate_panel(
        panel, method, variance, level, by_horizon=horizons is not None, robustness=robustness
    )
    if result.warnings:
        warn("\n".join(result.warnings))
    return result


def estimate_panel(
    panel: Panel,
    method: Method,
    variance: AbstractVariance,
    level: float,
    *,
    by_horizon: bool,
    robustness: bool = True,
) -> Result:
    """`estimate` for a panel that is laid out already. Its warnings stay in the result."""
    require_level(level)
    require_flag("robustness", robustness)
    require_instance("variance", variance, AbstractVariance, 'EWC() or HAC("qs")')
    with array_level():
        given, (panel, estimator, samples, notes) = panel, prepared(panel, method)
        fits = _fit_horizons(samples, estimator)
    if estimator.selection is None and any(map(has_no_slopes_left, fits.values())):
        pooled = method._replace(slopes="common")
        options = {"by_horizon": by_horizon, "robustness": robustness}
        result = estimate_panel(given, pooled, variance, level, **options)
        result.warnings += (NO_SLOPES_LEFT,)
        return result
    for horizon, fit in fits.items():
        _require_usable(panel, horizon, fit)
    checks = None
    if robustness and estimator.augment is not False:
        checks = Checks(panel, fits, estimator, variance, bool(method.intercept), samples)
    settings = (estimator, variance, float(level), bool(method.intercept), by_horizon)
    return Result(panel, fits, *settings, notes, checks)


def _fit_horizons(samples: dict[int, Sample], estimator: Estimator) -> dict[int, Fit]:
    """The horizons share their factors: filling holes by EM is the slow part of a fit."""
    extraction = extract(next(iter(samples.values())), estimator)
    return {h: fit_sample(sample, estimator, extraction) for h, sample in samples.items()}


def _require_usable(panel: Panel, horizon: int, fit: Fit) -> None:
    """`require_usable`, with labels in place of row numbers."""
    status = np.asarray(fit.status)
    if (not_finite := status == Status.NOT_FINITE).any():
        raise InputError(
            f"The basis is not finite at the treatment or the instrument of "
            f"{listed(panel.units[not_finite], 5)}, or the data overflow. Use a basis that is "
            "finite at every observed value, or rescale the data."
        )
    if not (status == Status.OK).any():
        require_unexplained(panel, fit.model.common_slopes)
        reasons = " ".join(describe_omissions(units_left_out(panel, horizon, fit), panel))
        raise InputError(
            f"No unit is usable{f' at horizon {horizon}' if horizon else ''}. {reasons}"
        )
    with array_level():
        require_usable(fit)
