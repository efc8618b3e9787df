"""A program with each of its small loops as one kernel, for the JAX that Python 3.11 gets.

That version of XLA calls a dozen kernels in every step of such a loop, which takes longer than
their work. Later ones join them by themselves.
"""

import functools
from typing import Any

import jax

from jaxfcf.runtime.tracing import inner_programs, with_inner_programs
from jaxfcf.runtime.unstable import lookup

# An operation that such a kernel cannot hold aborts the process, so no other version is tried.
_TESTED = "0.10.2"
_PLAIN = frozenset(
    "add sub mul div neg sqrt min max eq ne lt le gt ge and or not select_n iota slice squeeze "  # noqa: SIM905
    "reshape transpose broadcast_in_dim convert_element_type dynamic_slice dynamic_update_slice "
    "concatenate stack jit scan".split()
)
_TYPES = ("bool", "int32", "int64", "float32", "float64")
_LARGEST = 2**14  # entries of an array; the calls cost little beside more


def with_whole_loops(jaxpr: Any) -> Any:
    """The same program, for one core of a CPU."""
    if jax.__version__ != _TESTED:
        return jaxpr
    steps = [
        _as_one_kernel(step)
        if step.primitive.name == "scan" and _is_small(step)
        else with_inner_programs(step, with_whole_loops)
        for step in jaxpr.eqns
    ]
    return jaxpr.replace(eqns=steps)


def _is_small(step: Any) -> bool:
    kinds = [each.aval for each in (*step.invars, *step.outvars)]
    # A product of two matrices is a call to a library.
    of_vector = step.primitive.name == "dot_general" and kinds[0].ndim + kinds[1].ndim <= 3
    return (
        (of_vector or step.primitive.name in _PLAIN)
        and all(kind.size <= _LARGEST and kind.dtype.name in _TYPES for kind in kinds)
        and all(_is_small(each) for inner in inner_programs(step) for each in inner.eqns)
    )


def _as_one_kernel(step: Any) -> Any:
    marked = lookup("jax.experimental.xla_metadata.set_xla_metadata")
    loop = jax.jit(functools.partial(step.primitive.bind, **step.params))
    kinds = [each.aval for each in step.invars]
    (call,) = jax.make_jaxpr(lambda *operands: loop(*operands))(*kinds).eqns
    with marked(xla_cpu_small_call="true", inlineable="false"):
        (mark,) = jax.make_jaxpr(lambda x: jax.lax.neg(x))(0).eqns
    return call.replace(invars=step.invars, outvars=step.outvars, ctx=mark.ctx)
