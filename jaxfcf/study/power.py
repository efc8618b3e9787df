"""Power at the right size: each design takes its critical values from one where the null holds."""

import numpy as np

from jaxfcf.errors import InputError
from jaxfcf.study import measures
from jaxfcf.study.measures import Columns, Outcomes
from jaxfcf.study.storage import Cell

_ROUNDING = 1e-12  # of a truth that is computed, and meant to equal the null


def null_cells(cells: list[Cell], target: str, null: float) -> list[Cell]:
    """For each design, the one whose truth is the null and which differs in one parameter."""

    def holds(cell: Cell) -> bool:
        truth = cell.arrays[f"truth:{target}"]
        known = truth[~np.isnan(truth)]
        return known.size > 0 and np.allclose(known, null, _ROUNDING, _ROUNDING)

    def differing(cell: Cell, other: Cell) -> int:
        names = cell.parameters.keys() | other.parameters.keys()
        return sum(cell.parameters.get(name) != other.parameters.get(name) for name in names)

    nulls, found = list(filter(holds, cells)), []
    for cell in cells:
        shape = cell.arrays[f"truth:{target}"].shape[1:]
        near = [cell] if holds(cell) else [each for each in nulls if differing(cell, each) <= 1]
        near = [each for each in near if each.arrays[f"truth:{target}"].shape[1:] == shape]
        if len(near) != 1:
            raise InputError(
                f"To adjust its size, the design {cell.label!r} needs one like it in which the "
                f"truth of {target!r} is always {null:g}, and the grid has {len(near)}. Bind the "
                "parameters with jax.tree_util.Partial, and give every combination of the others "
                "an effect at the null; or choose another null."
            )
        found += near
    return found


def columns(cell: Cell, under_null: Cell, target: str, null: float, level: float) -> Columns:
    """The mean truth, the rejection rate, that under the null, and the adjusted power."""
    if (needed := round(1 / (1 - level), 6)) > under_null.count:
        raise InputError(
            f"A critical value at {100 * (1 - level):.3g}% needs at least {np.ceil(needed):.0f} "
            f"replications, and {under_null.label!r} has {under_null.count}. Run more."
        )
    own, other = Outcomes.of(cell, target), Outcomes.of(under_null, target)
    distance, reference = own.distance(null), other.distance(null)
    power, error = np.empty((2, *distance.shape[1:]))
    for row in np.ndindex(power.shape):
        power[row], error[row] = measures.adjusted_power(
            distance[:, *row], reference[:, *row], 1 - level
        )
    return {
        "replications": own.succeeded.sum(axis=0),
        "truth": measures.mean(own.truth, np.isfinite(own.truth))[0],
        **measures.means({"rejection": own.scores(null)["rejection"]}, own.succeeded),
        "null_design": np.array(under_null.label, object),
        **measures.means({"size": other.scores(null)["rejection"]}, other.succeeded),
        "adjusted_power": power,
        "adjusted_power_mcse": error,
    }
