"""One question to the fits of many given panels."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from jaxfcf.arrays import Fit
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
from jaxfcf.errors import InputError, JaxfcfWarning
from jaxfcf.runtime import is_concrete
from jaxfcf.runtime.snapshots import frozen
from jaxfcf.study.answers import Health, health_of
from jaxfcf.study.engine.hardware import Machine, pilot_size
from jaxfcf.study.engine.programs import entries
from jaxfcf.study.engine.schedule import even_share, in_order, one_blas_thread, progress_bar
from jaxfcf.study.engine.tuned import Batch, Tuned
from jaxfcf.study.sampling import blaming


class _Question(eqx.Module):
    function: Callable[[Fit], PyTree]

    def __call__(self, fit: Fit, _: None) -> tuple[Health, PyTree]:
        return health_of(fit), self.function(fit)


class _Panels:
    """Arrays with a first axis of panels, which are read a batch at a time."""

    def __init__(self, given: Sample) -> None:
        if not is_concrete(given):
            raise InputError("map_fits needs the values. Under jit or grad, use jax.vmap of fit.")
        named = {k: v for k, v in given._asdict().items() if v is not None or k in ("y", "d")}
        self._arrays = {name: np.asarray(as_numbers(name, v)) for name, v in named.items()}
        shapes = {name: array.shape for name, array in self._arrays.items()}
        if len({shape[:1] for shape in shapes.values()}) > 1 or min(map(len, shapes.values())) < 2:
            raise InputError(
                f"Every array needs a first axis of panels, of one length, but the shapes are "
                f"{shapes}. For an array that all panels share, use np.broadcast_to."
            )
        self.count = shapes["y"][0]
        if not self.count:
            raise InputError("There is no panel to fit: the first axis of y is empty.")
        dtype = as_floats({name: array[:0] for name, array in self._arrays.items()})["y"].dtype
        one = {name: jax.ShapeDtypeStruct(shape[1:], dtype) for name, shape in shapes.items()}
        try:
            self.sample = jax.eval_shape(checked_sample, _sample(one))
        except InputError as error:
            raise InputError(f"In each panel, after the first axis: {error}") from error

    def batches(self, panels: range, size: int) -> Iterator[Batch]:
        for start in range(0, len(panels), size):
            part = panels[start : start + size]
            taken = {
                name: _filled(self._arrays[name][part.start : part.stop : part.step], one, size)
                for name, one in self.sample._asdict().items()
                if one is not None
            }
            yield np.arange(len(part)), _sample(taken), None


def _sample(arrays: dict[str, Any]) -> Sample:
    return Sample._make(map(arrays.get, Sample._fields))


def _filled(panels: np.ndarray, one: jax.ShapeDtypeStruct, size: int) -> np.ndarray:
    panels = panels.reshape(len(panels), *one.shape).astype(one.dtype, copy=False)
    return panels if len(panels) == size else np.resize(panels, (size, *one.shape))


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
        batch_size: As in `simulate`.
        device: As in `simulate`.
        progress: Whether to show a bar on a terminal.
        **options: The other settings of `fit`, such as `augment`.

    Examples:
        >>> panels = [np.stack([array, array]) for array in (y, d, x, controls)]
        >>> fcf.map_fits(lambda fit: fit.ame(), *panels).value.shape
        (2,)
    """
    if not callable(function):
        raise InputError(
            "map_fits takes a function of a fit first, such as lambda fit: fit.ame().value."
        )
    for name in options:
        require_choice("An option", name, [each.name for each in dataclasses.fields(Estimator)])
    estimator = frozen(Estimator(basis, factors, **options))
    panels = _Panels(Sample(y, d, x, controls, instrument))  # type: ignore[arg-type]
    machine, each = Machine.of(device, batch_size), entries(panels.sample)
    size = machine.sizes(each)[0]
    with blaming("the function of map_fits", "It takes one Fit"):
        tuned = Tuned((estimator,), _Question(function), (panels.sample, None), machine, size)
    shapes = jax.tree.leaves(tuned.outputs)
    share = even_share(panels.count, machine.sizes(each, entries(shapes))[1], machine.workers)
    share = -(-share // size) * size  # whole batches need no copy
    leaves = [np.empty((panels.count, *leaf.shape), leaf.dtype) for leaf in shapes]

    def task(device: jax.Device, first: int, count: int) -> int:
        for batch in panels.batches(range(first, first + count), size):
            for leaf, found in zip(leaves, tuned(device, *batch), strict=True):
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
    ((health, outputs),) = jax.tree.unflatten(jax.tree.structure(tuned.outputs), leaves)
    for concern in _concerns(health, panels.sample.y.shape[0]):
        warnings.warn(concern, JaxfcfWarning, stacklevel=2)
    return outputs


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
