"""Settings of XLA's CPU compiler. They change speed and rounding, and no result."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfcf.runtime.unstable import lookup, require, trick

_SPEED = {
    "xla_cpu_use_fusion_emitters": False,  # the older emitters compile in half the time
    "xla_backend_optimization_level": 1,  # it still vectorises, and compiles up to a third sooner
    "xla_cpu_parallel_codegen_split_count": 2,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_multi_thread_eigen": True,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_DEFAULT",
    "xla_disable_hlo_passes": "tree_reduction_rewriter",  # it writes out each product to sum it
}
_ONE_CORE = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",  # it stays in the cache
}


def _refusal(options: dict[str, Any]) -> str | None:
    probe = jax.jit(lambda x: x, compiler_options=options)
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            probe.lower(np.float32(0)).compile()
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        return str(error)
    return None


def accepted(options: dict[str, Any]) -> dict[str, Any]:
    """The options that this version of XLA knows."""
    if not options or (refusal := _refusal(options)) is None:
        return options
    suspects = [name for name in options if name in refusal] or options
    unknown = [name for name in suspects if _refusal({name: options[name]})] or options
    return accepted({name: value for name, value in options.items() if name not in unknown})


@trick("its settings of the compiler")
def _known_options() -> dict[str, Any]:
    known = accepted(_SPEED)
    require("xla_disable_hlo_passes" in known, "the choice of XLA's passes")
    return known


def compiler_options(
    platform: str, one_core: bool = False, barrier_in_loop: bool = False
) -> dict[str, Any] | None:
    """The settings for a program that may use all cores, or just one. None leaves JAX's own."""
    if platform != "cpu" or (known := _known_options()) is None:
        return None
    passes = [_SPEED["xla_disable_hlo_passes"]]
    passes.append("cse_barrier_expander")  # it would drop the barriers that stop repeated work
    if one_core:
        passes.append("cpu-parallel-task-assigner")
    if barrier_in_loop:
        # It makes one kernel of a small loop, and aborts the process if that has a barrier.
        passes.append("small-while-loop-hoisting")
    options = _SPEED | (_ONE_CORE if one_core else {})
    options["xla_disable_hlo_passes"] = ",".join(map(str, passes))
    if jax.config.values.get("jax_disable_most_optimizations"):  # type: ignore[attr-defined]
        options["xla_backend_optimization_level"] = 0
    return {name: options[name] for name in known}


def outside_any_trace() -> bool:
    """Whether a call is known to run now. Only then can it have compiler settings of its own."""
    return (test := _test_for_traces()) is not None and test()


@trick("its quick routes for direct calls")
def _test_for_traces() -> Callable[[], bool]:
    state = lookup("jax.extend.core.get_opaque_trace_state", "jax.core.get_opaque_trace_state")
    running_now = lookup("jax.core.eval_context", "jax.extend.core.eval_context")

    def outside() -> bool:
        current = state()
        with running_now():
            return bool(current == state())

    answers: list[bool] = []
    jax.eval_shape(lambda: answers.append(outside()))
    with running_now():
        require([*answers, outside()] == [False, True], "the test of whether a call is traced")
    return outside


def staying_a_loop(position: jax.Array) -> jax.Array:
    """`position`, by way of a sort. XLA then never makes one kernel of the loop that this is in.

    It does that to a small loop, and aborts the process if the loop has a barrier.
    """
    return jax.lax.sort(jax.lax.broadcast(position, (2,)))[0]
