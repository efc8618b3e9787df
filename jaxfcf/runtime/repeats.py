"""A program without its repeated steps.

Estimates that differ only in their variance repeat most of their work. XLA misses much of that, and
then compiles and runs it once for each.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var, primitives

from jaxfcf.runtime.snapshots import Snapshot
from jaxfcf.runtime.tracing import hash_of

_LONG = 30  # steps; a shorter function is compared whole


def without_repeats(function: Snapshot, *arguments: Any) -> Any:
    """`function(*arguments)`, with long inner functions written out, and each step done once."""
    jaxpr, merger = function.program.jaxpr, _Merger()
    try:
        outputs = merger.add(jaxpr, jaxpr.invars)
        inputs = [*merger.constants, *jaxpr.invars]
        unnamed = jaxpr.debug_info.with_unknown_names()
        merged = jaxpr.replace(
            invars=inputs, eqns=merger.steps, outvars=outputs, debug_info=unnamed
        )
        constants = [*merger.constants.values(), *function.constants]
        return Snapshot(constants, function.program).evaluate(merged, *arguments)
    except Exception:  # the plain program computes the same, so no change in JAX may stop a study
        return function(*arguments)


def _is_long_call(step: JaxprEqn) -> bool:
    if step.primitive is not primitives.jit_p or step.effects:
        return False
    steps = step.params["jaxpr"].eqns
    return len(steps) > _LONG or any(map(_is_long_call, steps))


def _identity(value: Any) -> Hashable:
    if isinstance(value, Literal):
        return value.aval, np.asarray(value.val).tobytes()
    try:
        hash(value)
    except TypeError:
        return id(value)
    return id(type(value)), value


class _Merger:
    def __init__(self) -> None:
        self.steps: list[JaxprEqn] = []
        self.constants: dict[Var, Any] = {}
        self._results: dict[Hashable, list[Any]] = {}

    def add(self, program: Any, inputs: list[Any]) -> list[Any]:
        """Add the steps that are new, and return what stands for the program's outputs."""
        jaxpr = getattr(program, "jaxpr", program)
        names = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
            key = (variable.aval, hash_of([value]))
            (names[variable],) = self._results.setdefault(key, [Var(variable.aval)])
            self.constants[names[variable]] = value

        def renamed(variables: list[Any]) -> list[Any]:
            return [each if isinstance(each, Literal) else names[each] for each in variables]

        for step in jaxpr.eqns:
            if _is_long_call(step):
                results = self.add(step.params["jaxpr"], renamed(step.invars))
            else:
                results = self._once(step, renamed(step.invars))
            names.update(zip(step.outvars, results, strict=True))
        return renamed(jaxpr.outvars)

    def _once(self, step: JaxprEqn, inputs: list[Any]) -> list[Any]:
        key = (step.primitive, *map(_identity, (*inputs, *step.params.values())))
        if step.effects or key not in self._results:
            self._results[key] = results = [Var(each.aval) for each in step.outvars]
            self.steps.append(step.replace(invars=inputs, outvars=results))
        return self._results[key]
