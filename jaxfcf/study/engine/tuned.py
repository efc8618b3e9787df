"""Fits of many samples: by the plan that a pilot finds, and exactly where that one fails."""

import threading
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxfcf.arrays.plans import USUAL
from jaxfcf.core import Sample
from jaxfcf.core.plan import Plan
from jaxfcf.runtime.draws import with_quick_draws
from jaxfcf.runtime.repeats import with_known
from jaxfcf.runtime.snapshots import Snapshot, current, has_x64, snapshot
from jaxfcf.study.engine.attempts import Attempt, BaselineFit, Fits, fallbacks, is_exact
from jaxfcf.study.engine.hardware import Machine, usual_task
from jaxfcf.study.engine.programs import (
    Answering,
    CompileError,
    Drawing,
    Rows,
    entries,
    slower_notice,
    taken,
)
from jaxfcf.study.engine.settings import study_settings

_EXACT_SHARE = 16  # a vectorised exact program takes this part of a batch; few samples need it


class Batch(NamedTuple):
    """Samples, and what a question gets with each. The arrays may have rows that are not in use."""

    rows: Rows
    samples: Sample
    given: Any

    def trimmed(self) -> "Batch":
        """The rows in use, alone."""
        return Batch(np.arange(len(self.rows)), *taken(self[1:], self.rows))


def batches(
    drawing: Drawing, device: jax.Device, tickets: np.ndarray
) -> Iterator[tuple[Batch, PyTree]]:
    """The samples of these tickets, a batch at a time, with their truths."""
    for rows, (samples, truths) in drawing(device, tickets):
        given = np.resize(tickets[: len(rows)], (len(samples.y), *tickets.shape[1:]))
        yield Batch(rows, samples, given), truths
        tickets = tickets[len(rows) :]


def _cheaply_read(leaf: Any) -> Any:
    """NumPy reads a CPU's array with no copy and no compilation. A GPU's stays where it is."""
    elsewhere = isinstance(leaf, jax.Array) and any(d.platform != "cpu" for d in leaf.devices())
    return leaf if elsewhere else np.asarray(leaf)


class Tuned:
    """The programs that do some `work` on many samples.

    Making one traces it for the `shapes` of a sample and of what is given, which finds its faults.
    An exact program is compiled only if a sample needs it. `shared` holds the arrays that are the
    same in every sample, and that batches therefore lack.
    """

    def __init__(
        self,
        work: Fits | BaselineFit,
        shapes: tuple[Sample, Any],
        machine: Machine,
        size: int,
        shared: Sample | None = None,
    ) -> None:
        self._work, self._shapes, self._shared = work, shapes, shared
        self._machine, self._size, self._x64 = machine, size, has_x64()
        self._programs: dict[Plan, Answering] = {}
        self._lock = threading.Lock()
        self.plan = self._first = work.likely(shapes[0])
        self.traced = self._attempt(self.plan)
        self.outputs = self.traced.program.outputs[1]

    def _suited(self, plan: Plan) -> Plan:
        """Under vmap a retry would gain nothing, since both sides of its branch would run."""
        return plan._replace(retry=not self._machine.vectorised or is_exact(plan))

    def _attempt(self, plan: Plan) -> Snapshot:
        return current(Attempt(self._work, self._suited(plan)), *self._shapes)

    def _batched(self, plan: Plan, attempt: Snapshot) -> Answering:
        if self._shared is not None:
            attempt = with_known(attempt, self._shapes, (self._shared, None))
        few = self._machine.vectorised and is_exact(plan) and not is_exact(self.plan)
        size = max(self._size // _EXACT_SHARE, 1) if few else self._size
        return Answering(attempt, self._machine, size, optional=not is_exact(plan))

    def program(self, plan: Plan) -> Answering:
        with self._lock:
            if plan not in self._programs:
                with study_settings(self._x64):
                    attempt = self.traced if plan == self._first else self._attempt(plan)
                    self._programs[plan] = self._batched(plan, attempt)
            return self._programs[plan]

    def release(self) -> None:
        for program in self._programs.values():
            program.release()

    def tune(self, pilot: Sequence[Batch], rehearsal: bool = False) -> None:
        """Choose the boldest plan that serves nearly all of the pilot, and compile it.

        A `rehearsal` fits the pilot by direct calls, and so needs none of the machine's devices.
        """
        with study_settings(self._x64):
            samples = [self._row(batch, row) for batch in pilot for row in batch.rows]
            plans, served = self._work.choices(samples)
            for self.plan in plans:
                try:
                    trusted = self._rehearsed(samples) if rehearsal else self._tried(pilot)
                except CompileError as error:
                    return self.give_up(self.plan, error)
                if np.asarray(trusted)[served].mean() >= USUAL:
                    break

    def _tried(self, pilot: Sequence[Batch]) -> Sequence[bool]:
        program, device = self.program(self.plan), self._machine.devices[0]
        return [each for batch in pilot for each in program(device, *self._inputs(batch))[0]]

    def _inputs(self, batch: Batch) -> tuple:
        return batch

    def _rehearsed(self, samples: Sequence[Sample]) -> Sequence[bool]:
        plan = self._suited(self.plan)
        return [bool(self._work.solved(sample, plan)[0]) for sample in samples]

    def _row(self, batch: Batch, row: int) -> Sample:
        sample = taken(jax.tree.map(_cheaply_read, batch.samples), np.asarray(row))
        return sample if self._shared is None else eqx.combine(sample, self._shared)

    def give_up(self, plan: Plan, error: CompileError) -> None:
        """Go on with an exact program, in place of a tuned one that does not compile."""
        if is_exact(plan):
            raise error
        self._machine.tell_once("compiling", slower_notice(error))
        self.plan = fallbacks(plan)[0]

    def __call__(self, device: jax.Device, batch: Batch) -> list[PyTree]:
        """Each estimator's answers for the batch's rows."""
        try:
            return self._answers(device, batch, plan := self.plan)
        except CompileError as error:
            self.give_up(plan, error)
            return self(device, batch)

    def _answers(self, device: jax.Device, batch: Batch, plan: Plan) -> list[PyTree]:
        trusted, answers = self.program(plan)(device, *batch)
        if fallbacks(plan) and len(doubtful := np.flatnonzero(~trusted)):
            self._mend(answers, doubtful, device, batch._replace(rows=batch.rows[doubtful]), plan)
        return answers

    def _mend(
        self, answers: PyTree, places: Rows, device: jax.Device, batch: Batch, failed: Plan
    ) -> None:
        """Write the next plan's answers for the batch over those at these places."""
        exact = self._answers(device, batch, fallbacks(failed)[0])
        for leaf, found in zip(*map(jax.tree.leaves, (answers, exact)), strict=True):
            leaf[places] = found


class _DrawnAttempt(eqx.Module):
    """An attempt on the sample of a ticket. Its truths come before its answers."""

    design: Snapshot
    attempt: Snapshot

    def __call__(self, ticket: Any) -> tuple[Bool[Array, ""], PyTree, list[PyTree]]:
        sample, truths = with_quick_draws(self.design, ticket)
        trusted, answers = self.attempt(sample, ticket)
        return trusted, truths, answers


class DrawnAndTuned(Tuned):
    """For a design's own estimator on a CPU: one program draws and fits, and copies nothing."""

    def __init__(self, drawing: Drawing, *settings: Any) -> None:
        super().__init__(*settings)
        self._drawing = drawing

    def _batched(self, plan: Plan, attempt: Snapshot) -> Answering:
        if is_exact(plan):
            return super()._batched(plan, attempt)
        both = snapshot(_DrawnAttempt(self._drawing.function, attempt), self._shapes[1])
        size = usual_task(entries(self._shapes[0]), entries(self.outputs))
        return Answering(both, self._machine, size, optional=True)

    def _inputs(self, batch: Batch) -> tuple:
        return batch.rows, batch.given

    def drawn(self, device: jax.Device, tickets: np.ndarray) -> tuple[PyTree, list[PyTree]] | None:
        """The truths and answers of these tickets, or None if there is no tuned program to run."""
        if is_exact(plan := self.plan) or not len(tickets):
            return None
        try:
            trusted, truths, answers = self.program(plan)(device, np.arange(len(tickets)), tickets)
        except CompileError as error:
            self.give_up(plan, error)
            return None
        doubtful = np.flatnonzero(~trusted)
        for batch, _ in batches(self._drawing, device, tickets[doubtful]):
            places, doubtful = np.split(doubtful, [len(batch.rows)])
            self._mend(answers, places, device, batch, plan)
        return truths, answers
