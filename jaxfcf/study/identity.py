"""Whether stored results belong to the study that is being run."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxfcf.arrays import Estimator
from jaxfcf.core import Sample
from jaxfcf.runtime.tracing import plain_array
from jaxfcf.study.contest import Contest
from jaxfcf.study.engine.schedule import Record
from jaxfcf.study.request import Request
from jaxfcf.study.storage import SAMPLE_SUM, Cell

_OWN = "own estimator"


def describe(value: Any) -> Any:
    """Settings as JSON. Functions are judged by what they compute, so they all look alike here."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {f.name: describe(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"kind": type(value).__name__, **fields}
    if isinstance(value, Mapping):
        return {str(name): describe(item) for name, item in value.items()}
    if isinstance(value, Sample):  # a list of five, as it was before it had named parts
        named = [item for item in list(value._asdict().items())[5:] if item[1] is not None]
        return describe([*value[:], *named])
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
    """A design's settings, its estimators, and the hash of all code that is the user's."""
    sampler, request = contest.sampler, contest.request
    description = {"settings": describe(contest.design), "generator": sampler.generator}
    if sampler.is_users:
        description[_edition()] = sampler.traced.digest
    for label, estimator in contest.contenders.items():
        description[f"{_OWN} {label!r}"] = describe(estimator)
    for labels, traced in contest.users_programs():
        name = f"estimator {' or '.join(map(repr, labels))}"
        setting = f"{_edition()}, {request.machine.vectorised}"
        if not request.has_own_variance(labels[0]):
            name += ", or a target," if request.targets else ""
            setting += f", under {list(request.variances)}"
        description[name] = {setting: traced.digest}
    return description


def _as_today(stored: Any) -> Any:
    """Stored settings, in which an `Estimator` has the defaults of the fields that it lacked."""
    if not isinstance(stored, dict):
        return stored
    if stored.get("kind") == "Estimator":
        # `augment=False` only turns off a check that a study does not make.
        return describe(Estimator()) | stored | {"augment": stored.get("augment") or False}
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


def request_differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """How a file's settings differ from a call's, in words. Either may have more in it."""
    shared = ("seed", "level", "dtype", "variances")
    found = [line for name in shared for line in sorted(_differences(name, old[name], new[name]))]
    for group in ("estimators", "variances"):
        if (dropped := old[group].keys() - new[group]) and new[group].keys() - old[group]:
            found.append(
                f"the list of {group} is {list(old[group])} there and {list(new[group])} here, "
                f"and to add to it the call must keep {' and '.join(map(repr, sorted(dropped)))}"
            )
    return found


def design_differences(name: str, old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """How two descriptions of a design differ, but for the settings of its estimators."""
    return sorted(_differences(name, {k: v for k, v in old.items() if _OWN not in k}, new))


def cell_differences(
    name: str, old: Cell, new: Cell, old_settings: dict[str, Any], new_settings: dict[str, Any]
) -> list[str]:
    """How a stored design, and the estimators that both have, differ from a call's."""
    found = design_differences(name, old.design, new.design)
    for label in filter(new_settings["estimators"].__contains__, old_settings["estimators"]):
        given, key = old_settings["estimators"][label], f"{_OWN} {label!r}"
        explicit = isinstance(given, dict) or given == "function"  # others depend on the design
        if key in old.design or explicit:
            before, now = _as_today(old.design.get(key, given)), _as_today(new.design[key])
            subject = f"estimators {label}" if explicit else f"{name} {key}"
            found += sorted(_differences(subject, before, now))
        if old.reach[list(old_settings["estimators"]).index(label)].any():
            subject = f"the list of targets of {label!r} in {name}"
            found += _differences(subject, old.answered(label), new.answered(label))
    return found


def first_disagreement(
    cell: Cell, again: Record, estimators: Sequence[str], dtype: str
) -> str | None:
    """Where the first replications, computed again, differ by more than another machine's rounding.

    This finds what no description shows: a changed function, or a corrected estimator.
    """
    tolerance = 1e-5 if dtype == "float64" else 1e-2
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
            who = "its truth" if field == "truth" else repr(estimators[place[1]])
            found.append((place[0], who))
    if not found:
        return None
    replication, who = min(found)
    return (
        f"replication {replication} of {cell.label!r} now comes out differently for {who}, so the "
        "design, an estimator, a basis or a target has changed, or this version of jaxfcf "
        "computes it otherwise"
    )
