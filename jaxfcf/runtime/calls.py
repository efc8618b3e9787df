"""How a kernel runs: as part of a larger program, in NumPy at first, or compiled by itself."""

import functools
import inspect
import logging
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax

from jaxfcf.runtime import mappings
from jaxfcf.runtime.compiler import compiler_options, outside_any_trace
from jaxfcf.runtime.editions import as_cached, forget_library_traces
from jaxfcf.runtime.interpreter import Account, interpret, interpreter_works
from jaxfcf.runtime.operations import UnknownParameter
from jaxfcf.runtime.settings import also_in_derivatives, while_calling, while_tracing
from jaxfcf.runtime.snapshots import Snapshot, holds_user_code, parts
from jaxfcf.runtime.unstable import fell_back

Arguments = tuple[list[Any], dict[str, Any]]
Fixed = tuple[tuple[int | str, Any], ...]

VARIABLE = "JAXFCF_ALWAYS_COMPILE"
# A program takes about a megabyte. One that was compiled is dearer to make again, so more are kept.
_KEPT_TRACED, _KEPT_COMPILED, _KEPT_ACCOUNTS = 64, 128, 1024
_log = logging.getLogger("jaxfcf")


@functools.lru_cache(_KEPT_ACCOUNTS)
def account_of(*call: Any) -> Account:
    """The account of a kernel, for arguments of one structure and shape."""
    return Account()


def _may_interpret(leaves: list[Any]) -> bool:
    chosen = getattr(jax.config, "jax_default_device", None) or jax.default_backend()
    return (
        getattr(chosen, "platform", chosen) == "cpu"
        and os.environ.get(VARIABLE, "0") == "0"
        and not any(getattr(leaf, "committed", False) for leaf in leaves)
        and bool(interpreter_works())
    )


def _has_explicit_mesh() -> bool:
    try:
        return bool(jax.sharding.get_abstract_mesh().explicit_axes)
    except AttributeError:
        return False


class Call:
    """A kernel for arguments of one structure and shape.

    JAX keeps traces and executables for as long as their function lives. Each call has a function
    of its own, so dropping it frees them, and clears no cache of the user's.
    """

    def __init__(self, key: tuple, arguments: Any) -> None:
        kernel, structure, _, fixed = self._key = key

        def flat(*leaves: Any) -> Any:
            with while_tracing():
                return kernel(structure.unflatten(leaves), fixed)

        flat.__name__ = flat.__qualname__ = kernel.__name__
        self._flat, self._nested = flat, jax.jit(flat)
        self.is_compiled = False
        self.holds_user_code = holds_user_code((arguments, fixed))
        taken = (part for part in parts(arguments) if isinstance(part, Snapshot))
        self._barrier_in_loop = any(each.program.facts.barrier_in_loop for each in taken)

    def __call__(self, leaves: list[Any]) -> Any:
        with as_cached(), while_calling():
            if _has_explicit_mesh():
                # The compiler lays a kernel out. A batch keeps the sharding that vmap gave it.
                return jax.sharding.auto_axes(self._nested, out_sharding=jax.P())(*leaves)
            if not outside_any_trace():
                return also_in_derivatives(self._nested)(*leaves)
            if _may_interpret(leaves) and not (account := account_of(*self._key)).closed:
                traced = self._nested.trace(*leaves)
                try:
                    found = interpret(traced.jaxpr, leaves, account)
                    return jax.tree.unflatten(jax.tree.structure(traced.out_info), found)
                except Exception as error:  # compiled code gives the same, so none may stop a fit
                    _log.debug("Compiling %s: %r", self._flat.__name__, error)
                    account.closed = True
                    if isinstance(error, UnknownParameter):
                        fell_back("running a first call in NumPy", error)
            self.is_compiled = True
            return self._direct(*leaves)

    @functools.cached_property
    def _direct(self) -> Callable[..., Any]:
        mappings.make_room()
        options = compiler_options(jax.default_backend(), barrier_in_loop=self._barrier_in_loop)
        return jax.jit(self._flat, compiler_options=options) if options else self._nested


class _Recent:
    """The calls that were made last."""

    def __init__(self) -> None:
        self._calls: OrderedDict[Hashable, Call] = OrderedDict()
        self._lock = threading.RLock()
        self._dropped = 0

    def get(self, key: Hashable, make: Callable[[], Call]) -> Call:
        with self._lock:
            if (call := self._calls.get(key)) is not None:
                self._calls.move_to_end(key)
                return call
            self.trim(_KEPT_TRACED, is_compiled=False)
            self.trim(_KEPT_COMPILED)
            if self._dropped >= _KEPT_TRACED:
                self._dropped = 0
                forget_library_traces()
            call = self._calls[key] = make()
            return call

    def trim(self, most: int, is_compiled: bool = True) -> None:
        with self._lock:
            kind = [old for old, each in self._calls.items() if each.is_compiled == is_compiled]
            for old in kind[:-most]:
                del self._calls[old]
                self._dropped += 1


recent = _Recent()
mappings.trimmers.append(recent.trim)


class Kernel:
    """A pure function, with the arguments named in `static` fixed at compile time."""

    def __init__(self, function: Callable[..., Any], static: tuple[str, ...] = ()) -> None:
        self.__name__, self._function, self._static = function.__name__, function, static
        names = list(inspect.signature(function).parameters)
        self._places = sorted(names.index(name) for name in static)

    def parted(self, args: tuple, kwargs: dict[str, Any]) -> tuple[Arguments, Fixed]:
        """The arguments that may change, and the static ones by their place or name."""
        fixed: list[tuple[int | str, Any]] = [(k, args[k]) for k in self._places if k < len(args)]
        fixed += [(name, kwargs[name]) for name in self._static if name in kwargs]
        own = [each for k, each in enumerate(args) if k not in self._places]
        return (own, {k: v for k, v in kwargs.items() if k not in self._static}), tuple(fixed)

    def __call__(self, given: Arguments, fixed: Fixed) -> Any:
        args, kwargs = list(given[0]), dict(given[1])
        for place, value in fixed:
            if isinstance(place, int):
                args.insert(place, value)
            else:
                kwargs[place] = value
        return self._function(*args, **kwargs)

    def call_for(self, given: Arguments, fixed: Fixed) -> tuple[Call, list[Any]]:
        """The call that suits these arguments, and the arrays to give it."""
        leaves, structure = jax.tree.flatten(given)
        shapes = tuple((getattr(a, "shape", ()), getattr(a, "dtype", type(a))) for a in leaves)
        key = (self, structure, shapes, fixed)
        return recent.get(key, lambda: Call(key, given)), leaves  # type: ignore[arg-type]
