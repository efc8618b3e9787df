"""Monte Carlo studies."""

import contextlib
import json
import os
from collections.abc import Generator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax

from jaxfcf.core import AbstractVariance
from jaxfcf.core.validation import require_count
from jaxfcf.errors import InputError
from jaxfcf.notices import warn
from jaxfcf.study import concerns, grids, growth
from jaxfcf.study.answers import Target
from jaxfcf.study.checkpoint import Checkpoint
from jaxfcf.study.contest import Contest
from jaxfcf.study.engine.cluster import from_leader, together
from jaxfcf.study.engine.schedule import across_processes, one_blas_thread, progress_bar
from jaxfcf.study.engine.settings import study_settings
from jaxfcf.study.grids import Designs
from jaxfcf.study.growth import Piece
from jaxfcf.study.identity import describe_contest, describe_request
from jaxfcf.study.matching import Matching, Mismatch
from jaxfcf.study.request import Contenders, Request
from jaxfcf.study.results import Study
from jaxfcf.study.storage import Cell, Stored, located
from jaxfcf.study.workshop import Workshop

_MOST_REPLICATIONS = 2**31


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
        batch_size: The most replications that a thread takes at a time. It is lowered if memory
            is short, and changes no result.
        checkpoint: A file that is resumed if it exists. If the call has more replications,
            estimators, variances or designs, only those are computed.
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
        with study_settings(), one_blas_thread(), Workshop(request).opened() as workshop:
            for label, each in grids.labelled(design).items():
                workshop.add(label, each, needed=path is None or not os.path.exists(path))
            for concern in concerns.before_running(workshop.grid):
                warn(concern)
            cells = list(map(_empty_cell, workshop.grid, grids.parameters(design)))
            asked = Stored(describe_request(request), cells, versions=())
            _require_one_study(asked, replications, path)
            found = _completed(asked, Checkpoint(asked, path), workshop, replications, progress)
    for concern in concerns.about_results(found):
        warn(concern)
    return Study(found, [contest.sampler for contest in workshop.grid], request.machine)


def _empty_cell(contest: Contest, parameters: dict[str, Any]) -> Cell:
    arrays = contest.run(contest.request.machine.devices[0], 0, 0)
    identity = (contest.label, describe_contest(contest), contest.targets)
    return Cell(*identity, arrays, parameters, contest.skipped, contest.inapplicable)


def _require_one_study(asked: Stored, replications: int, path: Path | None) -> None:
    """Processes that ran different studies would mix their results, or wait for each other."""
    designs = [(cell.design["settings"], cell.parameters, cell.targets) for cell in asked.cells]
    call = json.dumps([asked.settings, designs, replications, path is None]).encode()
    if from_leader(call) != call:
        raise InputError(
            f"Process {jax.process_index()} was given another study than process 0. All must call "
            "simulate() with the same arguments, the seed included."
        )


def _completed(
    asked: Stored, store: Checkpoint, workshop: Workshop, replications: int, progress: bool
) -> Stored:
    """The study, from what the checkpoint has and from what is run now."""
    places = list(range(len(asked.cells)))
    with store.opened() as found:
        if found is not None:
            try:  # nothing is added until all that the call shares with the file has been checked
                matches = Matching(found, asked, workshop).matches()
            except Mismatch as difference:
                store.refuse(str(difference))
            united, places = growth.united(found, asked, matches)
            store.adopt(united)
        cells = growth.as_asked(store.stored, places, asked, replications).cells
        work = [
            (position, *step)
            for position, cell in enumerate(cells)
            for step in growth.lacking(cell, workshop.whole, replications)
        ]
        for position, part, _ in work:
            workshop.order(position, part)
        done, left = sum(int(cell.reach.min()) for cell in cells), sum(len(w[2]) for w in work)
        with progress_bar(done + left, done, "replications", progress) as bar:
            for position, part, span in work:
                with contextlib.closing(_pieces(workshop, position, part, span)) as pieces:
                    for piece in pieces:
                        store.add(places[position], piece)
                        bar.update(len(piece.replications))
    return growth.as_asked(store.stored, places, asked, replications)


def _pieces(
    workshop: Workshop, position: int, part: growth.Part, span: range
) -> Generator[Piece, None, None]:
    if not workshop.applies(position, part):
        yield Piece(part, span, {})
        return
    contest, first = workshop.ready(position, part), span.start
    machine = workshop.request.machine
    records = across_processes(contest.run, machine, contest.task_size, first, span.stop)
    with contextlib.closing(records):  # type: ignore[type-var]
        for record in records:
            stop = first + len(record["rank"])
            yield Piece(part, range(first, stop), record)
            first = stop
