"""A study's file: a NumPy archive with a JSON header. docs/checkpoints.md has the format."""

import dataclasses
import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxfcf.errors import InputError
from jaxfcf.saving import write_whole

FORMAT = "jaxfcf-study"
FORMAT_VERSION = 2  # only a study that is still growing needs it; any other is written as 1
SAMPLE_SUM = "sample_sum"  # the array by which a replay is checked, if a design calls Python
NO_RANK = -1  # of an estimator that is a function

_OPTIONAL = ("parameters", "skipped", "inapplicable", "finished")
_PER_FIT = ("rank", "units_left_out", "status", "centred", "converged")
_PER_TARGET = ("truth", "estimate", "std_error", "df", "conf_low", "conf_high", "band_covers")


def named_axes(name: str) -> int:
    """After its replications an array has no named axis (0), estimators (1), or variances too."""
    field, _, target = name.partition(":")
    if field in ("truth", SAMPLE_SUM):
        return 0
    return 2 if target and field != "estimate" else 1


@dataclasses.dataclass
class Cell:
    """One design's results. Each array has a row for each of replications 0 … count − 1."""

    label: str
    design: dict[str, Any]  # what identifies the design, and what is done to its draws
    targets: list[str]
    arrays: dict[str, np.ndarray]
    parameters: dict[str, Any] = dataclasses.field(default_factory=dict)  # its place in a grid
    skipped: dict[str, list[str]] = dataclasses.field(default_factory=dict)  # estimator: targets
    inapplicable: dict[str, str] = dataclasses.field(default_factory=dict)  # estimator: reason
    finished: list[list[int]] | None = None  # `reach`, if some fall short of `count`

    @property
    def count(self) -> int:
        return len(self.arrays["rank"])

    @property
    def reach(self) -> Int[np.ndarray, "estimators variances"]:
        """How many replications each estimator has under each variance. Later rows are blank."""
        if self.finished is not None:
            return np.array(self.finished)
        return np.full(self.arrays[f"df:{self.targets[0]}"].shape[1:3], self.count)

    def answered(self, estimator: str) -> list[str]:
        """The targets that it has an estimate of."""
        lacking = (
            self.targets if estimator in self.inapplicable else self.skipped.get(estimator, ())
        )
        return [target for target in self.targets if target not in lacking]

    def holding(self, arrays: dict[str, np.ndarray], reach: np.ndarray) -> "Cell":
        """This cell with other results, without the rows that nothing reaches."""
        count = reach.max()
        return dataclasses.replace(
            self,
            arrays={name: array[:count] for name, array in arrays.items()},
            finished=None if reach.min() == count else reach.tolist(),
        )

    def head(self, count: int) -> "Cell":
        return self.holding(self.arrays, np.minimum(self.reach, count))


@dataclasses.dataclass
class Stored:
    """All that a file holds. `settings` has the seed, level, dtype, estimators and variances."""

    settings: dict[str, Any]
    cells: list[Cell]
    versions: tuple[str, ...] = ("unknown",)  # of jaxfcf, for each that has added results


def encode(stored: Stored) -> bytes:
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION if any(cell.finished for cell in stored.cells) else 1,
        "jaxfcf_versions": stored.versions,
        "settings": stored.settings,
        "cells": [vars(cell) | {"arrays": list(cell.arrays)} for cell in stored.cells],
    }
    # Names from the user stay in the header, so that they need not be valid in an archive.
    members: dict[str, Any] = {
        f"{position}.{number}": array
        for position, cell in enumerate(stored.cells)
        for number, array in enumerate(cell.arrays.values())
    }
    content = io.BytesIO()
    np.savez(content, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **members)
    return content.getvalue()


class _Damaged(Exception):
    """The header does not describe a study, or not these arrays."""


def _require(holds: object, subject: str) -> None:
    if not holds:
        raise _Damaged(f"its header is wrong about {subject}")


def _are_names(values: object, among: Any = None) -> bool:
    """Whether these are distinct texts, and if `among` is given, some of those."""
    return (
        isinstance(values, list | dict)
        and all(isinstance(value, str) and (among is None or value in among) for value in values)
        and len(set(values)) == len(values)
    )


def _require_sound_settings(settings: dict[str, Any]) -> None:
    _require(type(settings["seed"]) is int and settings["seed"] >= 0, "the seed")
    _require(isinstance(settings["level"], float) and 0 < settings["level"] < 1, "the level")
    _require(settings["dtype"] in ("float64", "float32"), "the dtype")
    for group in ("estimators", "variances"):
        _require(isinstance(settings[group], dict) and settings[group], f"the {group}")
    own = settings.get("own_variance", [])
    _require(isinstance(own, list) and _are_names(own, settings["estimators"]), "own variances")


def _require_sound_cell(cell: Cell, settings: dict[str, Any]) -> None:
    estimators, targets = settings["estimators"], cell.targets
    _require(isinstance(cell.label, str) and isinstance(cell.design, dict), "a design")
    _require(isinstance(targets, list) and targets and _are_names(targets), "the targets")
    values = cell.parameters.values()
    _require(all(isinstance(value, str | int | float) for value in values), "the parameters")
    for notes in (cell.skipped, cell.inapplicable):
        _require(isinstance(notes, dict) and _are_names(notes, estimators), "an estimator")
    _require(all(_are_names(each, targets) for each in cell.skipped.values()), "skipped targets")

    named = (len(estimators), len(settings["variances"]))
    needed = {*_PER_FIT, *(f"{field}:{target}" for target in targets for field in _PER_TARGET)}
    extra = cell.arrays.keys() - needed
    _require(cell.arrays.keys() >= needed and not any(":" in name for name in extra), "the arrays")
    for name, array in cell.arrays.items():
        field, _, target = name.partition(":")
        index = cell.arrays[f"truth:{target}"].shape[-1:] if target else ()
        shape = (cell.count, *named[: named_axes(name)], *(() if field == "band_covers" else index))
        _require(array.shape == shape and array.dtype.kind in ("f" if target else "bif"), name)
    reach = cell.reach
    whole = reach.shape == named and reach.dtype.kind == "i"
    _require(whole and reach.min() >= 0 and reach.max() == cell.count, "what has finished")


def _read(archive: Any, path: Path) -> Stored:
    header = json.loads(archive["header"].tobytes())
    _require(header["format"] == FORMAT, "the format")
    version = header["format_version"]
    _require(type(version) is int and version >= 1, "the format's version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this jaxfcf reads up to version "
            f"{FORMAT_VERSION}. Upgrade jaxfcf. The file was left as it was."
        )
    cells = [
        Cell(
            cell["label"],
            cell["design"],
            cell["targets"],
            {name: archive[f"{position}.{n}"] for n, name in enumerate(cell["arrays"])},
            **{name: cell[name] for name in _OPTIONAL if name in cell},
        )
        for position, cell in enumerate(header["cells"])
    ]
    _require_sound_settings(header["settings"])
    for cell in cells:
        _require_sound_cell(cell, header["settings"])
    _require(cells and _are_names([cell.label for cell in cells]), "the designs")
    _require(sum(len(cell.arrays) for cell in cells) == len(archive.files) - 1, "the designs")
    _require((version > 1) == any(cell.finished for cell in cells), "the format version")
    versions = header.get("jaxfcf_versions", list(Stored.versions))
    _require(isinstance(versions, list) and _are_names(versions), "the versions of jaxfcf")
    return Stored(header["settings"], cells, tuple(versions))


def decode(content: bytes, path: Path) -> Stored:
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            return _read(archive, path)
    except InputError:
        raise
    except Exception as error:  # damage surfaces as almost any error of zipfile, zlib or NumPy
        cause = error if isinstance(error, _Damaged) else type(error).__name__
        raise InputError(
            f"{path} is damaged, or is not a jaxfcf study ({cause}). It was left as it was. "
            "Restore a copy, or choose another path to start again."
        ) from error


def located(path: str | os.PathLike[str]) -> Path:
    """The file that a path means: `~` is the home folder, and a link is followed."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f'A study\'s file is a path such as "study.npz", not {path!r}.')
    return Path(os.path.realpath(os.path.expanduser(path)))


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from error


def write(stored: Stored, path: Path) -> None:
    """Replace the file whole, or not at all."""
    write_whole({path: encode(stored)})
