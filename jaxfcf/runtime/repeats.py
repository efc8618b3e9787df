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

from jaxfcf.runtime.folding import folded, is_foldable, is_uniform, written
from jaxfcf.runtime.precision import run_afresh
from jaxfcf.runtime.small_loops import with_whole_loops
from jaxfcf.runtime.snapshots import Snapshot, snapshot
from jaxfcf.runtime.tracing import hash_of, is_literal, needed_steps
from jaxfcf.runtime.unstable import fell_back

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}  # no derivative is taken afterwards


def without_repeats(function: Snapshot, *arguments: Any, one_core: bool = False) -> Any:
    """`function(*arguments)`, with each step done once, and those on constants done now."""
    jaxpr, merger = function.program.jaxpr, _Folder()
    try:
        outputs = merger.add(jaxpr, jaxpr.invars)
        steps = needed_steps(merger.steps, outputs)
        read = (*(each for step in steps for each in step.invars), *outputs)
        known = {
            v: merger.constants[v] for v in read if not is_literal(v) and v in merger.constants
        }
        merged = _program(jaxpr, [*known, *jaxpr.invars], steps, outputs)
        merged = with_whole_loops(merged) if one_core else merged
        constants = [*map(written, known.values()), *function.constants]
        return Snapshot(constants, function.program).evaluate(merged, *arguments)
    except Exception as error:  # the plain program computes the same
        fell_back("merging repeated steps", error)
        return function(*arguments)


def _program(like: Any, inputs: list, steps: list[Any], outputs: list) -> Any:
    unnamed = like.debug_info.with_unknown_names()
    return like.replace(invars=inputs, eqns=steps, outvars=outputs, debug_info=unnamed)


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
    first = functools.partial(jax.core.eval_jaxpr, _program(jaxpr, list(known), early, results), ())
    known |= zip(results, run_afresh(first, *known.values()), strict=True)
    rest = _program(jaxpr, [*known, *unknown], late, outputs)

    def remainder(values: list, *arguments: Any) -> Any:
        return Snapshot(values, function.program).evaluate(rest, *arguments)

    return Partial(remainder, list(known.values()))


def _apart(step: Any) -> list[Any]:
    """A barrier as one for each of its arrays, so that none seems to depend on another."""
    if step.primitive.name != "optimization_barrier":
        return [step]
    pairs = zip(step.invars, step.outvars, strict=True)
    return [step.replace(invars=[source], outvars=[result]) for source, result in pairs]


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
            names[variable] = self._constant(variable, value)

        def renamed(variables: list[Any]) -> list[Any]:
            return [each if is_literal(each) else names[each] for each in variables]

        for step in jaxpr.eqns:
            names.update(zip(step.outvars, self._step(step, renamed(step.invars)), strict=True))
        return renamed(jaxpr.outvars)

    def _constant(self, like: Any, value: Any) -> Any:
        uniform = isinstance(value, np.ndarray) and is_uniform(value)
        key = (like.aval, uniform, hash_of([value.flat[0] if uniform else value]))
        (variable,) = self._results.setdefault(key, [variable_like(like)])
        self.constants[variable] = value
        return variable

    def _step(self, step: Any, inputs: list[Any]) -> list[Any]:
        if step.primitive.name in _CALLS and not step.effects:
            return self.add(step.params[_CALLS[step.primitive.name]], inputs)
        if step.primitive.name == "stop_gradient":
            return inputs
        key = (step.primitive, *map(_identity, (*inputs, *step.params.values())))
        if step.effects or key not in self._results:
            self._results[key] = results = [variable_like(each) for each in step.outvars]
            self.steps.append(step.replace(invars=inputs, outvars=results))
        return self._results[key]


class _Folder(_Merger):
    """It also does the steps on constants, and takes the choices that they settle."""

    def _value(self, name: Any) -> np.ndarray | None:
        value = name.val if is_literal(name) else self.constants.get(name)
        if value is None or not is_foldable(name.aval):
            return None
        return np.asarray(value, name.aval.dtype)

    def _step(self, step: Any, inputs: list[Any]) -> list[Any]:
        name, first = step.primitive.name, self._value(inputs[0]) if inputs else None
        if name in ("cond", "select_n") and first is not None and is_uniform(first):
            choice = int(first.flat[0])
            if name == "select_n":
                return [inputs[1 + choice]]
            return self.add(step.params["branches"][choice], inputs[1:])
        if name not in _CALLS and (first is not None or not inputs):
            values: list[Any] = list(map(self._value, inputs))
            if all(each is not None for each in values) and (results := folded(step, values)):
                return list(map(self._constant, step.outvars, results))
        return super()._step(step, inputs)
