"""Fits of many samples: by the shortcut that a pilot finds, and exactly where that one fails."""

import dataclasses
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxfcf.arrays import Fit
from jaxfcf.arrays.plans import (
    USUAL,
    Shortcut,
    boldest,
    has_complete_panels,
    quick_fits,
    usual_shortcut,
)
from jaxfcf.core import Estimator, Sample
from jaxfcf.runtime.draws import with_quick_draws
from jaxfcf.runtime.snapshots import Snapshot, current, snapshot
from jaxfcf.study.engine.hardware import Machine
from jaxfcf.study.engine.programs import Answering, Drawing, Rows

_LIKELY_RANK = 2  # the first trace, which finds faults, is of use again if this is right

Batch = tuple[Rows, Sample, Any]  # the rows in use, their samples, and what `ask` gets with each


class _Attempt(eqx.Module):
    """One sample's answers by a shortcut, after whether they can be trusted."""

    estimators: tuple[Estimator, ...]
    ask: Callable[[Fit, Any], PyTree]
    shortcut: Shortcut
    retry: bool

    def __call__(self, sample: Sample, given: Any) -> tuple[Bool[Array, ""], list[PyTree]]:
        trusted, fits = quick_fits(sample, self.estimators, self.shortcut, self.retry)
        with jax.default_matmul_precision("highest"):
            return trusted, [self.ask(fit, given) for fit in fits]


class _DrawnAttempt(eqx.Module):
    """An attempt on the sample of a ticket. Its truths come before its answers."""

    design: Snapshot
    attempt: Snapshot

    def __call__(self, ticket: Any) -> tuple[Bool[Array, ""], PyTree, list[PyTree]]:
        sample, truths = with_quick_draws(self.design, ticket)
        trusted, answers = self.attempt(sample, ticket)
        return trusted, truths, answers


class Tuned:
    """`ask(fit, given)` for each of some estimators that differ in their basis alone.

    Making one traces it for the `shapes` of a sample and of what is given, which finds its faults.
    The exact program is compiled only if a sample needs it.
    """

    def __init__(
        self,
        estimators: tuple[Estimator, ...],
        ask: Callable[[Fit, Any], PyTree],
        shapes: tuple[Sample, Any],
        machine: Machine,
        size: int,
    ) -> None:
        self._estimators, self._ask, self._shapes = estimators, ask, shapes
        self._machine, self.size = machine, size
        self._programs: dict[Shortcut, Answering] = {}
        self._lock = threading.Lock()
        prepared = jax.eval_shape(lambda sample: estimators[0].prepared(sample), shapes[0])
        self.shortcut = boldest(prepared, estimators[0], _LIKELY_RANK)
        self.traced = self._attempt(self.shortcut)
        self.outputs = self.traced.program.outputs[1]
        self._first = self.shortcut

    def _attempt(self, shortcut: Shortcut) -> Snapshot:
        retry = not self._machine.vectorised or shortcut.width is None
        return current(_Attempt(self._estimators, self._ask, shortcut, retry), *self._shapes)

    def _function(self, attempt: Snapshot) -> Snapshot:
        return attempt

    def program(self, shortcut: Shortcut) -> Answering:
        with self._lock:
            if shortcut not in self._programs:
                machine = self._machine
                if shortcut.width is None:  # it takes the few rows that need it, in turn
                    machine = dataclasses.replace(machine, vectorised=False)
                attempt = self.traced if shortcut == self._first else self._attempt(shortcut)
                self._programs[shortcut] = Answering(self._function(attempt), machine, self.size)
            return self._programs[shortcut]

    def tune(self, pilot: Sequence[Batch]) -> None:
        """Choose the boldest shortcut that serves nearly all of the pilot, and compile it."""
        samples = [self._row(batch, row) for rows, batch, _ in pilot for row in rows]
        usual, served = usual_shortcut(samples, self._estimators[0])
        device = self._machine.devices[0]
        for self.shortcut in usual.and_warier():
            trusted = np.concatenate([self._run(self.shortcut, device, *b)[0] for b in pilot])
            if trusted[served].mean() >= USUAL:
                break

    def _run(self, shortcut: Shortcut, device: jax.Device, *batch: Any) -> list[np.ndarray]:
        return self.program(shortcut)(device, *batch)

    def _row(self, samples: Sample, row: int) -> Sample:
        sample = jax.tree.map(lambda leaf: np.asarray(leaf)[row], samples)
        return sample if self._estimators[0].use_instrument else sample._replace(instrument=None)

    def _samples(self, device: jax.Device, rows: Rows, *data: Any) -> Iterator[Sample]:
        return (self._row(data[0], row) for row in rows)

    def __call__(self, device: jax.Device, rows: Rows, *data: Any) -> list[np.ndarray]:
        """The leaves of the answers, for these rows of the samples and of what is given."""
        trusted, *leaves = self._run(self.shortcut, device, rows, *data)
        doubtful = np.flatnonzero(~trusted)
        samples = self._samples(device, rows[doubtful], *data)
        whole = np.array([has_complete_panels(each, self._estimators[0]) for each in samples])
        for complete in set(whole.tolist()):
            places = doubtful[whole == complete]
            _, *exact = self._run(Shortcut(complete=complete), device, rows[places], *data)
            for leaf, found in zip(leaves, exact, strict=True):
                leaf[places] = found
        return leaves


class DrawnAndTuned(Tuned):
    """`Tuned`, in one program with the design, so that a sample never leaves the core's cache.

    It ignores the samples of a batch, draws them from the tickets given, and puts their truths
    before its answers.
    """

    def __init__(self, drawing: Drawing, *settings: Any) -> None:
        super().__init__(*settings)
        self._drawing = drawing

    def _function(self, attempt: Snapshot) -> Snapshot:
        return snapshot(_DrawnAttempt(self._drawing.function, attempt), self._shapes[1])

    def _run(self, shortcut: Shortcut, device: jax.Device, *batch: Any) -> list[np.ndarray]:
        rows, _, tickets = batch
        return self.program(shortcut)(device, rows, np.resize(tickets, (self.size, 3)))

    def _samples(self, device: jax.Device, rows: Rows, *data: Any) -> Iterator[Sample]:
        size, tickets = self._drawing.size, data[1]
        for start in range(0, len(rows), size):
            part = tickets[rows[start : start + size]]
            samples = self._drawing(device, np.arange(len(part)), np.resize(part, (size, 3)))[0]
            yield from (self._row(samples, row) for row in range(len(part)))
