"""A program with each of our small loops as one kernel, for the JAX that Python 3.11 gets.

That version of XLA calls a dozen kernels in every step of such a loop, which takes longer than
their work. Later ones join them by themselves. A loop that cannot be one kernel aborts the process,
so this is done for no other version, and for no loop of a user's.
"""

import functools
from typing import Any

import jax

from jaxfcf.runtime.tracing import inner_programs, with_inner_programs
from jaxfcf.runtime.unstable import lookup

_TESTED = "0.10.2"
_MARK = "jaxfcf_small_scan"  # the scope of `loops.small_scan`; vmap and grad put it in brackets
_LARGEST = 2**14  # entries of an array; the calls cost little beside more


def with_whole_loops(jaxpr: Any) -> Any:
    """The same program, for one core of a CPU."""
    if jax.__version__ != _TESTED:
        return jaxpr
    steps = [
        _as_one_kernel(step) if _is_marked(step) else with_inner_programs(step, with_whole_loops)
        for step in jaxpr.eqns
    ]
    return jaxpr.replace(eqns=steps)


def _is_marked(step: Any) -> bool:
    ours = step.primitive.name == "scan" and str(step.source_info.name_stack) == _MARK
    return ours and _is_small(step)


def _is_small(step: Any) -> bool:
    """A product of two matrices is a call to a library, which no such kernel can make."""
    kinds = [each.aval for each in (*step.invars, *step.outvars)]
    return (
        (step.primitive.name != "dot_general" or kinds[0].ndim + kinds[1].ndim <= 3)
        and all(kind.size <= _LARGEST for kind in kinds)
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
