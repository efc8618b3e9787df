"""One question to the fits of many given panels."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from jaxfcf.arrays import Fit, without_scores
from jaxfcf.checks import CENTRING_TRAP
from jaxfcf.core import (
    PCA,
    AbstractBasis,
    AbstractFactorSource,
    Estimator,
    Polynomial,
    Sample,
    Status,
    as_floats,
    as_numbers,
    checked_sample,
)
from jaxfcf.core.validation import require_choice
from jaxfcf.errors import InputError
from jaxfcf.notices import warn
from jaxfcf.runtime import is_concrete
from jaxfcf.runtime.snapshots import frozen, has_x64
from jaxfcf.study.answers import Health, health_of
from jaxfcf.study.engine.hardware import Machine, pilot_size, power_of_two
from jaxfcf.study.engine.programs import entries
from jaxfcf.study.engine.schedule import even_share, in_order, one_blas_thread, progress_bar
from jaxfcf.study.engine.settings import study_settings
from jaxfcf.study.engine.tuned import Batch, Tuned
from jaxfcf.study.sampling import blaming


class _Question(eqx.Module):
    function: Callable[[Fit], PyTree]

    def __call__(self, fit: Fit, _: None) -> tuple[Health, PyTree]:
        return health_of(fit), without_scores(self.function(fit))


class _Panels:
    """Arrays with a first axis of panels, which are read a batch at a time, and shared ones."""

    def __init__(self, given: Sample, shared: str | Sequence[str]) -> None:
        named = {k: v for k, v in given._asdict().items() if v is not None or k in ("y", "d")}
        shared = list(shared) if isinstance(shared, tuple | list | set) else [shared]  # type: ignore[list-item]
        for name in shared:
            require_choice("A name in shared", name, list(named))
        arrays = {name: np.asarray(as_numbers(name, values)) for name, values in named.items()}
        self._own = {name: array for name, array in arrays.items() if name not in shared}
        self.count = _count(self._own)
        dtype = as_floats({name: np.empty(0, a.dtype) for name, a in arrays.items()})["y"].dtype
        shapes = {name: array.shape[name in self._own :] for name, array in arrays.items()}
        one = {name: jax.ShapeDtypeStruct(shape, dtype) for name, shape in shapes.items()}
        try:
            self.sample = jax.eval_shape(checked_sample, _sample(one))
        except InputError as error:
            raise InputError(f"In each panel, after the first axis: {error}") from error
        common = self._as_checked({name: arrays[name][None] for name in shared})
        self.shared = jax.tree.map(lambda array: array[0], common) if shared else None

    def _as_checked(self, arrays: dict[str, np.ndarray]) -> Sample:
        """Panels of these arrays, in the shape and precision of the checked sample."""
        like = self.sample._asdict()
        return _sample(
            {
                name: array.reshape(len(array), *one.shape).astype(one.dtype, copy=False)
                for name, array in arrays.items()
                if (one := like[name]) is not None
            }
        )

    def batches(self, panels: range, size: int) -> Iterator[Batch]:
        for start in range(0, len(panels), size):
            part = panels[start : start + size]
            own = {name: a[part.start : part.stop : part.step] for name, a in self._own.items()}
            yield Batch(np.arange(len(part)), self._as_checked(own), None)


def _count(arrays: dict[str, np.ndarray]) -> int:
    shapes = {name: array.shape for name, array in arrays.items()}
    if not shapes:
        raise InputError("Every array is shared, so there is only one panel. Use fit.")
    if len({shape[:1] for shape in shapes.values()}) > 1 or min(map(len, shapes.values())) < 2:
        raise InputError(
            f"Every array needs a first axis of panels, of one length, but the shapes are "
            f'{shapes}. Name an array that all panels share, as in shared=("d", "x").'
        )
    if not (count := next(iter(shapes.values()))[0]):
        raise InputError(
            f"There is no panel to fit: the first axis of {next(iter(shapes))} is empty."
        )
    return count


def _sample(arrays: dict[str, Any]) -> Sample:
    return Sample._make(map(arrays.get, Sample._fields))


def map_fits(
    function: Callable[[Fit], PyTree],
    y: Float[ArrayLike, "panels units periods"],
    d: Float[ArrayLike, "panels units periods"],
    x: Float[ArrayLike, "panels periods series"] | None = None,
    controls: Float[ArrayLike, "panels units periods controls"] | None = None,
    instrument: Float[ArrayLike, "panels units periods *instruments"] | None = None,
    basis: AbstractBasis = Polynomial(1),
    factors: AbstractFactorSource = PCA(),
    *,
    shared: str | Sequence[str] = (),
    batch_size: int | None = None,
    device: str | Sequence[jax.Device] | None = None,
    progress: bool = True,
    **options: Any,
) -> PyTree:
    """`function(fit(...))` for each of many panels, on every core or device.

    It gives what `jax.vmap` would, as NumPy arrays with a first axis of panels. It is quicker, and
    reads only a few panels at a time, so the arrays may be mapped from files. A panel that cannot
    be fitted has NaN estimates and its reason in `fit.status`, and spoils no other.

    Args:
        function: A JAX function from a `Fit` to arrays, or to any pytree of them.
        y: As in `fit`, after a first axis of panels.
        d: Likewise.
        x: Likewise.
        controls: Likewise.
        instrument: Likewise.
        basis: As in `fit`.
        factors: As in `fit`.
        shared: The names of arrays that are the same in every panel, and have no axis of panels.
            What rests on them alone, such as the factors of a shared x, is computed once.
        batch_size: As in `simulate`.
        device: As in `simulate`.
        progress: Whether to show a bar on a terminal.
        **options: The other settings of `fit`, such as `augment`.

    Examples:
        >>> panels = [np.stack([array, array]) for array in (y, d, x, controls)]
        >>> fcf.map_fits(lambda fit: fit.ame(), *panels).value.shape
        (2,)
        >>> outcomes = np.stack([y, 2 * y, 3 * y])
        >>> fcf.map_fits(lambda fit: fit.ame(), outcomes, d, x, shared=("d", "x")).value.shape
        (3,)
    """
    if not callable(function):
        raise InputError(
            "map_fits takes a function of a fit first, such as lambda fit: fit.ame().value."
        )
    for name in options:
        require_choice("An option", name, [each.name for each in dataclasses.fields(Estimator)])
    given = Sample(y, d, x, controls, instrument)  # type: ignore[arg-type]
    if not is_concrete(given):
        raise InputError("map_fits needs the values. Under jit or grad, use jax.vmap of fit.")
    with study_settings(has_x64()):
        panels = _Panels(given, shared)
        estimator = frozen(Estimator(basis, factors, **options))
        machine = Machine.of(device, batch_size)
        health, outputs = _answers(function, panels, estimator, machine, progress)
    for concern in _concerns(health, panels.sample.y.shape[0]):
        warn(concern)
    return outputs


def _answers(
    function: Callable[[Fit], PyTree],
    panels: _Panels,
    estimator: Estimator,
    machine: Machine,
    progress: bool,
) -> tuple[Health, PyTree]:
    each = entries(panels.sample)
    size = machine.batch(each)
    if machine.vectorised:
        size = min(size, power_of_two(2 * panels.count - 1))
    with blaming("the function of map_fits", "It takes one Fit"):
        shapes = (panels.sample, None)
        tuned = Tuned((estimator,), _Question(function), shapes, machine, size, panels.shared)
    outputs, structure = jax.tree.flatten(tuned.outputs)
    share = even_share(panels.count, machine.task(each, entries(outputs)), machine.workers)
    share = -(-share // size) * size  # whole batches need no copy
    leaves = [np.empty((panels.count, *leaf.shape), leaf.dtype) for leaf in outputs]

    def task(device: jax.Device, first: int, count: int) -> int:
        for batch in panels.batches(range(first, first + count), size):
            for leaf, found in zip(leaves, jax.tree.leaves(tuned(device, batch)), strict=True):
                leaf[first : first + len(found)] = found
            first += size
        return count

    everyone, tried = range(panels.count), min(pilot_size(each), max(panels.count // 100, 4))
    spans = (everyone[start : start + share] for start in everyone[::share])
    with one_blas_thread(), progress_bar(panels.count, 0, "panels", progress) as bar:
        tuned.tune(list(panels.batches(everyone[:: max(panels.count // tried, 1)][:tried], size)))
        with contextlib.closing(in_order(task, machine, spans)) as counts:  # type: ignore[type-var]
            for count in counts:
                bar.update(count)
    return structure.unflatten(leaves)[0]


def _concerns(health: Health, units: int) -> Iterator[str]:
    def among(flags: np.ndarray) -> str:
        return f"{flags.sum():,} of {len(flags):,} panels, first number {np.argmax(flags)}"

    if (lost := np.asarray(health.units_left_out) == units).any():
        reason = Status(int(health.status[np.argmax(lost)])).reason
        yield f"No unit is usable in {among(lost)}, where for its first unit {reason}."
    if (centred := np.asarray(health.centred)).any():
        yield f"In {among(centred)}: {CENTRING_TRAP}"
    if (unfinished := ~np.asarray(health.converged)).any():
        yield f"Filling x by EM did not converge in {among(unfinished)}. Raise max_iterations."
