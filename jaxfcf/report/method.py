"""How a panel is to be fitted: from the user's settings to an estimator and its arrays."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from jaxfcf.arrays import Estimator, select_degree
from jaxfcf.core import (
    PCA,
    AbstractBasis,
    AbstractFactorSource,
    AbstractSelection,
    CrossSectionAverages,
    Observed,
    Polynomial,
    Sample,
    Slopes,
)
from jaxfcf.errors import InputError
from jaxfcf.notices import collected
from jaxfcf.panel import NO_AUXILIARY, Panel, listed, quoted
from jaxfcf.report.identification import checked_parts
from jaxfcf.report.setups import main_horizon, samples_of

Bases: TypeAlias = (
    AbstractBasis | Literal["auto"] | Sequence[AbstractBasis] | Mapping[str, AbstractBasis]
)

_MOST_COMMON_TERMS = 30
_NO_FACTORS = (
    "For a regression without factors, use factors=PCA(0, constant=True) and augment=False "
    "(--factors none)."
)


class Method(NamedTuple):
    """The arguments of `estimate` that say how to fit."""

    basis: Bases
    factors: AbstractFactorSource
    selection: AbstractSelection | None
    correction: Any
    augment: Any
    slopes: Slopes
    intercept: bool


def has_no_factors(factors: AbstractFactorSource, augment: Any) -> bool:
    is_zero = isinstance(factors, PCA) and isinstance(factors.rank, int) and factors.rank == 0
    return is_zero and augment is False


def prepared(panel: Panel, method: Method) -> tuple[Panel, Estimator, dict[int, Sample], list[str]]:
    """The panel as it is fitted, the estimator, each horizon's sample, and the notes so far."""
    basis, factors, selection, correction, augment, slopes, intercept = method
    if not isinstance(intercept, bool | np.bool_):
        raise InputError(f"intercept must be True or False, not {intercept!r}.")
    panel = checked_parts(panel, slopes == "common", intercept)
    notes = list(panel.notes)
    if isinstance(factors, Observed):
        panel = _with_common_series(panel)
    if has_no_factors(factors, augment):
        panel = dataclasses.replace(panel, dropped_series={})
    elif not panel.series_names:
        if augment is False or not isinstance(factors, PCA):
            raise InputError(f"{NO_AUXILIARY} {_NO_FACTORS}")
        if augment is None:
            augment = True
            notes.append(
                "With no controls and no auxiliary series the paper's estimator has no factors, "
                "so this is the augmented one."
            )
    if panel.auxiliary_is_fred and isinstance(factors, PCA) and factors.standardize:
        notes.append("FRED's series differ in scale, so they are standardised for the factors.")
    if correction == "jackknife":
        notes.append(
            "The jackknife splits the auxiliary series by their position, so the estimate depends "
            "on their order, and on that of the units' names if the series are controls."
        )
    if selection is not None and panel.control_categories:
        notes.append(
            "The lasso chooses among the dummies of a category one by one, so the estimate depends "
            "on which level comes first. A categorical column sets that order."
        )
    chooses_degree = isinstance(basis, str) and basis == "auto"
    bases = _bases(Polynomial(1) if chooses_degree else basis, panel, slopes)
    source = _with_groups(factors, panel)
    estimator = Estimator(bases, source, selection, correction, augment=augment, slopes=slopes)
    samples = prepared_samples(panel, estimator, intercept)
    if chooses_degree:
        estimator, note = _with_chosen_degree(estimator, samples[main_horizon(samples)], panel)
        notes.append(note)
    return panel, estimator, samples, notes


def prepared_samples(panel: Panel, estimator: Estimator, intercept: bool) -> dict[int, Sample]:
    samples = samples_of(panel, intercept)
    if has_no_factors(estimator.factors, estimator.augment):  # x's holes must then cost no date
        samples = {horizon: sample._replace(x=None) for horizon, sample in samples.items()}
    return {horizon: estimator.prepared(sample) for horizon, sample in samples.items()}


def _bases(given: Any, panel: Panel, slopes: Slopes) -> Any:
    """The basis of the one treatment, or a tuple of each one's. A level's dummy is linear."""
    roles = list(dict.fromkeys(each.role for each in panel.treatments))
    categorical = {each.role for each in panel.treatments if each.category is not None}
    if isinstance(given, Mapping):
        by_role = {
            panel.treatments[panel.treatment_positions(name)[0]].role: basis
            for name, basis in given.items()
        }
    elif isinstance(given, list | tuple):
        if len(given) != len(roles):
            raise InputError(
                f"basis (--degree) must be one for all, or one for each of {listed(roles)}, but "
                f"there are {len(given)}."
            )
        by_role = dict(zip(roles, given, strict=True))
    else:
        by_role = dict.fromkeys(set(roles) - categorical or roles, given)
    for role, basis in by_role.items():
        _require_fewer_terms_than_dates(basis, len(panel.dates), slopes)
        if role in categorical and not is_linear(basis):
            raise InputError(
                f"{quoted(role)} is categorical, so each of its levels has its own effect already. "
                "Drop its basis (--degree, --spline)."
            )
    bases = tuple(by_role.get(each.role, Polynomial(1)) for each in panel.treatments)
    return bases if len(bases) > 1 else bases[0]


def is_linear(basis: object) -> bool:
    return isinstance(basis, Polynomial) and basis.degree == 1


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


def _with_chosen_degree(
    estimator: Estimator, sample: Sample, panel: Panel
) -> tuple[Estimator, str]:
    """The estimator, and a note on the choice."""
    if estimator.selection is not None:
        raise InputError("The degree cannot be chosen while the lasso chooses controls. Give one.")
    if panel.names_treatments:
        raise InputError(
            "The degree can be chosen only for one numeric treatment. Give the degrees, as in "
            "basis=[Polynomial(2), Polynomial(1)] (--degree 2,1)."
        )
    with collected() as doubts:
        settings = {name: getattr(estimator, name) for name in ("factors", "augment", "slopes")}
        degree = int(select_degree(**sample._asdict(), **settings))
    note = "The degree was chosen from the data, which the intervals do not allow for."
    return dataclasses.replace(estimator, basis=Polynomial(degree)), " ".join([note, *doubts])


def _require_fewer_terms_than_dates(basis: object, dates: int, slopes: Slopes) -> None:
    """Such a fit would fail too, but only after compiling for a very long time."""
    most = max(dates, _MOST_COMMON_TERMS if slopes == "common" else 4)
    for setting in ("degree", "knots"):
        if isinstance(count := getattr(basis, setting, None), int) and count >= most:
            raise InputError(
                f"{dates} dates are too few for a basis with {setting}={count}. Lower it."
            )
