"""The arrays of one panel, and the checks of their shapes and values."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfcf.errors import InputError
from jaxfcf.runtime.precision import is_concrete, require_x64_for_float64


class Sample(NamedTuple):
    """The data arguments of `fit`, in its order. One series may leave out the axis of units."""

    y: Float[Array, "units periods"]
    d: Float[Array, "units periods"]
    x: Float[Array, "periods series"] | None
    controls: Float[Array, "units periods controls"] | None = None
    instrument: Float[Array, "units periods *instruments"] | None = None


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

    An x without series becomes None.
    """
    arrays = as_floats(
        {k: v for k, v in sample._asdict().items() if v is not None or k in ("y", "d")}
    )
    for name, values in arrays.items():
        require_no_infinity(name, values)
    y, d, x = arrays["y"], arrays["d"], arrays.get("x")
    if y.ndim not in (1, 2) or y.size == 0:
        raise InputError(f"y must have shape (N, T), or (T,) for one series, not {y.shape}.")
    if d.shape != y.shape:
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

    blocks = {}
    for name in ("controls", "instrument"):
        if name in arrays:
            block = arrays[name]
            if block.shape[: y.ndim] != y.shape or block.ndim > y.ndim + 1:
                expected = ", ".join(str(length) for length in y.shape)
                raise _mismatch(name, block.shape, y.shape, f"({expected}) or ({expected}, K)")
            if block.size:
                blocks[name] = block.reshape(y.size // periods, periods, -1)
            elif name == "instrument":
                raise InputError("instrument has no columns. Pass None for least squares.")
    return Sample(y.reshape(-1, periods), d.reshape(-1, periods), x, **blocks)


def _mismatch(name: str, shape: tuple, y_shape: tuple, expected: str, hint: str = "") -> InputError:
    if not hint and shape != y_shape and shape[:2] == y_shape[::-1]:
        hint = f" Transpose {name}."
    return InputError(
        f"{name} has shape {shape}, but y has shape {y_shape}, so {expected} was expected.{hint}"
    )
