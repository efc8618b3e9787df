"""Monte Carlo studies."""

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from jaxfcf.core import AbstractVariance
from jaxfcf.core.validation import require_count
from jaxfcf.errors import InputError
from jaxfcf.notices import warn
from jaxfcf.study import grids
from jaxfcf.study.answers import Target
from jaxfcf.study.checkpoint import Checkpoint
from jaxfcf.study.contest import Contest
from jaxfcf.study.engine.cluster import together
from jaxfcf.study.engine.schedule import across_processes, one_blas_thread, progress_bar
from jaxfcf.study.grids import Designs
from jaxfcf.study.identity import (
    describe_contest,
    describe_request,
    first_disagreement,
)
from jaxfcf.study.request import Contenders, Request
from jaxfcf.study.results import Study
from jaxfcf.study.storage import Cell, Stored, located

_MOST_REPLICATIONS = 2**31
_CHECKED = 20  # stored replications that are computed again before a study is resumed

Submit = Callable[..., Future]


def simulate(
    design: Designs,
    replications: int = 1000,
    seed: int = 0,
    variances: Mapping[str, AbstractVariance] | None = None,
    batch_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    *,
    estimators: Contenders | None = None,
    targets: Mapping[str, Target] | None = None,
    level: float = 0.95,
    dtype: str = "float64",
    device: str | Sequence[jax.Device] | None = None,
    progress: bool = True,
    generator: str | None = None,
) -> Study:
    """Draw samples, fit each one, and compare the estimates and intervals with the truth.

    Args:
        design: A JAX function from a key to `(Sample(y, d, x, ...), truth)`, or a list or dict of
            them: a grid. `truth` is the overall effect, or a dict by target: "overall", "unit",
            "time", "first_unit", "first_date", or a name in `targets`.
        replications: How many samples of each design.
        seed: Replication k depends on this and k alone.
        variances: By name. The default is `{"ewc": EWC()}`.
        batch_size: The most replications that a thread takes at a time. It changes no result.
        checkpoint: A file that is resumed if it exists, and extended if more is asked for.
        estimators: By name, all for the same draws. Each is an `Estimator`, a baseline's name, or
            a JAX function from a `Sample` to an `Estimate`, or to a dict of them by target. A list
            of baselines' names will do. The default is the design's `estimator`, or `Estimator()`.
        targets: By name, functions `(fit, variance) -> Estimate`.
        level: The confidence level.
        dtype: The precision of the fits: "float64" or "float32".
        device: "cpu", "gpu" or JAX devices. Every core, or every device, is used.
        progress: Whether to show a bar on a terminal.
        generator: "threefry4x32", or JAX's slower default "threefry2x32". None takes the first
            for each design whose samplers allow it.

    Examples:
        >>> study = fcf.simulate(fcf.PaperDesign(units=6, periods=20), replications=50)
        >>> list(study.summary()["target"])
        ['first_date', 'overall']
    """
    require_count("replications", replications)
    if replications > _MOST_REPLICATIONS:
        raise InputError(f"A study has at most {_MOST_REPLICATIONS:,} replications.")
    shared = (seed, variances, estimators, targets, level, dtype, generator, batch_size, device)
    with together(saves=checkpoint is not None):
        request = Request.checked(*shared)
        path = None if checkpoint is None else located(checkpoint)
        with jax.enable_x64(True), one_blas_thread(), _compiler() as submit:
            grid = [Contest(label, each, request) for label, each in grids.labelled(design).items()]
            # The first design compiles while its estimators are traced.
            submit(grid[0].drawing.prepare, request.machine.devices[0])
            for contest in grid:
                contest.enter()
            _warn(_concerns(grid))
            cells = list(map(_empty_cell, grid, grids.parameters(design)))
            store = Checkpoint(Stored(describe_request(request), cells), path)
            with store.opened():
                _fill(store, grid, replications, progress, submit)
    found = Stored(store.stored.settings, [cell.head(replications) for cell in store.stored.cells])
    study = Study(found, [contest.sampler for contest in grid], request.machine)
    _warn(study._concerns())
    return study


def _warn(concerns: Iterator[str]) -> None:
    for concern in concerns:
        warn(concern)


def _concerns(grid: list[Contest]) -> Iterator[str]:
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


@contextlib.contextmanager
def _compiler() -> Iterator[Submit]:
    """Two threads that compile, while this one traces or runs what is ready."""

    def with_x64(action: Callable[..., Any], *arguments: Any) -> Any:
        with jax.enable_x64(True):
            return action(*arguments)

    pool = ThreadPoolExecutor(2)
    try:
        yield lambda *call: pool.submit(with_x64, *call)
    finally:
        pool.shutdown(cancel_futures=True)


def _empty_cell(contest: Contest, parameters: dict[str, Any]) -> Cell:
    arrays = contest.run(contest.request.machine.devices[0], 0, 0)
    identity = (contest.label, describe_contest(contest), contest.targets)
    return Cell(*identity, arrays, parameters, contest.skipped, contest.inapplicable)


def _prepare(contest: Contest, submit: Submit) -> list[Future]:
    """Start to tune a design's estimators. The pilot's samples go when the last has finished."""
    pilot = submit(contest.pilot)
    return [
        submit(lambda entrant: entrant.tune(pilot.result()), entrant)
        for entrant in contest.entrants.values()
    ]


def _fill(
    store: Checkpoint, grid: list[Contest], replications: int, progress: bool, submit: Submit
) -> None:
    """Run what the checkpoint lacks. One design is compiled while the one before it runs."""
    cells, machine = store.stored.cells, grid[0].request.machine
    prepared = [_prepare(contest, submit) for contest in grid]
    done = sum(min(cell.count, replications) for cell in cells)

    def ready(position: int) -> Contest:
        for step in prepared[position]:
            step.result()
        return grid[position]

    # Nothing is added to a checkpoint until all that it holds has been checked.
    for position, cell in enumerate(cells):
        if cell.count:
            again = ready(position).run(machine.devices[0], 0, min(cell.count, _CHECKED))
            if difference := first_disagreement(cell, again, store.stored.settings):
                store.refuse(difference)
    with progress_bar(replications * len(grid), done, "replications", progress) as bar:
        for position, cell in enumerate(cells):
            contest = ready(position)
            records = across_processes(
                contest.run, machine, contest.task_size, cell.count, replications
            )
            with contextlib.closing(records):  # type: ignore[type-var]
                for record in records:
                    store.add(position, record)
                    bar.update(len(record["rank"]))
