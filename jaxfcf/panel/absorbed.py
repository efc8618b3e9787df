"""The effects that a fit absorbs: one number for each value of a key, or each unit's trend."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxfcf.errors import InputError
from jaxfcf.panel.arguments import one_role
from jaxfcf.panel.categories import Codes
from jaxfcf.panel.expressions import argument_of
from jaxfcf.panel.groups import group_by
from jaxfcf.panel.layout import Grid, Layout
from jaxfcf.panel.names import listed, quoted

Keys = str | Sequence[str | Sequence[str]] | None

_CROSS = re.compile(r"[#^:*×,]")  # as Stata, fixest and R's formulas write crossed keys


@dataclass(frozen=True, eq=False)
class Absorbed:
    """A key, with each cell's group, or else a trend of some degree."""

    name: str
    codes: Codes | None = None
    degree: int = 0
    is_date: bool = False


def key_list(keys: Any, argument: str) -> list[list[str]]:
    """The roles of each key. An inner tuple or list crosses its roles."""
    if keys is None:
        return []
    if isinstance(keys, set | frozenset):
        keys = sorted(keys, key=str)
    found = []
    for key in keys if isinstance(keys, list | tuple) else [keys]:
        parts = key if isinstance(key, list | tuple) and key else [key]
        found.append([one_role(part, f"Each item of {argument}") for part in parts])
    return found


def words_of(key: list[str]) -> list[str]:
    """What may name a column in a key, before the table's columns are known."""
    return [*key, *(part.strip() for role in key for part in _CROSS.split(role) if part.strip())]


def crossed(key: list[str], layout: Layout) -> list[str]:
    """The key's roles, with "region#year" split, and "unit" and "time" as their columns."""
    axes = {"unit": layout.units.name, "time": layout.dates.name}

    def column(role: str) -> str | None:
        return layout.table.match(role) or axes.get(role.strip())

    roles: list[str] = []
    for role in key:
        parts = [role] if column(role) else _CROSS.split(role)
        are_names = all(column(part) or part.strip().isidentifier() for part in parts)
        roles += [column(part) or part.strip() for part in parts] if are_names else [role]
    return roles


def absorbed_effects(keys: list[list[str]], layout: Layout, outcome: Grid) -> tuple[Absorbed, ...]:
    effects: dict[str, Absorbed] = {}
    for key in keys:
        degree = _trend_degree(key, layout)
        if degree is None:
            effect = _key(crossed(key, layout), layout, outcome)
        else:
            effect = Absorbed(f"trend({degree})", degree=degree)
        effects.setdefault(effect.name, effect)
    return tuple(effects.values())


def _trend_degree(key: list[str], layout: Layout) -> int | None:
    if len(key) > 1 or layout.table.match(key[0]) is not None:
        return None
    degree = "1" if key[0].strip() == "trend" else argument_of("trend", key[0])
    if degree is None:
        return None
    most = len(layout.dates) - 3
    if not re.fullmatch("[0-9]{1,9}", degree) or not 1 <= int(degree) <= most:
        raise InputError(
            f"{quoted(key[0])} must give the degree of each unit's trend, as in trend(1). With "
            f"{len(layout.dates):,} dates it can be at most {max(most, 0):,}."
        )
    return int(degree)


def _key(roles: list[str], layout: Layout, outcome: Grid) -> Absorbed:
    groups = group_by(roles, layout, {})
    name, codes = " by ".join(map(str, groups.labels.columns)), groups.codes
    wanted = ~np.isnan(outcome)
    labelled = wanted & (codes >= 0)
    alone = labelled & (np.bincount(codes[labelled], minlength=len(groups)) == 1)[codes]
    if alone.sum() == labelled.sum():
        raise InputError(
            f"Each value of the absorbed key {quoted(name)} has one cell, so its effects would fit "
            "the outcome exactly. Absorb a coarser key, or make a numeric variable a control."
        )
    if alone.any():
        layout.table.notes.append(
            f"{alone.sum():,} cells are alone in their group of {quoted(name)}, so they tell "
            f"nothing of the effect. They are in {listed(layout.units[alone.any(axis=1)], 5)}."
        )
    if (lost := wanted & ~labelled).any():
        layout.table.cautions.append(
            f"Left out {lost.sum():,} cells at which the absorbed key {quoted(name)} is missing, "
            f"in {listed(layout.units[lost.any(axis=1)], 5)}. Give them a value to keep them."
        )
    return Absorbed(name, codes, is_date=name == layout.dates.name)
