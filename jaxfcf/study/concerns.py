"""What the user of a study must be told."""

from collections.abc import Iterator

import numpy as np

from jaxfcf.checks import CENTRING_TRAP
from jaxfcf.core import Status
from jaxfcf.study.contest import Contest
from jaxfcf.study.measures import Outcomes
from jaxfcf.study.storage import Cell, Stored


def before_running(grid: list[Contest]) -> Iterator[str]:
    """What is doubtful before anything has run."""
    for contest in grid:
        yield from (f"{contest.label}: {concern}" for concern in contest.sampler.concerns)
        for name, reason in contest.inapplicable.items():
            yield f"{contest.label}: {name} does not apply, and its results are missing. {reason}"
    slower = [each.label for each in grid if each.sampler.generator == "threefry2x32"]
    if 0 < len(slower) < len(grid):
        yield (
            f"{', '.join(slower)}: a sampler such as poisson needs another generator than the "
            "other designs of the grid use, so their replications do not share their draws. Pass "
            'generator="threefry2x32" to give all the same.'
        )


def about_results(stored: Stored) -> Iterator[str]:
    """What a direct call of `fit` would have warned of, counted over the replications."""
    for cell in stored.cells:
        yield from _failures(cell, list(stored.settings["estimators"]))
        if (status := cell.arrays["status"]).any():
            yield (
                f"{cell.label}: {status.any(axis=1).sum():,} of {cell.count:,} replications "
                "left out a unit, most often because "
                f"{Status(int(np.bincount(status[status > 0]).argmax())).reason}."
            )
        if cell.arrays["centred"].mean(axis=0).max(initial=0) > 0.5:
            yield f"{cell.label}: {CENTRING_TRAP}"
        if unfinished := np.sum(~cell.arrays["converged"].all(axis=1)):
            yield (
                f"{cell.label}: filling x by EM did not converge in {unfinished:,} "
                "replications. Raise max_iterations."
            )


def _failures(cell: Cell, labels: list[str]) -> Iterator[str]:
    failed = np.zeros((cell.count, len(labels)), bool)
    for target in cell.targets:
        asked = [target in cell.answered(label) for label in labels]
        failed |= ~Outcomes.of(cell, target).succeeded.all(axis=(2, 3)) & np.array([asked])
    for label, own in zip(labels, failed.T, strict=True):
        if own.any():
            whose = "" if labels == ["default"] else f" from {label!r}"
            yield (
                f"{cell.label}: {own.sum():,} of {cell.count:,} replications lack an estimate "
                f"or an interval{whose}, first number {np.argmax(own)}. summary() counts them "
                "as failed, and replay() shows their data."
            )
