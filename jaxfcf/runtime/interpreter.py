"""A traced program run step by step in NumPy, for as long as that is cheaper than compiling it.

On a small panel a kernel runs for milliseconds, and compiles for seconds. Costs are counted and not
timed, so the same script takes the same route on every run.
"""

import dataclasses
import weakref
from collections.abc import Callable, MutableMapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfcf.runtime.operations import OPERATIONS, UnknownParameter, bound
from jaxfcf.runtime.tracing import is_literal
from jaxfcf.runtime.unstable import require, trick

# Costs, in about microseconds. Compiling a step takes twice its allowance or more.
_STEP, _ENTRY, _ALLOWANCE_PER_STEP = 5, 0.002, 500
_LARGEST = 2**21  # NumPy writes out every array, where compiled code keeps few of them

_CALLS = {  # the parameter that holds the program called
    **dict.fromkeys(("jit", "remat2", "checkpoint"), "jaxpr"),
    **dict.fromkeys(("closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"),
    "custom_vmap_call": "call",
}
# The parameters of calls and loops that are read here, or that bear only on how they are compiled,
# differentiated or batched.
_STRUCTURE = frozenset(
    "jaxpr call_jaxpr call name inline keep_unused donated_invars compiler_options_kvs ctx_mesh "  # noqa: SIM905
    "in_shardings out_shardings in_layouts out_layouts prevent_cse differentiated policy rule "
    "in_tree out_tree out_trees num_consts symbolic_zeros jvp_jaxpr_fun fwd_jaxpr_thunk bwd "
    "branches branches_platforms cond_jaxpr body_jaxpr cond_nconsts body_nconsts length reverse "
    "unroll num_carry linear ft_in ft_out _split_transpose jaxprs const_lengths".split()
)


class BetterCompiled(Exception):
    """The program is too costly to interpret, or has a step that NumPy lacks."""


@dataclasses.dataclass
class Account:
    """What has been spent on one program, over all its calls."""

    spent: float = 0
    allowance: float = 0
    closed: bool = False  # the program is compiled from now on
    underflow: bool = False  # in the step that has just run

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
        # NumPy lacks keys and bfloat16, and sums float16 otherwise.
        if variable.aval.size > _LARGEST or getattr(variable.aval.dtype, "char", "V") in "Ve":
            raise BetterCompiled(variable.aval)
        if is_literal(variable):
            self._start.append(np.asarray(variable.val, variable.aval.dtype))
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
                result = np.asarray(result, dtype)
                values[slot] = _flushed(result) if account.underflow else result
                if result.shape != shape:
                    raise ValueError(f"A step gave the shape {result.shape}, and not {shape}.")
            account.underflow = False
            for slot in finished:
                values[slot] = None
        return [values[slot] for slot in self._outputs]


def _flushed(values: np.ndarray) -> np.ndarray:
    """Compiled code has zero in place of the numbers below the least normal one."""
    if values.dtype.kind != "f":
        return values
    return np.where(np.abs(values) < np.finfo(values.dtype).tiny, values * 0, values)


_plans: MutableMapping[Any, _Plan] = weakref.WeakKeyDictionary()


def _plan(program: Any) -> _Plan:
    if (plan := _plans.get(program)) is None:
        plan = _plans[program] = _Plan(program)
    return plan


def _step(equation: Any) -> _Step:
    name, parameters = equation.primitive.name, equation.params
    if (name in _CALLS or name in _CONTROL) and (new := parameters.keys() - _STRUCTURE):
        raise UnknownParameter(f"{name} has the new parameter {min(new)}")
    if name in _CALLS:
        plan = _plan(parameters[_CALLS[name]])
        return _Step(plan, plan.cost, plan.count)
    if name in _CONTROL:
        return _CONTROL[name](equation)
    try:
        operation = bound(name, parameters)
    except NotImplementedError as error:
        raise BetterCompiled(error) from error
    entries = max(variable.aval.size for variable in (*equation.invars, *equation.outvars))
    if equation.primitive.multiple_results:
        return _Step(lambda _, *operands: operation(*operands), _STEP + _ENTRY * entries)
    return _Step(lambda _, *operands: (operation(*operands),), _STEP + _ENTRY * entries)


def _cond(equation: Any) -> _Step:
    branches = equation.params["branches"]
    if platforms := equation.params.get("branches_platforms"):
        plan = _plan(branches[OPERATIONS["platform_index"](platforms)])
        return _Step(lambda account, _, *operands: plan(account, *operands), plan.cost, plan.count)
    plans = [_plan(branch) for branch in branches]

    def run(account: Account, index: np.ndarray, *operands: Any) -> list[np.ndarray]:
        return plans[int(index)](account, *operands)

    return _Step(run, max(plan.cost for plan in plans), sum(plan.count for plan in plans))


def _while(equation: Any) -> _Step:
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


def _scan(equation: Any) -> _Step:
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


def _linear_solve(equation: Any) -> _Step:
    """Its operands are the constants of four programs, and then the right-hand side."""
    plan, counts = _plan(equation.params["jaxprs"].solve), equation.params["const_lengths"]
    start = counts.matvec + counts.vecmat

    def run(account: Account, *operands: Any) -> list[np.ndarray]:
        return plan(account, *operands[start : start + counts.solve], *operands[sum(counts) :])

    return _Step(run, plan.cost, plan.count)


_CONTROL = {"cond": _cond, "while": _while, "scan": _scan, "custom_linear_solve": _linear_solve}


def interpret(program: Any, arguments: Sequence[Any], account: Account) -> list[jax.Array]:
    """The outputs of a closed jaxpr.

    Raises:
        BetterCompiled: If it cannot be run here, or the account's allowance would be overdrawn.
    """
    plan = _plan(program)
    account.allowance = _ALLOWANCE_PER_STEP * plan.count
    account.spend(plan.cost)
    kinds = zip(arguments, program.in_avals, strict=True)
    noted = lambda *_: setattr(account, "underflow", True)  # noqa: E731
    with np.errstate(all="ignore", under="call", call=noted):
        outputs = plan(account, *(np.asarray(value, kind.dtype) for value, kind in kinds))
    # A copy, since an output can be a view of an array that the user may change.
    results = zip(outputs, program.out_avals, strict=True)
    return jax.device_put(
        [v.item() if kind.weak_type and not kind.shape else v.copy() for v, kind in results]
    )


@trick("running a first call in NumPy")
def interpreter_works() -> bool:
    """Whether calls, branches and loops still have the form that this module reads."""
    lax = jax.lax

    @jax.jit
    def probe(start: jax.Array, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        def step(total: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
            return lax.sub(lax.mul(total, start), row), total

        total, totals = lax.scan(step, start, rows)
        grown = lax.while_loop(lambda x: lax.lt(x, total), lambda x: lax.mul(x, start), start)
        return lax.cond(lax.lt(total, start), lax.abs, lax.neg, grown), totals

    given = np.int32(3), np.array([1, 2], np.int32)
    traced = jax.jit(lambda *arguments: probe(*arguments)).trace(*given)
    require(jax.tree.structure(traced.out_info).num_leaves == 2, "the form of a trace")  # type: ignore[attr-defined]
    found = [np.asarray(each).tolist() for each in interpret(traced.jaxpr, given, Account())]
    require(found == [-27, [3, 8]], "the meaning of a loop's parameters")
    return True
