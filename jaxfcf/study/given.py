"""One question to the fits of many given panels."""

import contextlib
import dataclasses
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from jaxfcf.arrays import Estimator, Fit, as_floats, as_numbers, checked_sample, without_scores
from jaxfcf.arrays.inputs import on_cells
from jaxfcf.checks import CENTRING_TRAP
from jaxfcf.core import PCA, AbstractBasis, AbstractFactorSource, Polynomial, Sample, Status
from jaxfcf.core.estimator import one_or_tuple
from jaxfcf.core.validation import require_choice
from jaxfcf.errors import InputError
from jaxfcf.notices import warn
from jaxfcf.runtime import is_concrete
from jaxfcf.runtime.snapshots import frozen, has_x64
from jaxfcf.study.answers import Health, health_of
from jaxfcf.study.engine.attempts import Fits
from jaxfcf.study.engine.hardware import Machine, pilot_size, power_of_two
from jaxfcf.study.engine.programs import entries
from jaxfcf.study.engine.schedule import in_order, one_blas_thread, progress_bar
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
        names = list(shared) if isinstance(shared, tuple | list | set) else [shared]
        for name in names:
            require_choice("A name in shared", name, list(named))
        arrays = Sample(**{name: _numbers(name, values) for name, values in named.items()})
        is_own = jax.tree.map_with_path(lambda path, _: path[0].name not in names, arrays)
        self._own, common = eqx.partition(arrays, is_own)
        self.count = _count(self._own)
        floats = jax.tree.leaves(arrays._replace(absorb=None))
        dtype = as_floats({str(k): np.empty(0, a.dtype) for k, a in enumerate(floats)})["0"].dtype

        def one(path: tuple, array: np.ndarray, own: bool) -> jax.ShapeDtypeStruct:
            kind = np.int32 if path[0].name == "absorb" else dtype
            return jax.ShapeDtypeStruct(array.shape[own:], kind)

        try:
            shapes = jax.tree.map_with_path(one, arrays, is_own)
            self.sample = jax.eval_shape(checked_sample, shapes)
        except InputError as error:
            raise InputError(f"In each panel, after the first axis: {error}") from error
        common = self._as_checked(jax.tree.map(lambda array: array[None], common))
        self.shared = jax.tree.map(lambda array: array[0], common) if names else None

    def _as_checked(self, arrays: Sample) -> Sample:
        """Panels of these arrays, in the shapes and types of the checked sample."""

        def like(one: jax.ShapeDtypeStruct | None, panels: np.ndarray | None) -> Any:
            if one is None or panels is None:
                return None
            panels, cells = panels.astype(one.dtype, copy=False), one.shape
            if panels[0].size < one.size:  # it has a value for each unit, or for each date
                cells = on_cells("", panels[0], one.shape[:2]).shape + one.shape[2:]
            panels = panels.reshape(len(panels), *cells)
            return np.broadcast_to(panels, (len(panels), *one.shape))

        return jax.tree.map(like, self.sample, arrays, is_leaf=lambda node: node is None)

    def batches(self, panels: range, size: int) -> Iterator[Batch]:
        for start in range(0, len(panels), size):
            part = panels[start : start + size]
            rows = operator.itemgetter(slice(part.start, part.stop, part.step))
            yield Batch(np.arange(len(part)), self._as_checked(jax.tree.map(rows, self._own)), None)


def _numbers(name: str, values: Any) -> Any:
    """An argument as NumPy arrays. What `fit` would refuse, and a program cannot, is refused."""
    if name == "absorb":
        keys = tuple(np.asarray(key) for key in values.keys)
        if any(key.dtype.kind not in "iub" or key.max(initial=0) >= 2**31 for key in keys):
            raise InputError(
                "absorb takes arrays of whole numbers below 2**31, with −1 for a missing cell. "
                "np.unique(labels, return_inverse=True)[1] makes them from labels."
            )
        return dataclasses.replace(values, keys=keys)
    array = np.asarray(as_numbers(name, values))
    if name == "weights" and np.fmin.reduce(array, axis=None, initial=0) < 0:
        raise InputError("Some weights are negative. Use 0 to leave a cell out.")
    return array


def _count(arrays: Sample) -> int:
    named = jax.tree.leaves_with_path(arrays)
    shapes = {jax.tree_util.keystr(path)[1:]: array.shape for path, array in named}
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


def map_fits(
    function: Callable[[Fit], PyTree],
    y: Float[ArrayLike, "panels units periods"],
    d: Float[ArrayLike, "panels units periods *treatments"],
    x: Float[ArrayLike, "panels periods series"] | None = None,
    controls: Float[ArrayLike, "panels units periods controls"] | None = None,
    instrument: Float[ArrayLike, "panels units periods *instruments"] | None = None,
    basis: AbstractBasis | Sequence[AbstractBasis] = Polynomial(1),
    factors: AbstractFactorSource = PCA(),
    *,
    modifiers: Float[ArrayLike, "panels units periods *modifiers"] | None = None,
    absorb: Any = None,
    weights: Float[ArrayLike, "panels *cells"] | None = None,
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
        modifiers: As in `fit`, after a first axis of panels.
        absorb: As in `fit`. Arrays of group numbers have a first axis of panels.
        weights: As in `fit`, after a first axis of panels.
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
    given = Sample(
        y, d, x, controls, instrument, modifiers=modifiers, absorb=absorb, weights=weights
    )
    if not is_concrete(given):
        raise InputError("map_fits needs the values. Under jit or grad, use jax.vmap of fit.")
    with study_settings(has_x64()):
        panels = _Panels(given, shared)
        estimator = frozen(Estimator(one_or_tuple(basis), factors, **options))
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
        tuned = Tuned(Fits((estimator,), _Question(function)), shapes, machine, size, panels.shared)
    outputs, structure = jax.tree.flatten(tuned.outputs)
    leaves = [np.empty((panels.count, *leaf.shape), leaf.dtype) for leaf in outputs]

    def task(device: jax.Device, first: int, count: int) -> int:
        (batch,) = panels.batches(range(first, first + count), size)
        for leaf, found in zip(leaves, jax.tree.leaves(tuned(device, batch)), strict=True):
            leaf[first : first + count] = found
        return count

    everyone, tried = range(panels.count), min(pilot_size(each), max(panels.count // 100, 4))
    spans = (everyone[start : start + size] for start in everyone[::size])
    with one_blas_thread(), progress_bar(panels.count, 0, "panels", progress) as bar:
        tuned.tune(list(panels.batches(everyone[:: max(panels.count // tried, 1)][:tried], size)))
        with contextlib.closing(in_order(task, machine, spans)) as counts:  # type: ignore[type-var]
            for count in counts:
                bar.update(count)
    return jax.tree.unflatten(structure, leaves)[0]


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
