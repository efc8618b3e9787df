"""A program without its repeated steps.

Estimates that differ only in their variance repeat most of their work. XLA misses much of that, and
then compiles and runs it once for each. Samples that share an array repeat all that rests on it.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial

from jaxfcf.runtime.precision import run_afresh
from jaxfcf.runtime.snapshots import Snapshot, snapshot
from jaxfcf.runtime.tracing import hash_of, is_literal
from jaxfcf.runtime.unstable import fell_back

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
    except Exception as error:  # the plain program computes the same
        fell_back("merging repeated steps", error)
        return function(*arguments)


def with_known(function: Snapshot, shapes: tuple, known: tuple) -> Snapshot:
    """`function` of the rest of its arguments, with each step that needs only `known` done now.

    `shapes` are those of all arguments. `known` is a tree like it, with None for what will vary.
    """
    rest = jax.tree.map(lambda k, s: s if k is None else None, known, shapes, is_leaf=_is_none)
    try:
        return snapshot(_remainder(function, eqx.combine(known, shapes)), *rest)
    except Exception as error:  # the plain program computes the same
        fell_back("doing shared work once", error)
        return snapshot(Partial(_completed, function, known), *rest)


def _is_none(node: Any) -> bool:
    return node is None


def _completed(function: Snapshot, known: tuple, *rest: Any) -> Any:
    return function(*eqx.combine(known, rest))


def _remainder(function: Snapshot, arguments: tuple) -> Callable[..., Any]:
    """The steps that rest on an argument which is a shape, with all else as their constants."""
    jaxpr, merger = function.program.jaxpr, _Merger()
    outputs = merger.add(jaxpr, jaxpr.invars)
    given = dict(zip(jaxpr.invars, [*function.constants, *jax.tree.leaves(arguments)], strict=True))
    unknown = [name for name, value in given.items() if isinstance(value, jax.ShapeDtypeStruct)]
    known = merger.constants | {name: given[name] for name in given if name not in unknown}
    varying, shared = set(unknown), set(jaxpr.invars[len(function.constants) :])
    early, late = [], []
    for step in (part for whole in merger.steps for part in _apart(whole)):
        inputs = {each for each in step.invars if not is_literal(each)}
        if step.effects or inputs & varying:
            varying.update(step.outvars)
        else:
            early.append(step)
            shared.update(step.outvars if inputs & shared else ())
        # Steps of constants alone stay in both, since they cost less to redo than to read.
        if not shared.issuperset(step.outvars) or step.effects:
            late.append(step)
    read = [*(each for step in late for each in step.invars), *outputs]
    settled = {each for each in read if not is_literal(each)} & (shared - varying - known.keys())
    results = [each for step in early for each in step.outvars if each in settled]

    def part(inputs: list, steps: list[Any], outputs: list) -> Any:
        unnamed = jaxpr.debug_info.with_unknown_names()
        return jaxpr.replace(invars=inputs, eqns=steps, outvars=outputs, debug_info=unnamed)

    first = functools.partial(jax.core.eval_jaxpr, part(list(known), early, results), ())
    known |= zip(results, run_afresh(first, *known.values()), strict=True)
    rest = part([*known, *unknown], late, outputs)

    def remainder(values: list, *arguments: Any) -> Any:
        return Snapshot(values, function.program).evaluate(rest, *arguments)

    return Partial(remainder, list(known.values()))


def _apart(step: Any) -> list[Any]:
    """A barrier as one for each of its arrays, so that none seems to depend on another."""
    if step.primitive.name != "optimization_barrier":
        return [step]
    pairs = zip(step.invars, step.outvars, strict=True)
    return [step.replace(invars=[source], outvars=[result]) for source, result in pairs]


def _is_long_call(step: Any) -> bool:
    if step.primitive.name != "jit" or step.effects:
        return False
    steps = step.params["jaxpr"].eqns
    return len(steps) > _LONG or any(map(_is_long_call, steps))


def variable_like(variable: Any) -> Any:
    """A new variable of a program, for a value of the same shape and type."""
    return _variable_type()(variable.aval)


@functools.cache
def _variable_type() -> type:
    return type(jax.make_jaxpr(lambda x: x)(0).jaxpr.invars[0])


def _identity(value: Any) -> Hashable:
    if is_literal(value):
        return value.aval, np.asarray(value.val).tobytes()
    try:
        hash(value)
    except TypeError:
        return id(value)
    return id(type(value)), value


class _Merger:
    def __init__(self) -> None:
        self.steps: list[Any] = []
        self.constants: dict[Any, Any] = {}
        self._results: dict[Hashable, list[Any]] = {}

    def add(self, program: Any, inputs: list[Any]) -> list[Any]:
        """Add the steps that are new, and return what stands for the program's outputs."""
        jaxpr = getattr(program, "jaxpr", program)
        names = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
            key = (variable.aval, hash_of([value]))
            (names[variable],) = self._results.setdefault(key, [variable_like(variable)])
            self.constants[names[variable]] = value

        def renamed(variables: list[Any]) -> list[Any]:
            return [each if is_literal(each) else names[each] for each in variables]

        for step in jaxpr.eqns:
            if _is_long_call(step):
                results = self.add(step.params["jaxpr"], renamed(step.invars))
            else:
                results = self._once(step, renamed(step.invars))
            names.update(zip(step.outvars, results, strict=True))
        return renamed(jaxpr.outvars)

    def _once(self, step: Any, inputs: list[Any]) -> list[Any]:
        key = (step.primitive, *map(_identity, (*inputs, *step.params.values())))
        if step.effects or key not in self._results:
            self._results[key] = results = [variable_like(each) for each in step.outvars]
            self.steps.append(step.replace(invars=inputs, outvars=results))
        return self._results[key]
