"""Whether a model's parts can do what they were given for, and which one is at fault if not."""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Bool, Float64

from jaxfcf.errors import InputError
from jaxfcf.panel import Absorbed, Panel, listed, quoted

Mask = Bool[np.ndarray, "N T"]
Cells = Float64[np.ndarray, " cells"]

COMMON = 'slopes="common" (--slopes common)'
_EXPLAINED = 1e-7  # of a treatment's length; the iterations below are a hundred times finer


def checked_parts(panel: Panel, common: bool, intercept: bool) -> Panel:
    """The panel without idle keys, and with a remark on each part that can change nothing."""
    notes, cautions = list(panel.notes), list(panel.cautions)
    wanted = complete_cells(panel)
    for modifier in panel.modifiers:
        if not _varies(modifier.values, wanted, None):
            raise InputError(f"The modifier {quoted(modifier.name)} is constant. Leave it out.")
        if not common and not _varies(modifier.values, wanted, 1).any():
            raise InputError(
                f"The modifier {quoted(modifier.name)} never changes within a unit, so each unit's "
                f"own slope holds it already. Use {COMMON}, or drop it and compare the units with "
                "by (--by)."
            )
    idle = [
        key
        for key in panel.absorbed
        if intercept and key.codes is not None and not _varies(key.codes, wanted, 1).any()
    ]
    absorbed = tuple(key for key in panel.absorbed if key not in idle)
    for key in idle:
        notes.append(f"Each unit's intercept absorbs {quoted(key.name)} already.")
        if key.name != panel.unit_name:
            crossed = [(key.name, panel.time_name)]
            notes[-1] += f" For its effects at each date, use absorb={crossed} (--absorb)."
    if panel.weights is not None:
        name, values = quoted(panel.weights.name), panel.weights.values
        is_pooled = common or any(key.codes is not None for key in absorbed)
        if not _varies(values, wanted, None):
            cautions.append(f"The weights {name} are all equal, so they change nothing.")
        elif not is_pooled and not _varies(values, wanted, 1).any():
            cautions.append(
                f"The weights {name} change nothing: each unit has its own regression, in which "
                "they are all equal. To weigh the average over units, use unit_weights (--weight)."
            )
    notes += _controls_to_absorb(panel, common)
    return dataclasses.replace(
        panel, absorbed=absorbed, notes=tuple(notes), cautions=tuple(cautions)
    )


def complete_cells(panel: Panel) -> Mask:
    outcomes = [~np.isnan(each) for each in panel.outcomes.values()]
    cells: Mask = np.any(outcomes, axis=0) & np.all(list(panel.present.values()), axis=0)
    return cells if cells.any() else np.ones_like(cells)  # the fit will say what is missing


def _varies(values: np.ndarray, cells: Mask, axis: int | None) -> np.ndarray:
    values = np.where(cells, values, np.nan)
    return np.asarray(np.fmin.reduce(values, axis) < np.fmax.reduce(values, axis))


def _controls_to_absorb(panel: Panel, common: bool) -> list[str]:
    """A note for each control that stands in for date effects or trends."""
    cells, notes = complete_cells(panel), []
    for dummies in panel.control_categories:
        values = panel.controls[..., dummies]
        dates = (values == 1).any(axis=0).sum(axis=0)
        if (dates <= 1).all():
            name = panel.control_names[dummies[0]].rpartition("[")[0]
            notes.append(
                f"Each level of the control {quoted(name)} belongs to one date. Such effects are "
                f"shared by units and absorbed: use absorb=[{quoted(name)}] (--absorb)."
            )
    for name, values in zip(panel.control_names, np.moveaxis(panel.controls, 2, 0), strict=True):
        if common and len(panel.units) > 1 and not _varies(values, cells, 0).any():
            steps = np.diff(np.fmax.reduce(values, axis=0))
            steps = steps[~np.isnan(steps)]
            if len(steps) > 1 and steps[0] and np.allclose(steps, steps[0], atol=0):
                notes.append(
                    f"The control {quoted(name)} is one trend for all units. For each unit's own, "
                    'use absorb=["trend(1)"] (--absorb).'
                )
    return notes


def require_unexplained(panel: Panel, common: bool) -> None:
    """For a fit that failed: refuse a treatment that other parts of the model explain exactly."""
    if len(panel.treatments) == 1 and not panel.absorbed:
        return
    cells = complete_cells(panel)
    within, net = _residual_maker((), cells), _residual_maker(panel.absorbed, cells)
    earlier: dict[str, Cells] = {}
    for treatment in panel.treatments:
        name, values = quoted(treatment.name), treatment.values[cells]
        if np.isnan(values).any():
            return
        if not _varies(treatment.values, cells, 1).any():
            raise InputError(
                f"The treatment {name} never changes within a unit, at the dates in use, so the "
                "units' own effects explain it. Leave it out, or make it a modifier (--modifier)."
            )
        moves = within(values)
        moves /= np.linalg.norm(moves)
        if np.linalg.norm(rest := net(moves)) < _EXPLAINED:
            alone = [
                key.name
                for key in panel.absorbed
                if np.linalg.norm(_residual_maker((key,), cells)(moves)) < _EXPLAINED
            ]
            culprits = listed(alone or [key.name for key in panel.absorbed])
            raise InputError(
                f"The absorbed effects of {culprits} explain the treatment {name} exactly, so none "
                "of its variation is left. Absorb less, or use a treatment that differs within "
                "their groups."
            )
        if earlier:
            others = np.column_stack(list(earlier.values()))
            slopes = np.linalg.lstsq(others, rest)[0]
            if np.linalg.norm(rest - others @ slopes) < _EXPLAINED:
                sizes = np.abs(slopes) / np.abs(slopes).max()
                names = [other for other, size in zip(earlier, sizes, strict=True) if size > 1e-5]
                remedy = "Drop one of them."
                if treatment.category is not None:
                    remedy = "Merge the outer levels into bins, or add units that stay untreated."
                raise InputError(
                    f"The treatment {name} is explained exactly by {listed(names, 5)}, with the "
                    f"units' own{' and the absorbed' * bool(panel.absorbed)} effects. {remedy}"
                )
        earlier[treatment.name] = rest
    if not common and any(each.category for each in panel.treatments):
        raise InputError(
            "With slopes by unit, a unit must be seen at every level of a categorical treatment, "
            f"with dates to spare, and none is. For an event study use {COMMON}."
        )


def _residual_maker(absorbed: tuple[Absorbed, ...], cells: Mask) -> Callable[[Cells], Cells]:
    """What is left of a column after the units' own effects, and these."""
    units, dates = np.nonzero(cells)
    degree = max((key.degree for key in absorbed), default=0)
    trends = np.polynomial.legendre.legvander(2 * dates / cells.shape[1] - 1, degree)
    blocks = [(units, trend) for trend in trends.T]
    blocks += [
        (np.maximum(k.codes[cells], 0), trends[:, 0]) for k in absorbed if k.codes is not None
    ]
    rows = np.arange(len(units))
    design = scipy.sparse.hstack([scipy.sparse.csc_array((v, (rows, at))) for at, v in blocks])
    lengths = scipy.sparse.linalg.norm(design, axis=0)
    design = design @ scipy.sparse.diags_array(1 / np.where(lengths > 0, lengths, 1))

    def net(column: Cells) -> Cells:
        effects = scipy.sparse.linalg.lsmr(design, column, atol=1e-12, btol=1e-12, maxiter=2000)[0]
        return np.asarray(column - design @ effects)

    return net
