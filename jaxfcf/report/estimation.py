"""The estimator on a table."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from jaxfcf.arrays import Fit, check_fits, extract, fit_sample, select_degree
from jaxfcf.checks import require_usable
from jaxfcf.core import (
    EWC,
    PCA,
    AbstractBasis,
    AbstractFactorSource,
    AbstractSelection,
    AbstractVariance,
    CrossSectionAverages,
    Estimator,
    Observed,
    Polynomial,
    Sample,
    Slopes,
    Status,
)
from jaxfcf.core.validation import require_instance, require_level
from jaxfcf.errors import InputError, JaxfcfWarning
from jaxfcf.panel import NO_AUXILIARY, Lags, Panel, ReadOptions, Roles, build_panel, listed, quoted
from jaxfcf.report.calls import array_level
from jaxfcf.report.omissions import describe_omissions, units_left_out
from jaxfcf.report.result import Result
from jaxfcf.report.setups import main_horizon, samples_of

_MOST_COMMON_TERMS = 30


def estimate(
    data: Any,
    *,
    outcome: str,
    treatment: str,
    unit: str | None = None,
    time: str | None = None,
    controls: Roles = (),
    auxiliary: Any = None,
    instrument: Roles = None,
    intercept: bool = True,
    lags: Lags = None,
    horizons: int | Sequence[int] | None = None,
    basis: AbstractBasis | Literal["auto"] = Polynomial(1),
    factors: AbstractFactorSource | None = None,
    variance: AbstractVariance = EWC(),
    selection: AbstractSelection | None = None,
    correction: Literal["jackknife"] | None = None,
    level: float = 0.95,
    read: ReadOptions = ReadOptions(),
    augment: bool | None = None,
    slopes: Slopes = "unit",
) -> Result:
    """Estimate the effect of a continuous treatment from a long table.

    A role (the outcome, the treatment, a control) is a column's name or an arithmetic expression
    of columns. Whatever was left out, and any reason for doubt, comes in one `JaxfcfWarning`.

    Args:
        data: A pandas, Polars or Arrow table, or a file's path.
        outcome: The role whose response is wanted.
        treatment: The role whose effect is wanted.
        unit: The column that names units, or None for one series.
        time: The column of dates. FRED data and a frame indexed by date need none.
        controls: Roles that enter each unit's regression.
        auxiliary: What the factors are estimated from: roles, each of which gives one series per
            unit, or a wide table by date or its path. By default the controls, or for FRED data
            all its other series.
        instrument: One role, or several for two-stage least squares.
        intercept: Give each unit an intercept.
        lags: For each role, n for the lags 1 to n, or a list of lags. They become controls.
        horizons: Fit the outcome this many dates ahead, once for each number.
        basis: The functions of the dose. "auto" chooses a polynomial's degree from the data.
        factors: By default `PCA()`, or for FRED data `PCA(standardize=True)`.
        variance: The result's default variance.
        selection: `Lasso()` chooses each unit's controls.
        correction: "jackknife" removes the bias that comes from estimating the factors.
        level: The result's default confidence level.
        read: How to read a file, and the range of dates to keep.
        augment: True gives the augmented estimator, which is the one for applied work. None gives
            the paper's, and warns if the augmented one disagrees. False skips that check. With no
            controls and no auxiliary series only the augmented one applies, and None gives it.
        slopes: "common" gives all units the same coefficients of the treatment and the controls,
            which suits short panels. Each keeps its own intercept and loadings.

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
    )
    result = estimate_panel(
        panel,
        intercept=intercept,
        by_horizon=horizons is not None,
        basis=basis,
        factors=PCA(standardize=panel.auxiliary_is_fred) if factors is None else factors,
        variance=variance,
        selection=selection,
        correction=correction,
        level=level,
        augment=augment,
        slopes=slopes,
    )
    if result.warnings:
        warnings.warn("\n".join(result.warnings), JaxfcfWarning, stacklevel=2)
    return result


def estimate_panel(
    panel: Panel,
    *,
    intercept: bool,
    by_horizon: bool,
    basis: AbstractBasis | Literal["auto"],
    factors: AbstractFactorSource,
    variance: AbstractVariance,
    selection: AbstractSelection | None,
    correction: Literal["jackknife"] | None,
    level: float,
    augment: bool | None = None,
    slopes: Slopes = "unit",
) -> Result:
    """`estimate` for a panel that is laid out already. Its warnings stay in the result."""
    require_level(level)
    require_instance("variance", variance, AbstractVariance, 'EWC() or HAC("qs")')
    if not isinstance(intercept, bool | np.bool_):
        raise InputError(f"intercept must be True or False, not {intercept!r}.")
    _require_fewer_terms_than_dates(basis, len(panel.dates), slopes)
    if isinstance(factors, Observed):
        panel = _with_common_series(panel)
    chooses_degree = isinstance(basis, str) and basis == "auto"
    samples, notes = samples_of(panel, intercept), list(panel.notes)
    if not panel.series_names:
        if augment is False or not isinstance(factors, PCA):
            raise InputError(NO_AUXILIARY)
        if augment is None:
            augment = True
            notes.append(
                "With no controls and no auxiliary series the paper's estimator has no factors, "
                "so this is the augmented one."
            )
    if panel.auxiliary_is_fred and isinstance(factors, PCA) and factors.standardize:
        notes.append("FRED's series differ in scale, so they are standardised for the factors.")
    with array_level():
        named: Any = Polynomial(1) if chooses_degree else basis
        estimator = Estimator(
            named,
            _with_groups(factors, panel),
            selection,
            correction,
            augment=augment,
            slopes=slopes,
        )
        samples = {horizon: estimator.prepared(sample) for horizon, sample in samples.items()}
        if chooses_degree:
            estimator, note = _with_chosen_degree(estimator, samples[main_horizon(samples)])
            notes.append(note)
        fits = _fit_horizons(samples, estimator)
    for horizon, fit in fits.items():
        _require_usable(panel, horizon, fit)
    with array_level():
        checks = check_fits(samples, fits, estimator, variance) if augment is None else {}
    settings = (estimator, variance, float(level), bool(intercept), by_horizon)
    return Result(panel, fits, *settings, notes, checks)


def _fit_horizons(samples: dict[int, Sample], estimator: Estimator) -> dict[int, Fit]:
    """The horizons share their factors: filling holes by EM is the slow part of a fit."""
    extraction = extract(next(iter(samples.values())), estimator)
    return {h: fit_sample(sample, estimator, extraction) for h, sample in samples.items()}


def _with_common_series(panel: Panel) -> Panel:
    """A long table repeats an observed factor for every unit. Keep it once."""
    if not panel.auxiliary_variables:
        return panel
    series = []
    for group, name in enumerate(panel.auxiliary_variables):
        copies = panel.auxiliary[:, panel.auxiliary_groups == group]
        low, high = np.fmin.reduce(copies, axis=1), np.fmax.reduce(copies, axis=1)
        if not np.allclose(low, high, rtol=1e-9, atol=0, equal_nan=True):
            raise InputError(
                f"{quoted(name)} differs between units at one date, so it is not an observed "
                "factor. Give auxiliary (--auxiliary) variables that all units share, or use "
                "CrossSectionAverages() (--factors averages)."
            )
        series.append(low)
    return dataclasses.replace(
        panel,
        auxiliary=np.column_stack(series),
        auxiliary_groups=np.arange(len(series)),
        series_names=panel.auxiliary_variables,
    )


def _with_groups(factors: AbstractFactorSource, panel: Panel) -> AbstractFactorSource:
    """Cross-section averages are taken of each auxiliary variable, unless groups were given."""
    if isinstance(factors, CrossSectionAverages) and factors.groups is None:
        return dataclasses.replace(factors, groups=tuple(panel.auxiliary_groups.tolist()))
    return factors


def _with_chosen_degree(estimator: Estimator, sample: Sample) -> tuple[Estimator, str]:
    """The estimator, and a note on the choice."""
    if estimator.selection is not None:
        raise InputError("The degree cannot be chosen while the lasso chooses controls. Give one.")
    with warnings.catch_warnings(record=True, action="always", category=JaxfcfWarning) as caught:
        factors, augment, slopes = estimator.factors, estimator.augment, estimator.slopes
        degree = int(select_degree(*sample, factors=factors, augment=augment, slopes=slopes))
    note = "The degree was chosen from the data, which the intervals do not allow for."
    doubts = [
        each.message.for_tables()
        for each in caught or ()
        if isinstance(each.message, JaxfcfWarning)
    ]
    return dataclasses.replace(estimator, basis=Polynomial(degree)), " ".join([note, *doubts])


def _require_fewer_terms_than_dates(basis: object, dates: int, slopes: Slopes) -> None:
    """Such a fit would fail too, but only after compiling for a very long time."""
    most = max(dates, _MOST_COMMON_TERMS if slopes == "common" else 4)
    for setting in ("degree", "knots"):
        if isinstance(count := getattr(basis, setting, None), int) and count >= most:
            raise InputError(
                f"{dates} dates are too few for a basis with {setting}={count}. Lower it."
            )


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
        reasons = " ".join(describe_omissions(units_left_out(panel, horizon, fit), panel))
        raise InputError(
            f"No unit is usable{f' at horizon {horizon}' if horizon else ''}. {reasons}"
        )
    with array_level():
        require_usable(fit)
