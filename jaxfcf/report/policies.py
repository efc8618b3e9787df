"""A policy: new doses for one treatment or several, and what the model says of them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float64

from jaxfcf.arrays import Fit
from jaxfcf.errors import InputError
from jaxfcf.panel import Category, Panel, listed, quoted
from jaxfcf.report import inputs, tidy
from jaxfcf.report.asking import Target
from jaxfcf.report.averaging import Averaging
from jaxfcf.report.calls import array_level
from jaxfcf.report.support import DoseRanges, Flags

Cells = Float64[np.ndarray, "N T"]
Mask = Bool[np.ndarray, "N T"]


@dataclass(frozen=True)
class Moves:
    """The treatments that a policy moves. The others stay at their observed doses."""

    panel: Panel
    moved: dict[int, Cells]  # by the treatment's position
    shown: dict[str, Any]  # by role: its new doses, or a category's new levels

    @property
    def doses(self) -> Float64[np.ndarray, "N T *M"]:
        each = [self.moved.get(k, one.values) for k, one in enumerate(self.panel.treatments)]
        return np.stack(each, axis=-1) if len(each) > 1 else each[0]

    @property
    def target(self) -> Target:
        doses = self.doses
        return Target(lambda fit, by, core: fit.effect(doses, by, **core), self._flags)

    def named(self, frame: pd.DataFrame) -> pd.DataFrame:
        if not self.panel.names_treatments:
            return frame
        return tidy.with_treatment(frame, ", ".join(self.shown))

    def predictions(self, horizon: int, fit: Fit) -> pd.DataFrame:
        panel, observed = self.panel, np.asarray(fit.observed)
        with array_level():
            fitted, prediction = (fit.predict(each) for each in (panel.doses, self.doses))
        inside = [
            DoseRanges(panel.treatments[k].values, observed).inside_own(doses)
            for k, doses in self.moved.items()
        ]
        several = len(self.shown) > 1
        columns = {f"dose_{role}" if several else "dose": new for role, new in self.shown.items()}
        columns |= {
            "outcome": panel.outcomes[horizon],
            "fitted": fitted,
            "prediction": prediction,
            "extrapolation": ~np.all(inside, axis=0),
        }
        frame = tidy.keys(tidy.labels(panel, "unit"), tidy.labels(panel, "time"))
        return tidy.with_columns(frame, columns)[observed.ravel()]

    def _flags(self, averaging: Averaging, fit: Fit) -> Flags:
        each = [averaging.support(fit, k).of_policy(doses) for k, doses in self.moved.items()]
        return {
            "extrapolation": np.any([flags["extrapolation"] for flags in each], axis=0),
            "support": np.min([flags["support"] for flags in each], axis=0),
        }


def moves(policy: Any, treatment: Any, panel: Panel, fits: Mapping[int, Fit]) -> Moves:
    """A dict gives a policy for each treatment that it names. Any other is for `treatment`."""
    if isinstance(policy, Mapping) and (treatment is not None or not policy):
        raise InputError(
            "A dict as a policy names at least one treatment, and takes no treatment=."
        )
    in_use = np.any([np.asarray(fit.observed) for fit in fits.values()], axis=0)
    moved: dict[int, Cells] = {}
    shown: dict[str, Any] = {}
    for name, own in policy.items() if isinstance(policy, Mapping) else [(treatment, policy)]:
        positions = panel.treatment_positions(name)
        roles = list(dict.fromkeys(panel.treatments[k].role for k in positions))
        if len(roles) > 1:
            raise InputError(
                f"Say which of {listed(roles)} the policy moves, with treatment={roles[0]!r}, or "
                f"give a dict such as {{{roles[0]!r}: 'd + 1'}} (--policy '{roles[0]}=d + 1')."
            )
        role, category = roles[0], panel.treatments[positions[0]].category
        if role in shown:
            raise InputError(f"The policy moves {quoted(role)} twice. Name it once.")
        if category is None:
            new = inputs.policy_doses(own, panel.about(positions[0]), in_use)
            moved[positions[0]] = shown[role] = new
        elif positions == panel.treatment_positions(role):
            shown[role] = _new_levels(own, category, panel, in_use)
            moved |= {k: 1.0 * (shown[role] == panel.treatments[k].level) for k in positions}
        else:
            raise InputError(
                f"A cell has one level of {quoted(role)}, so a policy cannot move one alone. Give "
                f"each cell's new level, with treatment={role!r}."
            )
    return Moves(panel, moved, shown)


def _new_levels(policy: Any, category: Category, panel: Panel, in_use: Mask) -> np.ndarray:
    if category.is_numeric or category.labels.dtype == bool:
        current = sum(
            (level - float(category.reference)) * dummy.values
            for level, dummy in category.dummies.items()
        )
        as_number = panel.with_treatment(np.asarray(current + float(category.reference)))
        levels = inputs.policy_doses(policy, as_number, in_use)
    elif isinstance(policy, str):
        levels = np.full(in_use.shape, policy, dtype=object)
    else:
        levels = np.full(in_use.shape, type(policy).__name__, dtype=object)
    if (unknown := in_use & ~np.isin(levels, category.labels)).any():
        raise InputError(
            f"The policy gives {quoted(category.name)} the level {quoted(levels[unknown][0])}, "
            f"which it never has. Its levels are {listed(category.labels)}."
        )
    return levels
