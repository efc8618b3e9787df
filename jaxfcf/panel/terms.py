"""The treatments, the variables that modify their effects, and the regression's weights."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxfcf.errors import InputError
from jaxfcf.panel.expressions import Variable, evaluate
from jaxfcf.panel.groups import levels
from jaxfcf.panel.layout import Grid, Layout
from jaxfcf.panel.limits import MAX_VALUES, check_size
from jaxfcf.panel.names import listed, quoted, ticked
from jaxfcf.panel.transforms import Transform

MOST_LEVELS = 200  # each is a column of every regression, and a row of every table

_CATEGORY = re.compile(
    r"\s*C\s*\((?P<role>.+?)"
    r"(?:,\s*(?:ref\w*\s*=\s*)?(?P<reference>[-+]?[\d.]+|'[^']*'|\"[^\"]*\")\s*)?\)\s*",
    re.IGNORECASE | re.DOTALL,
)


@dataclass(frozen=True, eq=False)
class Category:
    """A role that enters as a dummy for each level but the reference."""

    name: str
    labels: pd.Index
    reference: Any
    dummies: dict[Any, Variable]  # by level

    @property
    def is_numeric(self) -> bool:
        return self.labels.dtype.kind in "iuf"


@dataclass(frozen=True, eq=False)
class Treatment:
    """One dose. A categorical role gives one for each of its dummies."""

    variable: Variable
    category: Category | None = None
    level: Any = None
    lags: dict[int, int] = field(default_factory=dict)  # the controls that are its lags
    at_other_dates: tuple[int, ...] = ()  # those made from its past or future, or the outcome's
    transform: Transform | None = None

    @property
    def name(self) -> str:
        return self.variable.name

    @property
    def values(self) -> Grid:
        return self.variable.values

    @property
    def role(self) -> str:
        return self.name if self.category is None else self.category.name

    @property
    def is_before_event(self) -> bool:
        return self.category is not None and self.category.is_numeric and self.level < 0


def is_declared_category(role: str, layout: Layout) -> bool:
    return layout.table.match(role) is None and _CATEGORY.fullmatch(role) is not None


def category_of(role: str, layout: Layout, kind: str) -> Category:
    """`C(x)`, `C(x, reference)` or a column of labels. By default the lowest is the reference."""
    written = _CATEGORY.fullmatch(role) if is_declared_category(role, layout) else None
    codes, labels = levels(written["role"].strip() if written else role, layout, {})
    name = str(labels.name)
    present = np.unique(codes[codes >= 0])
    if len(present) < 2:
        raise InputError(
            f"The categorical {kind} {quoted(name)} needs two levels to compare, and has "
            f"{len(present)}. Check its cells, or leave it out."
        )
    if len(present) > MOST_LEVELS:
        raise InputError(
            f"The categorical {kind} {quoted(name)} has {len(present):,} levels, and the most is "
            f"{MOST_LEVELS}. Merge levels into bins, or write {ticked(name)} without C() to use it "
            "as a number."
        )
    what = f"Dummies for the {len(present):,} levels of {quoted(name)} would take {{}} values"
    check_size(len(present) * codes.size, MAX_VALUES, what, "Merge some levels.")
    reference = present[0]
    if written and written["reference"]:
        reference = present[_position(written["reference"], labels[present])]
    is_column = name in layout.table.names
    reads = frozenset([(name, 0)]) if is_column else evaluate(name, layout).reads
    dummies = {
        labels[code]: Variable(
            f"{name}[{labels[code]}]", np.where(codes < 0, np.nan, codes == code), reads
        )
        for code in present
        if code != reference
    }
    note = (
        f"The {kind} {quoted(name)} is categorical: each of its levels is compared with "
        f"{quoted(labels[reference])}."
    )
    if kind == "treatment" and (codes < 0).all(axis=1).any():
        note += " To keep units that are never treated, give them that level in place of a blank."
    layout.table.notes.append(note)
    return Category(name, labels[present], labels[reference], dummies)


def _position(written: str, labels: pd.Index) -> int:
    text = written.strip("'\"")
    if labels.dtype.kind in "iuf":
        matches = labels == pd.to_numeric(text, errors="coerce")
    else:
        matches = labels.astype(str) == text
    if not matches.any():
        raise InputError(
            f"{quoted(labels.name)} has no level {quoted(text)} to serve as the reference. Its "
            f"levels are {listed(labels)}."
        )
    return int(matches.argmax())


def require_distinct(kind: str, variables: Sequence[Variable]) -> None:
    seen: dict[bytes, str] = {}
    for variable in variables:
        # Adding zero makes one spelling of -0.0, and the mask one of NaN.
        key = np.where(np.isnan(variable.values), np.inf, variable.values + 0.0).tobytes()
        if key in seen:
            raise InputError(
                f"The {kind} {quoted(variable.name)} is the same as {quoted(seen[key])}, so their "
                "effects cannot be told apart. Drop one of them."
            )
        seen[key] = variable.name


def regression_weights(role: str, layout: Layout, outcome: Grid) -> Variable:
    """The weights, missing where they are zero, since such a cell is not in the regression."""
    weights = evaluate(role, layout)
    name, values, wanted = quoted(weights.name), weights.values, ~np.isnan(outcome)
    if (negative := values < 0).any():
        cell = int(negative.argmax())
        raise InputError(
            f"The weight {name} is negative ({values.flat[cell]:g}) at {layout.place(cell)} (cells "
            f"affected: {negative.sum():,}). Correct it, or use 0 to leave a cell out."
        )
    if not (values[wanted] > 0).any():
        raise InputError(
            f"The weight {name} is zero or missing wherever there is an outcome, so nothing is "
            "left to fit. Give weights (--weights) that are positive."
        )
    for cells, state, remarks in (
        (np.isnan(values), "missing", layout.table.cautions),
        (values == 0, "zero", layout.table.notes),
    ):
        if (lost := cells & wanted).any():
            remarks.append(
                f"Left out {lost.sum():,} cells at which the weight {name} is {state}, in "
                f"{listed(layout.units[lost.any(axis=1)], 5)}. A positive weight keeps a cell."
            )
    return Variable(weights.name, np.where(values > 0, values, np.nan), weights.reads)
