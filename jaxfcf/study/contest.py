"""One design's replications: draw, ask each estimator, and set the answers beside the truth."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence

import equinox as eqx
import jax
import numpy as np

from jaxfcf.arrays import Baseline, Estimate, Estimator
from jaxfcf.core import Polynomial, Sample
from jaxfcf.errors import InputError
from jaxfcf.runtime.snapshots import Snapshot, current, frozen, holds_user_code
from jaxfcf.study.answers import TARGETS, Answer, Answers, Health, OwnAnswers, Questions
from jaxfcf.study.engine.attempts import BaselineFit, Fits
from jaxfcf.study.engine.hardware import Machine, pilot_size
from jaxfcf.study.engine.programs import Answering, entries, joined
from jaxfcf.study.engine.schedule import Record
from jaxfcf.study.engine.settings import study_settings
from jaxfcf.study.engine.tuned import Batch, DrawnAndTuned, Tuned, batches
from jaxfcf.study.generators import TICKET
from jaxfcf.study.request import Request
from jaxfcf.study.sampling import (
    Design,
    Sampler,
    Truths,
    blaming,
    sample_sum,
    tickets_of,
)
from jaxfcf.study.storage import NO_RANK, SAMPLE_SUM

# The pilot ignores the seed, so that the seed never changes which program is compiled.
_PILOT_SEED = 0x70696C6F_00000074
_NO_FIT = (np.int32(NO_RANK), np.int32(0), np.int32(0), np.False_, np.True_)
_FIELDS = ("std_error", "df", "conf_low", "conf_high")


class _Own:
    """An estimator that is a function, with the face of `Tuned`. It has a program of its own."""

    def __init__(self, program: Answering) -> None:
        self.program, self.traced = program, program.function
        self.release = program.release
        self.outputs = self.traced.program.outputs

    def tune(self, pilot: Sequence[Batch]) -> None:
        self.program.prepare(self.program.machine.devices[0])

    def __call__(self, device: jax.Device, batch: Batch) -> list[Answers]:
        try:
            return self.program(device, batch.rows, batch.samples)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if isinstance(error, InputError) or not self.traced.program.facts.calls_python:
                raise
        # Its Python code raised. That costs it the replications in which it does, and no others.
        if len(batch.rows) == 1:
            return jax.tree.map(lambda leaf: np.full((1, *leaf.shape), np.nan), self.outputs)
        return joined([self(device, batch._replace(rows=row[None])) for row in batch.rows])


class _Overall(eqx.Module):
    """A baseline's estimate, as the answers of a function that returned it."""

    targets: tuple[str, ...]
    level: float

    def __call__(self, estimate: Estimate) -> list[Answers]:
        return OwnAnswers(lambda _: estimate, self.targets, self.level)(Sample(None, None))


def _sharing_factors(estimators: dict[str, Estimator]) -> list[tuple[str, ...]]:
    """The labels of estimators that differ in their basis alone, together."""
    groups: list[tuple[Estimator, list[str]]] = []
    for label, estimator in estimators.items():
        rest = dataclasses.replace(estimator, basis=Polynomial(1))
        alike = (labels for other, labels in groups if eqx.tree_equal(rest, other) is True)
        if (labels := next(alike, None)) is None:
            groups.append((rest, labels := []))
        labels.append(label)
    return [tuple(labels) for _, labels in groups]


class Contest:
    """Making one traces the design, and `enter` traces the estimators. That finds their faults."""

    @study_settings()
    def __init__(self, label: str, design: Design, request: Request) -> None:
        self.label, self.design, self.request = label, design, request
        with blaming(f"the design {label!r}", "A design takes one key, draws with jax.random"):
            self.sampler = Sampler(design, request.seed, request.generator, request.dtype)
            self.contenders = request.contenders(design)
            self._require_known_truths()
        self.drawing = self.sampler.program(request.machine)
        self.entrants: dict[tuple[str, ...], Tuned | _Own] = {}
        self.inapplicable: dict[str, str] = {}
        self.shapes: dict[str, tuple[int, ...]] = {}  # of each target's estimate

    def _require_known_truths(self) -> None:
        truths, targets = self.sampler.truths, self.request.targets
        fits = any(isinstance(each, Estimator) for each in self.contenders.values())
        unknown = fits and truths.keys() - {*targets, *TARGETS}
        if unknown or targets.keys() - truths.keys() or not truths:
            raise InputError(
                f"The design gives truths for {list(truths)}. Each must be one of {list(TARGETS)} "
                f"or of targets= (now {list(targets)}), and each of targets= needs a truth."
            )

    @study_settings()
    def enter(self, traced: Callable[["Tuned | _Own"], object] = lambda _: None) -> None:
        """Trace the estimators, and hand on each one's programs."""
        fitted = {k: v for k, v in self.contenders.items() if isinstance(v, Estimator)}
        groups = _sharing_factors(fitted) + [(k,) for k in self.contenders if k not in fitted]
        for labels in groups:
            subject = f"the estimator {' or '.join(map(repr, labels))}"
            takes = "An estimator takes one Sample"
            if labels[0] in fitted and self.request.targets:
                subject, takes = f"a target of {subject}", "A target takes a fit and a variance"
            with blaming(f"{subject}, for the design {self.label!r}", takes):
                try:
                    self.entrants[labels] = self._entrant(labels)
                except InputError as error:
                    if not self.request.is_baseline(labels[0]):
                        raise
                    self.inapplicable[labels[0]] = str(error)
                    continue
                for _, answers in self.entrants[labels].outputs:
                    self._require_shapes(answers)
            traced(self.entrants[labels])
        if not self.entrants:
            reasons = " ".join(f"{name}: {why}" for name, why in self.inapplicable.items())
            raise InputError(f"No estimator applies to the design {self.label!r}. {reasons}")
        outputs = entries([entrant.outputs for entrant in self.entrants.values()])
        self.task_size = self.request.machine.task(entries(self.sampler.sample), outputs)

    def _entrant(self, labels: tuple[str, ...]) -> Tuned | _Own:
        request, sampler, size = self.request, self.sampler, self.drawing.size
        first = self.contenders[labels[0]]
        shapes = (sampler.sample, TICKET)
        if type(first) is Baseline:  # a subclass may compute something else
            work = BaselineFit(frozen(first), _Overall(tuple(sampler.truths), request.level))
            return Tuned(work, shapes, request.machine, size)
        if not isinstance(first, Estimator):
            answers = OwnAnswers(frozen(first), tuple(sampler.truths), request.level)
            return _Own(Answering(current(answers, sampler.sample), request.machine, size))
        targets = {name: (TARGETS | request.targets)[name] for name in sampler.truths}
        ask = Questions(targets, request.variance_arrays, request.level, sampler.generator)
        estimators = frozen(tuple(self.contenders[label] for label in labels))
        settings = (Fits(estimators, ask), shapes, request.machine, size)
        facts = sampler.traced.program.facts
        # Named estimators read one draw, so that no digit of one depends on which others are there.
        shares = request.estimators[labels[0]] is not None
        if shares or request.machine.vectorised or facts.calls_python or facts.runs_alone:
            return Tuned(*settings)
        return DrawnAndTuned(self.drawing, *settings)

    def _require_shapes(self, answers: dict[str, list[Answer]]) -> None:
        units, periods = self.sampler.sample.y.shape
        several = self.sampler.sample.d.shape[2:]  # the axis of treatments, if there is one
        usual = dict.fromkeys(TARGETS, several)
        usual |= {"unit": (*several, units), "time": (*several, periods)}
        for name, (answer, *_) in answers.items():
            shape, truth = answer.value.shape, self.sampler.truths[name].shape
            if truth not in ((), shape):
                raise InputError(
                    f"The truth of {name!r} has shape {truth}, but its estimate has {shape}."
                )
            wanted = shape if name in self.request.targets else usual.get(name, shape)
            if shape != (wanted := self.shapes.setdefault(name, wanted)):
                raise InputError(f"The estimate of {name!r} has shape {shape}, and not {wanted}.")

    @property
    def targets(self) -> list[str]:
        """Those that some estimator answers."""
        return sorted(self.shapes)

    @property
    def skipped(self) -> dict[str, list[str]]:
        """The targets that each estimator has no estimate of."""
        answered = {label: ["overall"] for label in self.inapplicable} | {
            label: list(answers)
            for labels, entrant in self.entrants.items()
            for label, (_, answers) in zip(labels, entrant.outputs, strict=True)
        }
        lacking = {k: [t for t in self.targets if t not in own] for k, own in answered.items()}
        return {label: targets for label, targets in lacking.items() if targets}

    def users_programs(self) -> Iterator[tuple[tuple[str, ...], Snapshot]]:
        """The traces that hold code of the user's, by the labels of their estimators."""
        shared = (self.request.targets, self.request.variances)
        for labels, entrant in self.entrants.items():
            own = [self.contenders[label] for label in labels]
            if holds_user_code((own, shared) if isinstance(own[0], Estimator) else own):
                yield labels, entrant.traced

    def release(self) -> None:
        """Hold no compiled code. Running again would fetch it, or compile it anew."""
        self.drawing.release()
        for entrant in self.entrants.values():
            entrant.release()

    def pilot(self, machine: Machine | None = None) -> list[Batch]:
        """The samples that the plans are chosen on, drawn on the study's machine or on this one."""
        drawing = self.drawing if machine is None else self.sampler.program(machine)
        tickets = tickets_of(_PILOT_SEED, 0, pilot_size(entries(self.sampler.sample)))
        drawn = batches(drawing, drawing.machine.devices[0], tickets)
        return [batch.trimmed() if drawing.machine.vectorised else batch for batch, _ in drawn]

    @study_settings()
    def run(self, device: jax.Device, first: int, count: int) -> Record:
        """Replications first … first + count − 1. docs/studies.md lists the arrays."""
        layout = (self.sampler.truths, [entrant.outputs for entrant in self.entrants.values()])
        none = jax.tree.map(lambda leaf: np.empty((0, *leaf.shape), leaf.dtype), layout)
        sums: list[float] | None = [] if self.sampler.traced.program.facts.calls_python else None
        parts = list(self._parts(device, tickets_of(self.request.seed, first, count), sums))
        truths, outputs = joined(parts or [none])
        found = {
            label: answers
            for labels, each in zip(self.entrants, outputs, strict=True)
            for label, answers in zip(labels, each, strict=True)
        }
        ordered = [found.get(label, (None, {})) for label in self.contenders]
        record = self._record(count, truths, ordered)
        return record if sums is None else record | {SAMPLE_SUM: np.array(sums)}

    def _parts(
        self, device: jax.Device, tickets: np.ndarray, sums: list[float] | None
    ) -> Iterator[tuple[Truths, list[list[Answers]]]]:
        """The truths and each entrant's answers, batch by batch. It adds to `sums`."""
        first, *_ = entrants = self.entrants.values()
        if isinstance(first, DrawnAndTuned) and (both := first.drawn(device, tickets)):
            yield both[0], [both[1]]
            return
        for batch, truths in batches(self.drawing, device, tickets):
            if sums is not None:
                arrays = jax.tree.leaves(jax.device_get(batch.samples))
                sums += [sample_sum([array[row] for array in arrays]) for row in batch.rows]
            own = {name: np.asarray(truth)[batch.rows] for name, truth in truths.items()}
            yield own, [entrant(device, batch) for entrant in entrants]

    def _record(self, count: int, truths: Truths, found: list[Answers]) -> Record:
        none = [np.full(count, value) for value in _NO_FIT]
        healths = zip(*(health or none for health, _ in found), strict=True)
        record = {k: np.stack(v, axis=1) for k, v in zip(Health._fields, healths, strict=True)}
        for name in self.targets:
            size = int(np.prod(self.shapes[name]))
            truth = truths[name].reshape(count, entries(self.sampler.truths[name]))
            shape = (count, len(found), len(self.request.variances), size)
            arrays = {field: np.full(shape, np.nan) for field in ("estimate", *_FIELDS)}
            covers = np.full(shape[:-1], np.nan)
            for position, (_, answers) in enumerate(found):
                # A function's one answer stands under every variance.
                for first, answer in enumerate(answers.get(name, ())):
                    columns = (answer.value, answer.se, answer.df, *self._interval(answer))
                    for array, values in zip(arrays.values(), columns, strict=True):
                        array[:, position, first:] = np.asarray(values).reshape(count, 1, size)
                    covers[:, position, first:] = _band_covers(answer, truth)[:, None]
            arrays["estimate"] = arrays["estimate"][:, :, 0]
            arrays |= {"truth": np.broadcast_to(truth, (count, size)), "band_covers": covers}
            record |= {f"{field}:{name}": values for field, values in arrays.items()}
        return dict(sorted(record.items()))

    def _interval(self, answer: Answer) -> Sequence[np.ndarray]:
        value, se, df, interval, _ = answer
        with np.errstate(invalid="ignore"):
            limits = interval or Estimate(value, se, df).interval(self.request.level)
        return [np.where(se >= 0, np.asarray(limit), np.nan) for limit in limits]


def _band_covers(answer: Answer, truth: np.ndarray) -> np.ndarray:
    if answer.band is None:
        return np.full(len(truth), np.nan)
    floor, ceiling = map(np.asarray, answer.band)
    inside = np.all((floor <= truth) & (truth <= ceiling) | np.isnan(floor), axis=1)
    return np.where(np.isnan(floor).all(axis=1), np.nan, inside)
