"""The arrays of a study that gains replications, estimators, variances or designs.

An estimator under a variance holds the first replications, up to its `Cell.reach`. A result that is
there is never overwritten.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxfcf.study.storage import NO_RANK, Cell, Stored, named_axes

Settings = Mapping[str, Any]
_BLANK = {"rank": NO_RANK, "converged": True}


class Part(NamedTuple):
    """Some estimators, each under some variances."""

    estimators: tuple[str, ...]
    variances: tuple[str, ...]

    @classmethod
    def whole(cls, settings: Settings) -> "Part":
        return cls(tuple(settings["estimators"]), tuple(settings["variances"]))


class Piece(NamedTuple):
    """A part's arrays for some replications. An estimator that does not apply has none."""

    part: Part
    replications: range
    arrays: Mapping[str, np.ndarray]


def _blank(name: str, shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    return np.full(shape, np.nan if dtype.kind == "f" else _BLANK.get(name, 0), dtype)


def _places(labels: Sequence[str], among: Mapping[str, Any]) -> np.ndarray:
    """The position of each label, or −1."""
    known = list(among)
    return np.array([known.index(label) if label in known else -1 for label in labels])


def rearranged(cell: Cell, settings: Settings, part: Part) -> Cell:
    """The cell with the part's estimators and variances as its axes, blank where it has none."""
    if part == Part.whole(settings):
        return cell
    rows = _places(part.estimators, settings["estimators"])[:, None]
    # An estimator with errors of its own has them under every variance, also under a new one.
    own = np.isin(part.estimators, settings.get("own_variance", ()))[:, None]
    columns = np.where(own, 0, _places(part.variances, settings["variances"]))
    known = (rows >= 0) & (columns >= 0)
    arrays = dict(cell.arrays)
    for name, array in cell.arrays.items():
        if axes := named_axes(name):
            taken = array[:, rows[:, 0]] if axes == 1 else array[:, rows, columns]
            taken[:, rows[:, 0] < 0 if axes == 1 else ~known] = _blank(name, (), array.dtype)
            arrays[name] = np.ascontiguousarray(taken)
    return cell.holding(arrays, np.where(known, cell.reach[rows, columns], 0))


def extended(cell: Cell, settings: Settings, pieces: Sequence[Piece]) -> Cell:
    """The cell with these pieces, each of which starts where its part has reached."""
    count, reach = max(cell.count, *(piece.replications.stop for piece in pieces)), cell.reach
    arrays = {
        name: np.concatenate([old, _blank(name, (count - len(old), *old.shape[1:]), old.dtype)])
        for name, old in cell.arrays.items()
    }
    own = settings.get("own_variance", ())
    for part, span, found in pieces:
        rows = slice(span.start, span.stop)
        for name, values in found.items():
            if not named_axes(name):
                np.copyto(arrays[name][rows], values, where=np.isnan(arrays[name][rows]))
        for place, row in enumerate(_places(part.estimators, settings["estimators"])):
            is_own = part.estimators[place] in own
            columns = slice(None) if is_own else _places(part.variances, settings["variances"])
            fitted = max(reach[row].max() - span.start, 0)  # under another variance
            for name, values in found.items():
                if named_axes(name) == 1:
                    arrays[name][rows, row][fitted:] = values[fitted:, place]
                elif named_axes(name) == 2:
                    errors = values[:, place]
                    arrays[name][rows, row][:, columns] = errors[:, :1] if is_own else errors
            reach[row, columns] = span.stop
    return cell.holding(arrays, reach)


def parts_where(wanted: Bool[np.ndarray, "estimators variances"], whole: Part) -> list[Part]:
    """The fewest parts that cover these pairs, and have no estimator twice."""
    groups: dict[tuple[str, ...], list[str]] = {}
    for label, row in zip(whole.estimators, wanted, strict=True):
        if row.any():
            groups.setdefault(tuple(itertools.compress(whole.variances, row)), []).append(label)
    return [Part(tuple(labels), variances) for variances, labels in groups.items()]


def lacking(cell: Cell, whole: Part, replications: int) -> Iterator[tuple[Part, range]]:
    """What brings all of a cell up to so many replications. What lags most comes first."""
    reach = np.minimum(cell.reach, replications)
    for first, stop in itertools.pairwise(sorted({*reach.ravel().tolist(), replications})):
        for part in parts_where(reach <= first, whole):
            yield part, range(first, stop)


def merged(old: Any, new: Any) -> Any:
    """Two descriptions of one thing, as one that says all that either says."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return new
    return old | {name: merged(old.get(name), value) for name, value in new.items()}


def _joint_settings(old: Settings, new: Settings) -> dict[str, Any]:
    joint = dict(new)
    for group in ("estimators", "variances"):
        order = new[group] if new[group].keys() >= old[group].keys() else old[group]
        joint[group] = {label: (new[group] | old[group])[label] for label in order}
    own = {*old.get("own_variance", ()), *new["own_variance"]}
    return joint | {"own_variance": [label for label in joint["estimators"] if label in own]}


def _joint_cell(old: Cell, new: Cell, whole: Part, asked: Settings) -> Cell:
    """The results of `old` in the arrays of both. `new` speaks for the estimators `asked` for."""
    targets = sorted({*old.targets, *new.targets})
    arrays = {
        name: _blank(name, (old.count, *empty.shape[1:]), empty.dtype)
        for name, empty in new.arrays.items()
    }
    skipped = {}
    for label in whole.estimators:
        source = new if label in asked["estimators"] else old
        answered = set(source.targets) - set(source.skipped.get(label, ()))
        skipped[label] = [target for target in targets if target not in answered]
    return dataclasses.replace(
        old,
        design=merged(old.design, new.design),
        targets=targets,
        arrays=dict(sorted((arrays | old.arrays).items())),
        skipped={label: each for label, each in skipped.items() if each},
        inapplicable=old.inapplicable | new.inapplicable,
    )


def united(old: Stored, new: Stored, matches: Mapping[int, int]) -> tuple[Stored, list[int]]:
    """All that a file holds and a call asks for, and where each of the call's designs is in it.

    `matches` takes a design's position in `new`, which has no results, to its position in `old`.
    Of designs, estimators and variances, either has all that the other has, and gives the order.
    """
    settings = _joint_settings(old.settings, new.settings)
    whole = Part.whole(settings)
    kept = [rearranged(cell, old.settings, whole) for cell in old.cells]
    asked = [rearranged(cell, new.settings, whole) for cell in new.cells]
    for position, place in matches.items():
        cell = asked[position]
        kept[place] = joint = _joint_cell(kept[place], cell, whole, new.settings)
        asked[position] = dataclasses.replace(joint, label=cell.label, parameters=cell.parameters)
    if len(matches) == len(kept):
        return Stored(settings, asked, old.versions), list(range(len(asked)))
    return Stored(settings, kept, old.versions), [matches[k] for k in range(len(asked))]


def as_asked(held: Stored, places: Sequence[int], asked: Stored, replications: int) -> Stored:
    """The call's own study, from a file that may hold more."""
    cells = []
    for place, empty in zip(places, asked.cells, strict=True):
        cell = held.cells[place].head(replications)
        cell = rearranged(cell, held.settings, Part.whole(asked.settings))
        cells.append(empty.holding({name: cell.arrays[name] for name in empty.arrays}, cell.reach))
    return Stored(asked.settings, cells, held.versions)
