"""From a table and the roles of its columns to a Panel."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float64

from jaxfcf.errors import InputError
from jaxfcf.panel.absorbed import Keys, absorbed_effects, key_list, words_of
from jaxfcf.panel.arguments import (
    Lags,
    Roles,
    horizon_list,
    is_table,
    lag_lists,
    one_role,
    role_list,
    some_roles,
)
from jaxfcf.panel.auxiliary import Auxiliary, from_variables, from_wide_table
from jaxfcf.panel.dates.frequency import describe
from jaxfcf.panel.dependence import at_other_dates, lags_among, made_from
from jaxfcf.panel.dummies import dummies, is_categorical
from jaxfcf.panel.expressions import Variable, evaluate
from jaxfcf.panel.files.sources import FILE_SUFFIXES, is_path
from jaxfcf.panel.fred import transform_note
from jaxfcf.panel.labelled import Panel
from jaxfcf.panel.layout import Layout, shift
from jaxfcf.panel.limits import MAX_VALUES, check_size
from jaxfcf.panel.loading import from_other_table, load, long_layout
from jaxfcf.panel.names import quoted
from jaxfcf.panel.options import ReadOptions
from jaxfcf.panel.reshape.wide import series_by_date
from jaxfcf.panel.table import Table
from jaxfcf.panel.terms import (
    Treatment,
    category_of,
    is_declared_category,
    regression_weights,
    require_distinct,
)
from jaxfcf.panel.transforms import transform_of

Block = list[Variable]  # one variable, or the dummies of a category


def build_panel(
    data: Any,
    *,
    outcome: str,
    treatment: str | Sequence[str],
    unit: str | None = None,
    time: str | Sequence[str] | None = None,
    controls: Roles = (),
    auxiliary: Any = None,
    instrument: Roles = None,
    lags: Lags = None,
    horizons: int | Sequence[int] = (0,),
    read: ReadOptions = ReadOptions(),
    modifiers: Roles = (),
    absorb: Keys = (),
    weights: str | None = None,
) -> Panel:
    """Lay a long table out as arrays of units by dates. `estimate` documents the arguments."""
    if not isinstance(read, ReadOptions):
        raise InputError(f"read must be a ReadOptions, not a {type(read).__name__}.")
    table, fred = load(data, read)
    outcome, treatment_roles = one_role(outcome, "outcome"), some_roles(treatment, "treatment")
    control_roles = role_list(controls, "controls")
    instrument_roles = role_list(instrument, "instrument")
    modifier_roles, keys = role_list(modifiers, "modifiers"), key_list(absorb, "absorb")
    weights = None if weights is None else one_role(weights, "weights")
    auxiliary_roles, wide = _split_auxiliary(auxiliary, table)
    roles = [outcome, *treatment_roles, *control_roles, *instrument_roles, *modifier_roles]
    count = len(roles) + len(keys) + len(auxiliary_roles or control_roles) - 1
    roles += [*auxiliary_roles, *filter(None, [weights]), *(w for k in keys for w in words_of(k))]
    roles += map(str, lags) if isinstance(lags, Mapping) else []
    layout = long_layout(table, unit, time, roles, is_fred=fred is not None)
    lags_by_role = lag_lists(lags, len(layout.dates))
    horizons = horizon_list(horizons, len(layout.dates))
    count += len(horizons) + sum(map(len, lags_by_role.values()))
    what = f"{count:,} variables, lags and horizons would take {{}} values"
    check_size(count * len(layout.units) * len(layout.dates), MAX_VALUES, what, "Use fewer.")

    y, treatments = _observed(outcome, layout), _treatments(treatment_roles, layout)
    doses = [each.variable for each in treatments]
    blocks, quantities = _regressors(control_roles, layout)
    given_controls = _flat(blocks)
    lagged = _lagged(lags_by_role, layout, quantities=[each.name for each in (y, *doses)])
    blocks += [list(at_lag) for by_dummy in lagged for at_lag in zip(*by_dummy, strict=True)]
    all_controls = given_controls + [each for by_dummy in lagged for each in _flat(by_dummy)]
    instruments = _flat(_regressors(instrument_roles, layout)[0])
    if instrument_roles and not instruments:
        raise InputError("The instrument never changes within a unit. Use one that does.")
    z, outcome_lags = _modifiers(modifier_roles, layout), lags_among(all_controls, y)
    _refuse_known_outcomes(horizons, outcome_lags)
    _refuse_repeats(y, doses, all_controls, instruments, z)
    _require_consecutive_dates(y, [*doses, *all_controls, *instruments, *z], horizons, layout)
    numeric = [each.variable for each in treatments if each.category is None]
    if fred is not None:
        table.notes.extend(_transform_notes(fred, {"outcome": [y], "treatment": numeric}))
    table.cautions.extend(_tied_treatments(numeric))

    if wide is not None or (fred is not None and unit is None and not auxiliary_roles):
        modelled = y.columns.union(*(each.columns for each in doses))
        x = _wide_auxiliary(wide, layout, modelled, fred, is_path(data))
    else:
        # The past of the outcome or a dose would put their own errors into the factors.
        own_past = at_other_dates(quantities, [y, *doses])
        series = [evaluate(role, layout) for role in auxiliary_roles]
        series = series or [each for k, each in enumerate(quantities) if k not in own_past]
        x = from_variables(series, layout, fred is not None) if series else _no_auxiliary(layout)

    absorbed = absorbed_effects(keys, layout, y.values)
    weight = None if weights is None else regression_weights(weights, layout, y.values)
    made = (name for each in numeric for name in made_from(each, given_controls))
    return Panel(
        outcomes={horizon: shift(y.values, -horizon) for horizon in horizons},
        treatments=tuple(
            replace(
                each,
                lags=lags_among(all_controls, each.variable),
                at_other_dates=tuple(at_other_dates(all_controls, [y, each.variable])),
                transform=None if each.category else transform_of(each.variable, fred),
            )
            for each in treatments
        ),
        controls=_stack(all_controls, layout),
        instruments=_stack(instruments, layout) if instruments else None,
        modifiers=tuple(z),
        absorbed=absorbed,
        weights=weight,
        auxiliary=x.values,
        auxiliary_groups=x.groups,
        auxiliary_variables=x.variables,
        auxiliary_is_fred=x.is_fred,
        units=layout.units if unit is not None else pd.Index([y.name]),
        dates=layout.dates,
        unit_name=layout.units.name,
        time_name=layout.dates.name,
        outcome_name=y.name,
        control_names=tuple(control.name for control in all_controls),
        control_categories=tuple(
            tuple(map(all_controls.index, block)) for block in blocks if len(block) > 1
        ),
        controls_from_treatment=tuple(dict.fromkeys(made)),
        instrument_names=tuple(each.name for each in instruments),
        series_names=x.names,
        dropped_series=x.dropped,
        notes=tuple(dict.fromkeys(table.notes)),
        cautions=tuple(dict.fromkeys(table.cautions)),
        outcome_lags=outcome_lags,
        outcome_transform=transform_of(y, fred),
        layout=layout,
    )


def _treatments(roles: list[str], layout: Layout) -> list[Treatment]:
    found = []
    for role in roles:
        if is_declared_category(role, layout):
            category = category_of(role, layout, "treatment")
            found += [Treatment(each, category, level) for level, each in category.dummies.items()]
        else:
            found.append(Treatment(_observed(role, layout)))
    return found


def _modifiers(roles: list[str], layout: Layout) -> list[Variable]:
    found: list[Variable] = []
    for role in roles:
        if is_declared_category(role, layout) or is_categorical(role, layout):
            found += category_of(role, layout, "modifier").dummies.values()
        else:
            found.append(_observed(role, layout))
    return found


def _tied_treatments(doses: list[Variable]) -> Iterator[str]:
    told: set[frozenset[str]] = set()
    for dose in doses:
        for name in made_from(dose, [other for other in doses if other is not dose]):
            if (pair := frozenset([dose.name, name])) not in told:
                told.add(pair)
                yield (
                    f"The treatment {quoted(name)} is made from {quoted(dose.name)}, but the "
                    "effect of each holds the other fixed. For powers use basis=Polynomial(2) "
                    "(--degree 2), and for an interaction modifiers (--modifier)."
                )


def _wide_auxiliary(
    wide: Any, layout: Layout, modelled: frozenset[str], fred: dict | None, data_is_file: bool
) -> Auxiliary:
    """The series of another table, or else the other series of a FRED file."""
    if wide is not None:
        return from_other_table(wide, layout, modelled, data_is_file=data_is_file)
    series = series_by_date(replace(layout.table, notes=[], cautions=[]), layout.dates.name)
    return from_wide_table(series, layout.table.source, layout, modelled, fred)


def _no_auxiliary(layout: Layout) -> Auxiliary:
    return Auxiliary(np.empty((len(layout.dates), 0)), np.empty(0, dtype=np.int64), (), {})


def _split_auxiliary(auxiliary: Any, table: Table) -> tuple[list[str], Any]:
    """Roles, or else a wide table. A column's name wins over a file's."""
    if isinstance(auxiliary, os.PathLike) or is_table(auxiliary):
        return [], auxiliary
    roles = role_list(auxiliary, "auxiliary")
    paths = [
        role
        for role in roles
        if table.match(role) is None
        and (role.lower().endswith(FILE_SUFFIXES) or os.path.isfile(role))
    ]
    if paths and len(roles) > 1:
        raise InputError(
            f"auxiliary names the file {quoted(paths[0])} and more besides. "
            "Give either one wide table or a list of columns."
        )
    return ([], paths[0]) if paths else (roles, None)


def _observed(role: str, layout: Layout) -> Variable:
    variable = evaluate(role, layout)
    if np.isnan(variable.values).all():
        if any(back for _, back in variable.reads):
            raise _too_far_apart(f"{quoted(variable.name)} is missing at every date", layout)
        raise InputError(
            f"{quoted(variable.name)} is missing at every date, so no unit could be used. "
            f"Check its cells in {layout.table.source}, or leave it out."
        )
    return variable


def _lagged(
    lags: dict[str, list[int]], layout: Layout, quantities: Sequence[str]
) -> list[list[Block]]:
    """For each role, the lags of each of its dummies, or of itself if it is a number."""
    found = []
    for role, steps in lags.items():
        is_quantity = layout.table.match(role) in quantities
        (block,) = [[_observed(role, layout)]] if is_quantity else _regressors([role], layout)[0]
        found.append([[variable.lagged(lag) for lag in steps] for variable in block])
    return found


def _regressors(roles: list[str], layout: Layout) -> tuple[list[Block], list[Variable]]:
    """The variables of each role, and those among them that are not dummies of a category."""
    blocks, quantities = [], []
    for role in roles:
        if is_categorical(role, layout):
            blocks.append(dummies(role, layout))
        else:
            quantities.append(_observed(role, layout))
            blocks.append(quantities[-1:])
    return blocks, quantities


def _flat(blocks: list[Block]) -> list[Variable]:
    return [variable for block in blocks for variable in block]


def _require_consecutive_dates(
    y: Variable, others: list[Variable], horizons: list[int], layout: Layout
) -> None:
    """Refuse lags and horizons that leave no unit the three dates of the smallest regression."""
    at_once, shifted = np.ones(layout.shape, dtype=bool), np.ones(layout.shape, dtype=bool)
    for variable in others:
        cells = shifted if any(back for _, back in variable.reads) else at_once
        cells &= ~np.isnan(variable.values)
    seen = ~np.isnan(y.values)
    if (at_once & seen).sum(axis=1).max() < 3:
        return
    for horizon in horizons:
        if (at_once & shifted & ~np.isnan(shift(y.values, -horizon))).sum(axis=1).max() < 3:
            at = f" at horizon {horizon}" if horizon else ""
            raise _too_far_apart(f"No unit is usable{at}", layout)


def _too_far_apart(what: str, layout: Layout) -> InputError:
    dates = layout.dates
    cause = layout.wide_spacing() or (
        f"The {len(dates):,} dates of {quoted(dates.name)} run from {describe(dates)}, and too "
        "few of a unit's dates with data are that far apart."
    )
    return InputError(
        f"{what}, because of the dates: lags and horizons count steps of their grid. {cause} "
        "Change the lags and horizons, or use a time column whose dates follow each other."
    )


def _refuse_known_outcomes(horizons: list[int], outcome_lags: dict[int, int]) -> None:
    if known := sorted(set(outcome_lags.values()) & {-horizon for horizon in horizons}):
        raise InputError(
            f"At horizon {-known[0]} the outcome is its own lag {known[0]}, which is a control, so "
            f"the fit would be exact. Use placebo horizons before {-max(outcome_lags.values())}, "
            "or leave out those lags."
        )


def _refuse_repeats(
    y: Variable, doses: Block, controls: Block, instruments: Block, modifiers: Block
) -> None:
    _refuse_same("treatment", doses, "outcome", y)
    _refuse_same("control", controls, "outcome", y)
    _refuse_same("instrument", instruments, "outcome", y)
    _refuse_same("modifier", modifiers, "outcome", y)
    for dose in doses:
        _refuse_same("control", controls, "treatment", dose)
        _refuse_same("modifier", modifiers, "treatment", dose)
    require_distinct("treatment", doses)
    require_distinct("modifier", modifiers)


def _refuse_same(kind: str, variables: list[Variable], other_kind: str, other: Variable) -> None:
    for variable in variables:
        if np.array_equal(variable.values, other.values, equal_nan=True):
            raise InputError(
                f"The {kind} {quoted(variable.name)} is the same as the {other_kind} "
                f"{quoted(other.name)}, so no effect can be estimated. Use another {kind}."
            )


def _transform_notes(fred: dict, variables: dict[str, Block]) -> list[str]:
    notes = (
        transform_note(fred, role, column)
        for role, block in variables.items()
        for variable in block
        for column in sorted(variable.columns)
    )
    return [note for note in notes if note]


def _stack(variables: list[Variable], layout: Layout) -> Float64[np.ndarray, "N T K"]:
    if not variables:
        return np.empty((*layout.shape, 0))
    return np.stack([variable.values for variable in variables], axis=-1)
