"""A traced program run step by step in NumPy, for as long as that is cheaper than compiling it.

On a small panel a kernel runs for milliseconds, and compiles for seconds. Costs are counted and not
timed, so the same script takes the same route on every run.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable, MutableMapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxfcf.runtime.operations import OPERATIONS

# Costs, in about microseconds. Compiling a step takes twice its allowance or more.
_STEP, _ENTRY, _ALLOWANCE_PER_STEP = 5, 0.002, 500
_LARGEST = 2**21  # NumPy writes out every array, where compiled code keeps few of them

_CALLS = {  # the parameter that holds the program called
    **dict.fromkeys(("jit", "remat2", "checkpoint"), "jaxpr"),
    **dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"),
    "custom_vmap_call": "call",
}


class BetterCompiled(Exception):
    """The program is too costly to interpret, or has a step that NumPy lacks."""


@dataclasses.dataclass
class Account:
    """What has been spent on one program, over all its calls."""

    spent: float = 0
    allowance: float = 0
    closed: bool = False  # the program is compiled from now on

    def spend(self, cost: float) -> None:
        self.spent += cost
        if self.spent > self.allowance:
            raise BetterCompiled("cost")


class _Step(NamedTuple):
    run: Callable[..., Sequence[Any]]  # (account, *operands) -> results
    cost: float  # without the rounds of while loops, which are paid as they come
    count: int = 1  # type: ignore[assignment]  # of the steps that it holds


class _Plan:
    """The steps that a program's outputs need, each with the values that it is the last to read."""

    def __init__(self, program: Any) -> None:
        jaxpr = getattr(program, "jaxpr", program)
        self._start: list[Any] = []
        self._slots: dict[Any, int] = {}
        self._inputs = [self._slot(variable) for variable in jaxpr.invars]
        for variable, value in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
            self._start[self._slot(variable)] = np.asarray(value, variable.aval.dtype)
        self._outputs = [self._slot(variable) for variable in jaxpr.outvars]
        self._steps: list[tuple] = []
        self.cost, self.count, needed = 0.0, 0, set(self._outputs)
        for equation in reversed(jaxpr.eqns):
            if equation.effects:
                raise BetterCompiled("side effects")
            if not any(self._slots.get(variable) in needed for variable in equation.outvars):
                continue
            step, reads = _step(equation), [self._slot(each) for each in equation.invars]
            writes = [(self._slot(v), v.aval.shape, v.aval.dtype) for v in equation.outvars]
            self._steps.append((step.run, reads, writes, set(reads) - needed))
            self.cost, self.count = self.cost + step.cost, self.count + step.count
            needed.update(reads)
        self._steps.reverse()

    def _slot(self, variable: Any) -> int:
        if variable.aval.size > _LARGEST or getattr(variable.aval.dtype, "kind", "V") == "V":
            raise BetterCompiled(variable.aval)
        if isinstance(variable, Literal):
            self._start.append(np.asarray(variable.val, variable.aval.dtype))  # type: ignore[attr-defined]
            return len(self._start) - 1
        if variable not in self._slots:
            self._slots[variable] = len(self._start)
            self._start.append(None)
        return self._slots[variable]

    def __call__(self, account: Account, *arguments: Any) -> list[np.ndarray]:
        values = self._start.copy()
        for slot, argument in zip(self._inputs, arguments, strict=True):
            values[slot] = argument
        for run, reads, writes, finished in self._steps:
            results = run(account, *[values[slot] for slot in reads])
            for (slot, shape, dtype), result in zip(writes, results, strict=True):
                values[slot] = result = np.asarray(result, dtype)
                if result.shape != shape:
                    raise ValueError(f"A step gave the shape {result.shape}, and not {shape}.")
            for slot in finished:
                values[slot] = None
        return [values[slot] for slot in self._outputs]


_plans: MutableMapping[Any, _Plan] = weakref.WeakKeyDictionary()


def _plan(program: Any) -> _Plan:
    if (plan := _plans.get(program)) is None:
        plan = _plans[program] = _Plan(program)
    return plan


def _step(equation: JaxprEqn) -> _Step:
    name, parameters = equation.primitive.name, equation.params
    if name in _CALLS:
        plan = _plan(parameters[_CALLS[name]])
        return _Step(plan, plan.cost, plan.count)
    if name in _CONTROL:
        return _CONTROL[name](equation)
    if name not in OPERATIONS:
        raise BetterCompiled(name)
    operation = functools.partial(OPERATIONS[name], **parameters)
    entries = max(variable.aval.size for variable in (*equation.invars, *equation.outvars))  # type: ignore[attr-defined]
    if equation.primitive.multiple_results:
        return _Step(lambda _, *operands: operation(*operands), _STEP + _ENTRY * entries)
    return _Step(lambda _, *operands: (operation(*operands),), _STEP + _ENTRY * entries)


def _cond(equation: JaxprEqn) -> _Step:
    branches = equation.params["branches"]
    if platforms := equation.params.get("branches_platforms"):
        plan = _plan(branches[OPERATIONS["platform_index"](platforms)])
        return _Step(lambda account, _, *operands: plan(account, *operands), plan.cost, plan.count)
    plans = [_plan(branch) for branch in branches]

    def run(account: Account, index: np.ndarray, *operands: Any) -> list[np.ndarray]:
        return plans[int(index)](account, *operands)

    return _Step(run, max(plan.cost for plan in plans), sum(plan.count for plan in plans))


def _while(equation: JaxprEqn) -> _Step:
    test, body = (_plan(equation.params[f"{part}_jaxpr"]) for part in ("cond", "body"))
    first, second = (equation.params[f"{part}_nconsts"] for part in ("cond", "body"))

    def run(account: Account, *operands: Any) -> Sequence[np.ndarray]:
        state: Sequence[np.ndarray] = operands[first + second :]
        # Under vmap the test has an answer for each member of the batch.
        while (going := test(account, *operands[:first], *state)[0]).any():
            account.spend(test.cost + body.cost)
            following = body(account, *operands[first : first + second], *state)
            state = [
                np.where(going.T, new.T, old.T).T if going.ndim else new
                for new, old in zip(following, state, strict=True)
            ]
        return state

    return _Step(run, test.cost, test.count + body.count)


def _scan(equation: JaxprEqn) -> _Step:
    program, length = equation.params["jaxpr"], equation.params["length"]
    body, order = _plan(program), range(length)[:: -1 if equation.params["reverse"] else 1]

    def whole(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        """How many of the values are not scanned over. They come first."""
        return sum(own.aval.ndim == aval.ndim for own, aval in zip(outer, inner, strict=True))

    carried = whole(equation.outvars, program.out_avals)
    fixed = whole(equation.invars, program.in_avals) - carried
    kinds = program.out_avals[carried:]

    def run(account: Account, *operands: Any) -> list[np.ndarray]:
        state = list(operands[fixed : fixed + carried])
        stacks = [np.empty((length, *kind.shape), kind.dtype) for kind in kinds]
        for position in order:
            rows = (each[position, ...] for each in operands[fixed + carried :])
            found = body(account, *operands[:fixed], *state, *rows)
            state = found[:carried]
            for stack, row in zip(stacks, found[carried:], strict=True):
                stack[position] = row
        return state + stacks

    return _Step(run, length * body.cost, body.count)


_CONTROL = {"cond": _cond, "while": _while, "scan": _scan}


def interpret(program: Any, arguments: Sequence[Any], account: Account) -> list[jax.Array]:
    """The outputs of a closed jaxpr.

    Raises:
        BetterCompiled: If it cannot be run here, or the account's allowance would be overdrawn.
    """
    plan = _plan(program)
    account.allowance = _ALLOWANCE_PER_STEP * plan.count
    account.spend(plan.cost)
    kinds = zip(arguments, program.in_avals, strict=True)
    with np.errstate(all="ignore"):
        outputs = plan(account, *(np.asarray(value, kind.dtype) for value, kind in kinds))
    # A copy, since an output can be a view of an array that the user may change.
    results = zip(outputs, program.out_avals, strict=True)
    return jax.device_put(
        [v.item() if kind.weak_type and not kind.shape else v.copy() for v, kind in results]
    )
