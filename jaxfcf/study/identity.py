"""Whether stored results belong to the study that is being run."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxfcf.core import Estimator
from jaxfcf.runtime.tracing import plain_array
from jaxfcf.study.contest import Contest
from jaxfcf.study.engine.schedule import Record
from jaxfcf.study.request import Request
from jaxfcf.study.storage import SAMPLE_SUM, Cell, Stored


def describe(value: Any) -> Any:
    """Settings as JSON. Functions are judged by what they compute, so they all look alike here."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {f.name: describe(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"kind": type(value).__name__, **fields}
    if isinstance(value, Mapping):
        return {str(name): describe(item) for name, item in value.items()}
    if isinstance(value, tuple | list):
        return [describe(item) for item in value]
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = plain_array(value)
        return (
            describe(array.tolist())
            if array.size <= 16
            else hashlib.sha256(array.tobytes()).hexdigest()
        )
    if isinstance(value, float) and not np.isfinite(value):
        return str(value)
    return value if isinstance(value, str | int | float | None) else "function"


def describe_request(request: Request) -> dict[str, Any]:
    """What a checkpoint must share with this request."""
    return {
        "seed": request.seed,
        "level": request.level,
        "dtype": request.dtype,
        "estimators": describe(request.estimators),
        "variances": describe(request.variances),
        "own_variance": [label for label in request.estimators if request.has_own_variance(label)],
    }


@functools.cache
def _edition() -> str:
    """A hash of a trace holds only for the code that made it, so this is in its name."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]
    return f"program in jax {jax.__version__}, jaxfcf {code}"


def describe_contest(contest: Contest) -> dict[str, Any]:
    """A design's settings, its own estimator, and the hash of all code that is the user's."""
    sampler, request = contest.sampler, contest.request
    description = {"settings": describe(contest.design), "generator": sampler.generator}
    if sampler.is_users:
        description[_edition()] = sampler.traced.digest
    for label, estimator in contest.contenders.items():
        if estimator is not request.estimators[label]:
            description[f"own estimator {label!r}"] = describe(estimator)
    for labels, traced in contest.users_programs():
        name = f"estimator {' or '.join(map(repr, labels))}"
        if request.targets and not request.has_own_variance(labels[0]):
            name += ", or a target,"
        description[name] = {f"{_edition()}, {request.machine.vectorised}": traced.digest}
    return description


def _as_today(stored: Any) -> Any:
    """Stored settings, in which an `Estimator` has the defaults of the fields that it lacked."""
    if not isinstance(stored, dict):
        return stored
    if stored.get("kind") == "Estimator":
        # `augment=False` only turns off a check that a study does not make.
        return describe(Estimator()) | stored | {"augment": bool(stored.get("augment"))}
    return {name: _as_today(value) for name, value in stored.items()}


def _differences(name: str, old: Any, new: Any) -> Iterator[str]:
    # A field that only one side has was added by a later release, and says nothing.
    if isinstance(old, dict) and isinstance(new, dict):
        if old.get("kind") != new.get("kind"):
            yield f"{name} is {old.get('kind')} there and {new.get('kind')} here"
            return
        for field in old.keys() & new.keys():
            if field.startswith("program in"):
                if old[field] != new[field]:
                    yield f"{name} computes something else"
            else:
                inner = name if field == "settings" else f"{name} {field}".strip()
                yield from _differences(inner, old[field], new[field])
    elif old != new:
        old, new = (side.get("kind") if isinstance(side, dict) else side for side in (old, new))
        yield f"{name} is {old!r} there and {new!r} here"


def differences(old: Stored, new: Stored) -> list[str]:
    """How two studies differ, in words."""
    found = sorted(_differences("", _as_today(old.settings), _as_today(new.settings)))
    for group in ("estimators", "variances"):
        found += _differences(
            f"the list of {group}", list(old.settings[group]), list(new.settings[group])
        )
    found += _differences("the number of designs", len(old.cells), len(new.cells))
    for position, (before, now) in enumerate(zip(old.cells, new.cells, strict=False)):
        name = "design" if len(new.cells) == 1 else f"design {position + 1}"
        found += sorted(_differences(name, _as_today(before.design), _as_today(now.design)))
        found += _differences(f"the list of targets of {name}", before.targets, now.targets)
    return found


def first_disagreement(cell: Cell, again: Record, settings: dict[str, Any]) -> str | None:
    """Where the first replications, computed again, differ by more than another machine's rounding.

    This finds what no description shows: a changed function, or a corrected estimator.
    """
    tolerance = 1e-5 if settings["dtype"] == "float64" else 1e-2
    found = []
    for name in sorted(cell.arrays.keys() & again.keys() - {SAMPLE_SUM}):
        fresh = again[name].astype(float)
        stored = cell.arrays[name][: len(fresh)].astype(float)
        if stored.shape != fresh.shape:
            return f"{name} of {cell.label!r} has another shape, so a target has changed"
        field, _, target = name.partition(":")
        noise = np.zeros(())
        if target:
            errors = again[f"std_error:{target}"]
            noise = np.where(np.isfinite(errors), np.abs(errors), 0).max(axis=(2, 3), keepdims=True)
            noise = noise.reshape(*errors.shape[:2], *[1] * (fresh.ndim - 2))
            noise = noise.min(axis=1, keepdims=True) if field == "truth" else noise
        same = np.isclose(stored, fresh, tolerance, tolerance * noise, equal_nan=True)
        for place in np.argwhere(~same)[:1]:
            who = "its truth" if field == "truth" else repr(list(settings["estimators"])[place[1]])
            found.append((place[0], who))
    if not found:
        return None
    replication, who = min(found)
    return (
        f"replication {replication} of {cell.label!r} now comes out differently for {who}, so the "
        "design, an estimator, a basis or a target has changed"
    )
