"""Steps on constants, done while a program is built.

XLA leaves most of them to be compiled and run, such as the count of a mask that is true throughout.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxfcf.runtime.operations import bound

_MOST_READ = 2**20  # entries; a panel that large takes longer to fit than to compile
_MOST_WRITTEN = 2**12  # entries of a constant in a program, unless they are all alike


def folded(step: Any, operands: list[np.ndarray]) -> list[np.ndarray] | None:
    """The results of a step, or None if it is left to the program."""
    name, kinds = step.primitive.name, [each.aval for each in step.outvars]
    if step.effects or name == "platform_index" or not all(map(is_foldable, kinds)):
        return None
    try:
        with np.errstate(all="ignore"):
            found = bound(name, step.params)(*operands)
            found = found if step.primitive.multiple_results else [found]
            results = [np.asarray(a, kind.dtype) for a, kind in zip(found, kinds, strict=True)]
    except Exception:  # the program computes the same
        return None
    if [each.shape for each in results] != [kind.shape for kind in kinds]:
        return None
    small = all(each.size <= _MOST_WRITTEN or is_uniform(each) for each in results)
    return results if small else None


def is_foldable(kind: Any) -> bool:
    """NumPy lacks keys and bfloat16, and sums float16 otherwise."""
    return (
        getattr(getattr(kind, "dtype", None), "char", "V") not in "Ve" and kind.size <= _MOST_READ
    )


def is_uniform(values: np.ndarray) -> bool:
    """Whether there are entries, and all have the same bits."""
    if not values.size or not any(values.strides):
        return bool(values.size)
    return values.tobytes() == values.flat[:1].tobytes() * values.size


def written(constant: Any) -> Any:
    """A constant as a program should hold it: by one number, if that says it all."""
    if isinstance(constant, np.ndarray) and constant.size > 1 and is_uniform(constant):
        return jnp.full(constant.shape, constant.flat[0])
    return constant
