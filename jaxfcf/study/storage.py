"""A study's file: a NumPy archive with a JSON header. docs/studies.md gives the format."""

import dataclasses
import io
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxfcf.errors import InputError
from jaxfcf.saving import write_whole

FORMAT = "jaxfcf-study"
FORMAT_VERSION = 1
SAMPLE_SUM = "sample_sum"  # the array by which a replay is checked, if a design calls Python
NO_RANK = -1  # of an estimator that is a function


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

    @property
    def count(self) -> int:
        return len(self.arrays["rank"])

    def head(self, count: int) -> "Cell":
        return dataclasses.replace(self, arrays={k: v[:count] for k, v in self.arrays.items()})


@dataclasses.dataclass
class Stored:
    """All that a file holds. `settings` has the seed, level, dtype, estimators and variances."""

    settings: dict[str, Any]
    cells: list[Cell]


def encode(stored: Stored) -> bytes:
    header = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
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


def decode(content: bytes, path: Path) -> Stored:
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            header = json.loads(archive["header"].tobytes())
            if header["format"] != FORMAT:
                raise ValueError("it is some other kind of file")
            if header["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {header['format_version']}, and this jaxfcf reads "
                    f"up to version {FORMAT_VERSION}. Upgrade jaxfcf. The file was left as it was."
                )
            cells = [
                Cell(
                    cell["label"],
                    cell["design"],
                    cell["targets"],
                    {name: archive[f"{position}.{n}"] for n, name in enumerate(cell["arrays"])},
                    *(cell.get(name, {}) for name in ("parameters", "skipped", "inapplicable")),
                )
                for position, cell in enumerate(header["cells"])
            ]
        if any(len(array) != cell.count for cell in cells for array in cell.arrays.values()):
            raise ValueError("its arrays differ in length")
        return Stored(header["settings"], cells)
    except InputError:
        raise
    except Exception as error:  # damage surfaces as almost any error of zipfile, zlib or NumPy
        raise InputError(
            f"{path} is damaged, or is not a jaxfcf study ({type(error).__name__}). It was left as "
            "it was. Restore a copy, or choose another path to start again."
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
