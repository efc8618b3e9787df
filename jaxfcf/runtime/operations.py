"""JAX's primitive operations in NumPy, by their names.

Each takes the operands and then the primitive's parameters. The caller casts the results. A
parameter that an operation does not name, and that is not known to be idle, is refused.
"""

import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.special

Array = np.ndarray
Axes = Sequence[int]


class UnknownParameter(Exception):
    """JAX has given a primitive a parameter that may change what it computes."""


def _divide(x: Array, y: Array) -> Array:
    """Integers round towards zero."""
    return x / y if x.dtype.kind in "fc" else np.where(y == 0, -1, (x - np.fmod(x, y)) // y)


def _round(x: Array, rounding_method: Any) -> Array:
    halfway = (rounding_method.name == "AWAY_FROM_ZERO") & (np.abs(x - np.trunc(x)) == 0.5)
    return np.where(halfway, np.trunc(x) + np.sign(x), np.rint(x))


def _convert(x: Array, new_dtype: np.dtype) -> Array:
    """As an integer, NaN is zero, and a float out of range is the nearest limit."""
    if x.dtype.kind != "f" or new_dtype.kind not in "iu":
        return x
    low, high = np.iinfo(new_dtype).min, np.iinfo(new_dtype).max
    inside = np.where((x > low) & (x < high), x, 0).astype(new_dtype)
    return np.where(x >= high, high, np.where(x <= low, low, inside))


def _horner(x: Array, *coefficients: Array, unroll: int | None = None) -> Array:
    """The constant comes first."""
    return functools.reduce(lambda total, each: total * x + each, coefficients[::-1])


def _select(which: Array, *cases: Array) -> Array:
    return np.where(which, cases[1], cases[0]) if len(cases) == 2 else np.choose(which, cases)


def _broadcast(x: Array, shape: Axes, broadcast_dimensions: Axes) -> Array:
    lengths = dict(zip(broadcast_dimensions, x.shape, strict=True))
    order = np.argsort(broadcast_dimensions) if x.ndim > 1 else None
    placed = x.transpose(order).reshape([lengths.get(axis, 1) for axis in range(len(shape))])
    return placed if placed.shape == shape else np.broadcast_to(placed, shape)


def _iota(shape: Axes, dimension: int) -> Array:
    return _broadcast(np.arange(shape[dimension]), shape, (dimension,))


def _reshape(x: Array, new_sizes: Axes, dimensions: Axes | None) -> Array:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _slice(x: Array, start_indices: Axes, limit_indices: Axes, strides: Axes | None) -> Array:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _window(shape: Axes, starts: Sequence[Array], sizes: Axes) -> tuple[slice, ...]:
    """A window that would stick out is moved back in."""
    moved = [max(min(int(s), n - k), 0) for s, n, k in zip(starts, shape, sizes, strict=True)]
    return tuple(slice(start, start + size) for start, size in zip(moved, sizes, strict=True))


def _update_slice(x: Array, update: Array, *starts: Array) -> Array:
    x = x.copy()
    x[_window(x.shape, starts, update.shape)] = update
    return x


def _pad(x: Array, value: Array, padding_config: Sequence[Axes]) -> Array:
    shape, inner, kept = [], [], []
    for length, (low, high, between) in zip(x.shape, padding_config, strict=True):
        end = max(low, 0) + length + between * max(length - 1, 0)
        shape.append(end + max(high, 0))
        inner.append(slice(max(low, 0), end, between + 1))
        kept.append(slice(max(-low, 0), end + high))
    padded = np.full(shape, value)
    padded[tuple(inner)] = x
    return padded[tuple(kept)]


def _dot(x: Array, y: Array, dimension_numbers: Any, preferred_element_type: Any) -> Array:
    """The products are summed in the preferred type, so Booleans can be counted."""
    if preferred_element_type is not None:
        x, y = (each.astype(preferred_element_type, casting="safe", copy=False) for each in (x, y))

    def arranged(array: Array, summed: Axes, batch: Axes) -> tuple[Array, list[int]]:
        free = [axis for axis in range(array.ndim) if axis not in (*summed, *batch)]
        lengths = [[array.shape[axis] for axis in part] for part in (batch, free, summed)]
        return array.transpose(*batch, *free, *summed).reshape(*map(math.prod, lengths)), lengths[1]

    summed, batch = dimension_numbers
    (left, rows), (right, columns) = map(arranged, (x, y), summed, batch)
    return (left @ right.swapaxes(1, 2)).reshape([x.shape[k] for k in batch[0]] + rows + columns)


def _cells(
    shape: Axes, indices: Array, sizes: Axes, indexed: Axes, batched: Axes, batches: Axes
) -> tuple[tuple[Array, ...], Array]:
    """The cells of each window of a gather or scatter, and whether it lies within the array.

    Both have the batch axes of `indices`, and then those of a window.
    """
    *grid, _ = indices.shape
    grids = np.indices((*grid, *sizes), sparse=True)
    cells, inside = list(grids[len(grid) :]), np.asarray(True)
    for axis, batch in zip(batched, batches, strict=True):
        cells[axis] = grids[batch]
    for axis, starts in zip(indexed, np.moveaxis(indices.astype(np.int64), -1, 0), strict=True):
        starts = np.reshape(starts, grid + [1] * len(shape))
        moved = np.clip(starts, 0, shape[axis] - sizes[axis])
        cells[axis], inside = cells[axis] + moved, inside & (moved == starts)
    inside, *cells = (np.broadcast_to(each, (*grid, *sizes)) for each in (inside, *cells))
    return tuple(cells), inside


def _gather(
    x: Array, indices: Array, dimension_numbers: Any, slice_sizes: Axes, mode: Any, fill_value: Any
) -> Array:
    offsets, collapsed, *maps = dimension_numbers
    cells, inside = _cells(x.shape, indices, slice_sizes, *maps)
    found = x[cells]
    if mode.name == "FILL_OR_DROP":
        found = np.where(inside, found, np.asarray(fill_value, x.dtype))
    found = found.squeeze(tuple(indices.ndim - 1 + axis for axis in (*collapsed, *maps[1])))
    return np.moveaxis(found, range(indices.ndim - 1, found.ndim), offsets)


def _scatter(
    put: Callable, x: Array, indices: Array, updates: Array, dimension_numbers: Any, mode: Any
) -> Array:
    window, inserted, *maps = dimension_numbers
    first = indices.ndim - 1
    updates = np.moveaxis(updates, window, range(first, updates.ndim))
    updates = np.expand_dims(updates, tuple(first + axis for axis in (*inserted, *maps[1])))
    cells, inside = _cells(x.shape, indices, updates.shape[first:], *maps)
    inside = inside | (mode.name == "CLIP")
    put(x := x.copy(), tuple(each[inside] for each in cells), updates[inside])
    return x


def _sort(*arrays: Array, dimension: int, num_keys: int) -> list[Array]:
    order = np.lexsort(arrays[:num_keys][::-1], axis=dimension)
    return [np.take_along_axis(array, order, dimension) for array in arrays]


def _eigh(x: Array, lower: bool, subset_by_index: Any) -> tuple[Array, Array]:
    if subset_by_index is not None or not np.isfinite(x).all():
        raise NotImplementedError
    values, vectors = np.linalg.eigh(x, "L" if lower else "U")
    return vectors, values


def _fourier(x: Array, fft_type: Any, fft_lengths: Axes) -> Array:
    if fft_type.name != "RFFT" or len(fft_lengths) > 1:
        raise NotImplementedError
    return np.fft.rfft(x)


def _shift_right(x: Array, places: Array) -> Array:
    unsigned = np.dtype(f"u{x.itemsize}")
    return x.astype(unsigned) >> places.astype(unsigned)


def _own_branch(platforms: Sequence[Sequence[str] | None]) -> int:
    return next(k for k, names in enumerate(platforms) if names is None or "cpu" in names)


def _cumulative(function: np.ufunc, x: Array, axis: int, reverse: bool) -> Array:
    backwards = (axis,) if reverse else ()
    return np.flip(function.accumulate(np.flip(x, backwards), axis), backwards)


def _elementwise(function: Callable[..., Array]) -> Callable[..., Array]:
    return lambda *operands: function(*operands)


def _reduction(function: np.ufunc) -> Callable[..., Array]:
    return lambda x, axes: function.reduce(x, tuple(axes))


_SAME_NAME = "abs sign floor ceil sqrt cbrt square exp expm1 log log1p sin cos tanh real imag"
_ELEMENTWISE: dict[str, Callable[..., Array]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": _divide, "pow": np.power},
    **{"neg": np.negative, "max": np.maximum, "min": np.minimum, "is_finite": np.isfinite},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal},
    **{"gt": np.greater, "ge": np.greater_equal},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
    **{"add_any": np.add, "stop_gradient": np.asarray, "copy": np.asarray, "select_n": _select},
    **{"erf": scipy.special.erf, "erfc": scipy.special.erfc, "lgamma": scipy.special.gammaln},
    "rem": lambda x, y: np.fmod(x, y) if x.dtype.kind == "f" else x - y * _divide(x, y),
    "regularized_incomplete_beta": scipy.special.betainc,
    "shift_left": np.left_shift,
    "shift_right_logical": _shift_right,
    "logistic": scipy.special.expit,
    "fmuladd": lambda x, y, z: x * y + z,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
}
_FOLDS = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}

OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: _elementwise(function) for name, function in _ELEMENTWISE.items()},
    **{f"reduce_{name}": _reduction(function) for name, function in _FOLDS.items()},
    **{f"cum{name}": functools.partial(_cumulative, fold) for name, fold in _FOLDS.items()},
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_or": _reduction(np.bitwise_or),
    "argmax": lambda x, axes: x.argmax(*axes),
    "argmin": lambda x, axes: x.argmin(*axes),
    "integer_pow": lambda x, y: x**y,
    "polynomial": _horner,
    "round": _round,
    "bitcast_convert_type": lambda x, new_dtype: x.view(new_dtype),
    "convert_element_type": _convert,
    "optimization_barrier": lambda *operands: operands,
    "platform_index": _own_branch,
    "iota": _iota,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "rev": lambda x, dimensions: np.flip(x, dimensions),
    "tile": lambda x, reps: np.tile(x, reps),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
    "unstack": lambda x, axis: np.moveaxis(x, axis, 0),
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "pad": _pad,
    "slice": _slice,
    "dynamic_slice": lambda x, *starts, slice_sizes: x[_window(x.shape, starts, slice_sizes)],
    "dynamic_update_slice": _update_slice,
    "gather": _gather,
    "scatter": functools.partial(_scatter, np.ndarray.__setitem__),
    "scatter-add": functools.partial(_scatter, np.add.at),
    "scatter-min": functools.partial(_scatter, np.minimum.at),
    "scatter-max": functools.partial(_scatter, np.maximum.at),
    "sort": _sort,
    "dot_general": _dot,
    "eigh": _eigh,
    "fft": _fourier,
}

# Parameters that change no value on one CPU, that NumPy's full accuracy meets, or that the caller's
# cast honours.
_IDLE = frozenset(
    "sharding out_sharding weak_type dtype index_dtype indices_are_sorted unique_indices "  # noqa: SIM905
    "is_stable update_jaxpr update_consts accuracy".split()
)
_IDLE_AT: dict[str, Callable[[Any], bool]] = {
    **dict.fromkeys(("algorithm", "out_dtype"), lambda value: value is None),
    "precision": lambda value: value is None or type(value) is tuple,  # and not an algorithm
    "sort_eigenvalues": bool,
}


@functools.cache
def _parameters(operation: Callable[..., Any]) -> frozenset[str]:
    return frozenset(inspect.signature(operation).parameters)


def bound(name: str, parameters: Mapping[str, Any]) -> Callable[..., Any]:
    """The operation with its parameters filled in.

    Raises:
        NotImplementedError: If NumPy lacks it, or lacks it for these values of the parameters.
        UnknownParameter: If there is one that we have never met.
    """
    if (operation := OPERATIONS.get(name)) is None:
        raise NotImplementedError(name)
    named = _parameters(operation)
    for other in parameters.keys() - named - _IDLE:
        if other not in _IDLE_AT:
            raise UnknownParameter(f"{name} has the new parameter {other}")
        if not _IDLE_AT[other](parameters[other]):
            raise NotImplementedError(f"{name} with {other}")
    return functools.partial(operation, **{k: v for k, v in parameters.items() if k in named})
