"""Users' code, fixed as it is at one moment.

JAX knows a function by its identity. It traces it once, and so misses a global that has changed
since. Here a user's code is traced at every call, and is known by a hash of that trace.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial

from jaxfcf.errors import InputError
from jaxfcf.runtime.editions import afresh, forget_copies
from jaxfcf.runtime.exporting import exportable
from jaxfcf.runtime.settings import while_calling
from jaxfcf.runtime.tracing import Facts, constants_within, facts, hash_of, reading_works
from jaxfcf.runtime.unstable import lookup


def has_x64() -> bool:
    """Whether 64-bit floats are switched on."""
    return bool(jax.dtypes.canonicalize_dtype(np.float64) == np.float64)


@functools.cache
def _evaluator() -> Callable[..., list[Any]]:
    homes = ("jax.core", "jax.extend.core", "jax._src.core")
    try:
        return lookup(*(f"{home}.eval_jaxpr" for home in homes))  # type: ignore[no-any-return]
    except LookupError as error:
        raise InputError(
            f"JAX {jax.__version__} has no eval_jaxpr, which studies and your own functions need. "
            "Upgrade jaxfcf, or install an older JAX."
        ) from error


def _facts(jaxpr: Any, *known: Any) -> Facts:
    """If a jaxpr can no longer be read, it is known by its lowered text, and trusted in nothing."""
    if reading_works():
        return facts(jaxpr, *known)
    run = jax.jit(lambda *inputs: _evaluator()(jaxpr, (), *inputs), keep_unused=True)
    text = run.lower(*(variable.aval for variable in jaxpr.invars)).as_text()
    return Facts(hash_of([text]), "callback" in text, True, True, True, True)


class Program:
    """The operations of a function, without its constants."""

    def __init__(self, frame: Any, arguments: Any, jaxpr: Any, outputs: Any) -> None:
        self.frame = frame  # the function without its arrays
        self.outputs = outputs  # their shapes
        self.facts, self._jaxpr = _facts(jaxpr), jaxpr
        self._arguments, self._x64 = arguments, has_x64()

    def __hash__(self) -> int:
        return hash(self.facts.digest)

    def __eq__(self, other: object) -> bool:
        # JAX hands back the first of two equal programs, so they must also pickle alike.
        return self is other or (
            isinstance(other, Program)
            and self.facts.digest == other.facts.digest
            and eqx.tree_equal(self.frame, other.frame) is True
            and jax.tree.structure(self.outputs) == jax.tree.structure(other.outputs)  # type: ignore[operator]
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_jaxpr": None}  # a jaxpr cannot be pickled

    @property
    def jaxpr(self) -> Any:
        """An open jaxpr that takes a snapshot's constants, and then the arguments."""
        if self._jaxpr is None:
            with jax.enable_x64(self._x64):
                jaxpr = _opened(_unrounded_trace(self.frame, self._arguments)[0])
            self._require_same(jaxpr)
            self._jaxpr = jaxpr
        return self._jaxpr

    def require_intact(self) -> None:
        """An array that a jitted function holds, or one without axes, can be changed in place."""
        self._require_same(self.jaxpr)

    def _require_same(self, jaxpr: Any) -> None:
        if _facts(jaxpr, {}).digest != self.facts.digest:
            raise InputError(
                "Your function no longer computes what it did for this result: it, a variable "
                "that it reads, or the version of JAX has changed. Restore that, or run it again."
            )


@exportable
class Snapshot(eqx.Module):
    """A function as it was when it was traced. Later changes to what it reads do not reach it."""

    constants: list[Any]
    program: Program = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        return self.evaluate(self.program.jaxpr, *arguments)

    def evaluate(self, jaxpr: Any, *arguments: Any) -> Any:
        """The call, with a jaxpr that stands in for the program's own."""
        flat = _evaluator()(jaxpr, (), *self.constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.program.outputs), flat)

    def anonymous(self) -> "Snapshot":
        """The snapshot without the function that it was taken of. It cannot be pickled."""
        if self.program.facts.calls_python:  # only the function tells two callbacks apart
            return self
        program = object.__new__(Program)
        vars(program).update(vars(self.program), frame=None)
        return Snapshot(self.constants, program)

    @property
    def function(self) -> Callable[..., Any]:
        """The function that it was taken of, with the arrays that it held then."""
        own = jax.tree.structure(self.program._arguments[0])
        arrays = own.unflatten(self.constants[len(self.constants) - own.num_leaves :])  # type: ignore[attr-defined]
        return eqx.combine(arrays, self.program.frame)  # type: ignore[no-any-return]

    @property
    def digest(self) -> str:
        """A hash of the operations and the constants."""
        return hash_of([self.program.facts.digest, *self.constants])


def _trace(frame: Any, arguments: tuple) -> tuple[Any, Any]:
    def call(own: Any, rest: tuple) -> Any:
        return eqx.combine(own, frame)(*rest)

    with while_calling():
        return jax.make_jaxpr(call, return_shape=True)(*arguments)


def _unrounded_trace(frame: Any, arguments: tuple) -> tuple[Any, Any]:
    """A fresh trace that reads no float32 copy of float64 data, and leaves JAX no copy to reuse."""
    with afresh():
        traced = _trace(frame, arguments)
    copies = [each for each in constants_within(traced[0]) if isinstance(each, np.ndarray)]
    forgotten = forget_copies(copies)
    if not has_x64() or all(each.dtype != np.float32 for each in copies):
        return traced
    if not forgotten:
        del traced, copies
        jax.clear_caches()
    with afresh():
        traced = _trace(frame, arguments)
    forget_copies(constants_within(traced[0]))
    return traced


def _opened(closed: Any) -> Any:
    jaxpr = closed.jaxpr
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def _shape_of(value: Any) -> jax.ShapeDtypeStruct:
    kind = value if isinstance(value, jax.ShapeDtypeStruct) else jax.typeof(value)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def snapshot(function: Callable[..., Any], *arguments: Any) -> Snapshot:
    """Trace `function` for arguments of these shapes. Call it within `afresh` for a user's code.

    The arrays that it closes over, or holds as a pytree, are copied, and are not part of the
    program. So new values in them need no new compilation.
    """
    return _snapshot(_trace, function, arguments)


def unrounded_snapshot(function: Callable[..., Any], *arguments: Any) -> Snapshot:
    """A fresh `snapshot`, in which float64 data that the function closes over are float64."""
    return _snapshot(_unrounded_trace, function, arguments)


def _snapshot(trace: Callable, function: Callable[..., Any], arguments: tuple) -> Snapshot:
    own, frame = eqx.partition(function, eqx.is_array)
    own = jax.tree.map(_copied, own)
    shapes = jax.tree.map(_shape_of, (own, arguments))
    closed, outputs = trace(frame, shapes)
    program = Program(frame, shapes, _opened(closed), jax.tree.map(_shape_of, outputs))
    return Snapshot([*map(_copied, closed.consts), *jax.tree.leaves(own)], program)


def _copied(value: Any) -> Any:
    return np.array(value) if isinstance(value, np.ndarray) else value


def float32_constants(taken: Snapshot) -> list[Any]:
    """The float32 arrays that a snapshot reads."""
    arrays = [*taken.constants, *constants_within(taken.program.jaxpr)]
    return [array for array in arrays if getattr(array, "dtype", None) == np.float32]


@eqx.filter_jit
def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def current(function: Callable[..., Any], *arguments: Any) -> Snapshot:
    """A snapshot of any function. Our own is traced just once for each setting and shape."""
    if holds_user_code(function):
        return unrounded_snapshot(function, *arguments)
    return snapshot(Partial(_call, function), *arguments)


class AbstractFreezable(eqx.Module):
    """A setting of ours around a user's function, which it can swap for a snapshot."""

    @abc.abstractmethod
    def frozen(self) -> eqx.Module:
        """The setting as it is now."""


def frozen(tree: Any) -> Any:
    """The tree with each freezable setting frozen."""

    def can_freeze(node: Any) -> bool:
        return isinstance(node, AbstractFreezable)

    return jax.tree.map(lambda n: n.frozen() if can_freeze(n) else n, tree, is_leaf=can_freeze)


def parts(tree: Any) -> Iterator[Any]:
    """Every module and function in a tree, static fields included."""
    waiting = [tree]
    while waiting:
        node = waiting.pop()
        if isinstance(node, tuple | list):
            waiting += node[:]  # a Sample with named parts refuses to be iterated
        elif isinstance(node, dict):
            waiting += node.values()
        elif isinstance(node, type):
            continue
        elif dataclasses.is_dataclass(node):
            waiting += getattr(node, "__dict__", {}).values()
            yield node
        elif callable(node):
            yield node


def is_users(part: Any) -> bool:
    """Whether a module or function comes from outside this library."""
    return not str(getattr(part, "__module__", "")).startswith("jaxfcf.")


def holds_user_code(tree: Any) -> bool:
    """Whether tracing with this tree would run code that is not ours."""
    return any(map(is_users, parts(tree)))
