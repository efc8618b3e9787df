"""What a traced program reveals: its identity, and how it may be compiled and run."""

import functools
import hashlib
import re
import weakref
from collections.abc import Callable, Iterable, Iterator, MutableMapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfcf.runtime.unstable import require, trick

# On a CPU these hand their batch to the shared thread pool and wait. Two programs that do so at
# once can each hold a thread that the other needs, and hang for good.
_LAPACK = frozenset(
    "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu qr schur svd "  # noqa: SIM905
    "triangular_solve tridiagonal tridiagonal_solve".split()
)
_ADDRESS = re.compile(r" at 0x[0-9a-f]+")


class Facts(NamedTuple):
    """What holds of a program, with all the programs inside it."""

    digest: str  # a hash of every operation and constant
    calls_python: bool  # it has a callback, whose code the hash cannot see
    runs_alone: bool  # two copies of it could deadlock on a CPU
    has_barrier: bool
    barrier_in_loop: bool  # in one that XLA might make a single kernel
    custom_derivative: bool  # it has a rule of differentiation, which the hash cannot see


_known: MutableMapping[Any, Facts] = weakref.WeakKeyDictionary()
_constants: MutableMapping[Any, list[Any]] = weakref.WeakKeyDictionary()


def is_program(value: Any) -> bool:
    """Whether this is a jaxpr, open or closed. JAX's names for these classes come and go."""
    return hasattr(value, "eqns")


def is_literal(variable: Any) -> bool:
    """Whether an operand in a jaxpr is a number that is written out."""
    return hasattr(variable, "val")


def plain_array(value: Any) -> np.ndarray:
    """A NumPy array of the value, or of a key's bits."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value)


def hash_of(arrays: Iterable[Any]) -> str:
    """A hash of the arrays' values."""
    return hashlib.sha256(b"".join(plain_array(array).tobytes() for array in arrays)).hexdigest()


def needed_steps(steps: list[Any], outputs: list[Any]) -> list[Any]:
    """The equations that have an effect, or that these outputs rest on."""
    needed, found = {each for each in outputs if not is_literal(each)}, []
    for step in reversed(steps):
        if step.effects or not needed.isdisjoint(step.outvars):
            needed.update(each for each in step.invars if not is_literal(each))
            found.append(step)
    return found[::-1]


def _nested(value: Any) -> Iterator[Any]:
    if isinstance(value, tuple | list):
        for item in value:
            yield from _nested(item)
    else:
        yield value


def inner_programs(step: Any) -> Iterator[Any]:
    """Those that an equation calls, such as the body of a loop."""
    return filter(is_program, _nested(list(step.params.values())))


def with_inner_programs(step: Any, rewrite: Callable[[Any], Any]) -> Any:
    """A call, a loop or a branch with its open jaxprs rewritten. Other equations stay."""

    def inside(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(inside, value))
        if not is_program(value):
            return value
        opened = getattr(value, "jaxpr", value)
        return rewrite(value) if opened is value else value.replace(jaxpr=rewrite(opened))

    if step.primitive.name not in ("jit", "scan", "while", "cond"):
        return step
    return step.replace(params={key: inside(value) for key, value in step.params.items()})


def _text(value: Any) -> bytes:
    return _ADDRESS.sub("", repr(value)).encode()


_type_text = functools.lru_cache(4096)(_text)  # a few types make up most of a program


def _waits_for_the_pool(equation: Any) -> bool:
    name = equation.primitive.name
    batches = (np.prod(getattr(v.aval, "shape", ())[:-2]) for v in equation.invars)
    return name == "fft" or (name in _LAPACK and max(batches) > 1)


def _is_barrier(equation: Any) -> bool:
    # A differentiated jax.checkpoint becomes a barrier when it is lowered.
    name = equation.primitive.name
    return name == "optimization_barrier" or bool(
        name.startswith(("checkpoint", "remat")) and equation.params.get("differentiated", True)
    )


def _calls_lapack(program: Any) -> bool:
    """If so, XLA cannot make one kernel of it."""
    jaxpr = getattr(program, "jaxpr", program)
    return any(
        step.primitive.name in _LAPACK or any(map(_calls_lapack, inner_programs(step)))
        for step in needed_steps(jaxpr.eqns, jaxpr.outvars)
    )


def facts(program: Any, known: MutableMapping[Any, Facts] = _known) -> Facts:
    """Read a jaxpr, open or closed. One that is in `known` is not read again."""
    if program in known:
        return known[program]
    jaxpr = getattr(program, "jaxpr", program)
    digest = hashlib.sha256(hash_of(getattr(program, "consts", ())).encode())
    numbers: dict[Any, int] = {}
    found = set()

    def add_variables(variables: list[Any]) -> None:
        for variable in variables:
            if is_literal(variable):
                digest.update(plain_array(variable.val).tobytes())
            else:
                digest.update(b"%d" % numbers.setdefault(variable, len(numbers)))
            digest.update(_type_text(variable.aval))

    add_variables([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        digest.update(name.encode())
        for value in _nested(
            [item for item in sorted(equation.params.items()) if item[0] != "name"]
        ):
            if is_program(value):
                inner = facts(value, known)
                digest.update(inner.digest.encode())
                found |= {flag for flag in Facts._fields[1:] if getattr(inner, flag)}
                if inner.has_barrier and name in ("scan", "while") and not _calls_lapack(value):
                    found.add("barrier_in_loop")
            elif isinstance(value, np.ndarray | jax.Array):
                digest.update(plain_array(value).tobytes())
            else:
                digest.update(_text(value))
        add_variables([*equation.invars, *equation.outvars])
        own = {
            "calls_python": "callback" in name,
            "runs_alone": _waits_for_the_pool(equation),
            "has_barrier": _is_barrier(equation),
            "custom_derivative": name.startswith("custom_jvp"),
        }
        found |= {flag for flag, holds in own.items() if holds}
    add_variables(jaxpr.outvars)
    known[program] = Facts(digest.hexdigest(), *(flag in found for flag in Facts._fields[1:]))
    return known[program]


def constants_within(program: Any) -> list[Any]:
    """The arrays that a closed jaxpr holds, and those of the jitted functions that it calls."""
    if program not in _constants:
        found = list(getattr(program, "consts", ()))
        for equation in getattr(program, "jaxpr", program).eqns:
            for value in inner_programs(equation):
                found += constants_within(value)
        _constants[program] = found
    return _constants[program]


@trick("its quick hash of a traced function")
def reading_works() -> bool:
    """Whether `facts` still sees the numbers in a program, and in those that it calls."""

    def digest(number: int, constant: int) -> str:
        row = np.array([0, constant], np.int32)
        inner = jax.jit(lambda x: jax.lax.add(jax.lax.add(x, np.int32(number)), row))
        return facts(jax.make_jaxpr(lambda x: inner(x))(np.int32(0)), {}).digest

    digests = [digest(*numbers) for numbers in ((1, 1), (1, 1), (2, 1), (1, 2))]
    require(digests[0] == digests[1] and len(set(digests)) == 3, "a hash for each program")
    return True
