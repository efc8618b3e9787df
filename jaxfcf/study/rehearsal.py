"""What a study would do on a GPU, from the compiler alone."""

import dataclasses
import inspect
from collections.abc import Iterator
from typing import Any

import pandas as pd

from jaxfcf.core.validation import require_choice
from jaxfcf.notices import warn
from jaxfcf.runtime.gpus import GPUS, RESERVED_SHARE, absent_device, work_of
from jaxfcf.study import grids
from jaxfcf.study.contest import Contest
from jaxfcf.study.engine.attempts import fallbacks
from jaxfcf.study.engine.hardware import Machine
from jaxfcf.study.engine.programs import Batched, Compiled, CompileError
from jaxfcf.study.engine.tuned import Tuned
from jaxfcf.study.request import Request
from jaxfcf.study.runner import simulate


def dry_run(design: grids.Designs, gpu: str = "a100", **options: Any) -> pd.DataFrame:
    """Compile a study for a GPU without having one, and report each of its programs.

    It needs JAX's CUDA plugin, and names the packages if they are missing. It warns and refuses as
    `simulate` would on that GPU. Only the pilot is run, on the CPU.

    Args:
        design: As in `simulate`.
        gpu: "t4", "a100" or "h100". The last two have 80 GB.
        **options: Those of `simulate`, such as `estimators`, `dtype` and `batch_size`.

    Returns:
        A row for each `program`: first the main one of each estimator, then the design's draws,
        then the exact fits that take the samples which a main program cannot vouch for. `batch`
        replications run at once, in `launches` kernels and library calls. `host_loops` counts the
        loops in which the GPU waits for the host at every step; `launches` has one step of each.

    Examples:
        >>> programs = fcf.dry_run(fcf.PaperDesign(50, 50), gpu="t4")  # doctest: +SKIP
    """
    require_choice("gpu", gpu, GPUS)
    for name in options:
        require_choice("An option", name, list(inspect.signature(simulate).parameters)[1:])
    shared = inspect.signature(Request.checked).parameters.keys() & options.keys() - {"device"}
    request = Request.checked(**{name: options[name] for name in shared}, device="cpu")
    designs = grids.labelled(design)
    machine = machine_of(gpu, request.machine.batch_size)
    rows = []
    for label, each in designs.items():
        contest = Contest(label, each, dataclasses.replace(request, machine=machine))
        contest.enter()
        for name, reason in contest.inapplicable.items():
            warn(f"{label}: {name} does not apply, and has no program. {reason}")
        for name, compiled in _programs(contest, request.machine):
            rows.append(row_of(f"{label}: {name}" if len(designs) > 1 else name, compiled))
    return pd.DataFrame(rows)


def machine_of(gpu: str, batch_size: int | None) -> Machine:
    """One idle GPU of this model."""
    memory = RESERVED_SHARE * GPUS[gpu].memory_gib * 2**30
    return Machine((absent_device(gpu),), batch_size, True, memory)


def row_of(program: str, compiled: Compiled) -> dict[str, Any]:
    """A row of the frame."""
    sizes = {"batch": compiled.size, "bytes_per_replication": compiled.need // compiled.size}
    return {"program": program, **sizes, **work_of(compiled.executable.as_text())._asdict()}


def _programs(contest: Contest, cpu: Machine) -> Iterator[tuple[str, Compiled]]:
    (device,), pilot = contest.request.machine.devices, contest.pilot(cpu)
    others: dict[str, Batched] = {"draws": contest.drawing}
    for labels, entrant in contest.entrants.items():
        name = " and ".join(labels)
        if not isinstance(entrant, Tuned):
            yield name, entrant.program.compiled(device)
            continue
        entrant.tune(pilot, rehearsal=True)
        try:
            main = entrant.program(entrant.plan).compiled(device)
        except CompileError as error:
            entrant.give_up(entrant.plan, error)
            main = entrant.program(entrant.plan).compiled(device)
        yield name, main
        for plan in fallbacks(entrant.plan):
            kind = "exact" if plan.complete else "exact, with missing cells"
            others[f"{name}, {kind}"] = entrant.program(plan)
    yield from ((name, program.compiled(device)) for name, program in others.items())
