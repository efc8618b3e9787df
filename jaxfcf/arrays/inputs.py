"""Checks of the shapes and values of a sample's arrays."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfcf.core.sample import Sample
from jaxfcf.errors import InputError
from jaxfcf.runtime.precision import is_concrete, require_x64_for_float64


def as_numbers(name: str, values: Any) -> Any:
    """A JAX or NumPy array of real numbers, at the precision that it came in."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(np.result_type(values, np.float32)), np.nan)
    try:
        if not isinstance(values, jax.Array):
            values = np.asarray(values) if is_concrete(values) else jnp.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error
    if not any(jnp.issubdtype(values.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise InputError(
            f"{name} must be an array of real numbers, with NaN for a missing cell, but its type "
            f"is {values.dtype}. For a table with labels, use estimate()."
        )
    return values


def as_floats(arrays: dict[str, Any]) -> dict[str, Any]:
    """The arrays at one precision: float64 if any has it, and float32 if that was chosen."""
    arrays = {name: as_numbers(name, values) for name, values in arrays.items()}
    require_x64_for_float64(arrays)
    floats = [a.dtype for a in arrays.values() if jnp.issubdtype(a.dtype, jnp.floating)]
    dtype = np.float32 if floats and np.float64 not in floats else jnp.result_type(float)
    return {name: a if a.dtype == dtype else a.astype(dtype) for name, a in arrays.items()}


def require_no_infinity(name: str, values: Any) -> None:
    """Refuse an infinite cell, where values can be inspected."""
    if is_concrete(values) and (infinite := np.isinf(np.asarray(values))).any():
        position = ", ".join(str(index) for index in np.argwhere(infinite)[0])
        raise InputError(
            f"{name}[{position}] is infinite. Correct it, or set it to NaN to mark it as missing."
        )


def checked_sample(sample: Sample) -> Sample:
    """The sample with y, d: (N, T), x: (T, L), controls: (N, T, K) and instrument: (N, T, S).

    Several treatments are (N, T, M), modifiers (N, T, Z), and weights and keys (N, T). An x without
    series becomes None.
    """
    given = sample._replace(absorb=None)._asdict()
    arrays = as_floats({k: v for k, v in given.items() if v is not None or k in ("y", "d")})
    for name, values in arrays.items():
        require_no_infinity(name, values)
    y, d, x = arrays["y"], arrays["d"], arrays.get("x")
    if y.ndim not in (1, 2) or y.size == 0:
        raise InputError(f"y must have shape (N, T), or (T,) for one series, not {y.shape}.")
    if d.shape[: y.ndim] != y.shape or d.ndim > y.ndim + 1 or not d.size:
        raise _mismatch("d", d.shape, y.shape, f"{y.shape}")
    periods = y.shape[-1]
    if x is None or x.shape == (periods, 0):
        x = None
    elif x.ndim != 2 or x.shape[0] != periods:
        hint = ""
        if x.ndim == 2 and x.shape[1] == periods:
            hint = " Transpose x."
        elif x.ndim == 2 and x.shape[0] == y.shape[0]:
            hint = " Transpose y and d: their dates run along the last axis."
        raise _mismatch("x", x.shape, y.shape, f"(T, L) = ({periods}, L)", hint)

    shape, blocks = (y.size // periods, periods), {}
    if "modifiers" in arrays and arrays["modifiers"].shape[: y.ndim] != y.shape:
        blocks["modifiers"] = _spread("modifiers", arrays.pop("modifiers"), shape)[:, :, None]
    if "weights" in arrays:
        blocks["weights"] = _spread("weights", _checked_weights(arrays["weights"]), shape)
    if sample.absorb is not None:
        keys = tuple(_spread("absorb", _group_numbers(key), shape) for key in sample.absorb.keys)
        blocks["absorb"] = dataclasses.replace(sample.absorb, keys=keys)
    for name in ("controls", "instrument", "modifiers"):
        if name in arrays:
            block = arrays[name]
            if block.shape[: y.ndim] != y.shape or block.ndim > y.ndim + 1:
                expected = ", ".join(str(length) for length in y.shape)
                raise _mismatch(name, block.shape, y.shape, f"({expected}) or ({expected}, K)")
            if block.size:
                blocks[name] = block.reshape(*shape, -1)
            elif name == "instrument":
                raise InputError("instrument has no columns. Pass None for least squares.")
    d = d.reshape(shape) if d.size == y.size else d.reshape(*shape, -1)
    return Sample(y.reshape(shape), d, x, **blocks)


def on_cells(name: str, values: Any, shape: tuple[int, ...]) -> Any:
    """An array for the units, the dates or the cells, with both axes."""
    units, periods = shape
    if values.shape == (units,) and units == periods > 1:
        raise InputError(
            f"{name} has one axis, and there are as many units as dates. Give it the shape "
            f"({units}, 1) for units, or (1, {periods}) for dates."
        )
    own = {(units,): (units, 1), (periods,): (1, periods)}.get(values.shape, values.shape)
    if len(own) != 2 or own[0] not in (1, units) or own[1] not in (1, periods):
        raise InputError(
            f"{name} has shape {values.shape}. Give a value for each unit ({units},), for each "
            f"date ({periods},) or for each cell ({units}, {periods})."
        )
    return values.reshape(own)


def _spread(name: str, values: Any, shape: tuple[int, ...]) -> Any:
    values = on_cells(name, values, shape)
    return (np if isinstance(values, np.ndarray) else jnp).broadcast_to(values, shape)


def _checked_weights(weights: Any) -> Any:
    if is_concrete(weights):
        known = np.asarray(weights)
        if (known < 0).any():
            position = ", ".join(map(str, np.argwhere(known < 0)[0]))
            raise InputError(f"weights[{position}] is negative. Use 0 to leave a cell out.")
        if not (known > 0).any():
            raise InputError("weights is zero or missing in every cell. Give some a weight.")
    return weights


def _group_numbers(key: Any) -> Any:
    """A key as 32-bit numbers. Known ones are numbered anew, so that no two large ones merge."""
    codes = np.asarray(key) if is_concrete(key) else jnp.asarray(key)
    if codes.dtype.kind not in "iub":
        raise InputError(
            f"absorb takes arrays of whole numbers, not of {codes.dtype}, with −1 for a missing "
            "cell. np.unique(labels, return_inverse=True)[1] makes them from labels."
        )
    if isinstance(codes, np.ndarray) and codes.max(initial=0) > np.iinfo(np.int32).max:
        codes = np.where(codes < 0, -1, np.unique(codes, return_inverse=True)[1])
    return codes.astype(np.int32)


def _mismatch(name: str, shape: tuple, y_shape: tuple, expected: str, hint: str = "") -> InputError:
    if not hint and shape != y_shape and shape[:2] == y_shape[::-1]:
        hint = f" Transpose {name}."
    return InputError(
        f"{name} has shape {shape}, but y has shape {y_shape}, so {expected} was expected.{hint}"
    )
