"""The EM algorithm that fills the missing cells of the auxiliary panel."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.numerics import loops
from jaxfcf.core.numerics.guarded import divide

TOLERANCE = 1e-6  # of the relative squared change in the common component

Panel = Float[Array, "periods series"]
Mask = Bool[Array, "periods series"]


class Common(NamedTuple):
    """The common component of (x − centre) / scale, by its parts, which are small."""

    values: Float[Array, "periods width"]
    loadings: Float[Array, "width series"]
    centre: Float[Array, " series"]
    scale: Float[Array, " series"]

    def product(self) -> Panel:
        return self.values @ self.loadings

    def fill(self, x: Panel, missing: Mask, product: Panel | None = None) -> Panel:
        product = self.product() if product is None else product
        return jnp.where(missing, self.centre[None] + self.scale[None] * product, x)


Decompose = Callable[[Panel], Common]
Found = TypeVar("Found")


class Filled(NamedTuple):
    data: Panel
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]


def fill_by_em(
    x: Panel, seen: Mask, missing: Mask, decompose: Decompose, width: int, max_iterations: int
) -> Filled:
    """Start the `missing` cells at their series' means, and refill them with the common component.

    It stops when ‖C − C_previous‖² ≤ 1e-6 ‖C_previous‖², and does not start if nothing is missing.
    x is zero where it is not `seen`. `decompose` must be a pytree that holds all its arrays.
    """
    problem = (x, _at_means(x, seen, width), missing, decompose)
    end, iterations, converged = _iterate(max_iterations, *jax.lax.stop_gradient(problem))
    end = _with_derivative(max_iterations, end, iterations, *problem)
    return Filled(end.fill(x, missing), iterations, converged)


def decompose_by_em(
    x: Panel,
    seen: Mask,
    missing: Mask,
    decompose: Callable[[Panel], tuple[Common, Found]],
    blank: Found,
    width: int,
    max_iterations: int,
) -> tuple[Found, Bool[Array, ""]]:
    """What `decompose` finds in the panel that `fill_by_em` gives, and whether EM converged.

    That is one more step of the same loop, so the program holds `decompose` once. It has no
    derivative. `blank` has the shapes of what is found.
    """

    def step(state: tuple) -> tuple:
        _, previous, before, count, excess, *_ = state
        common, found = decompose(previous.fill(x, missing, before))
        after, goes_on = common.product(), (count < max_iterations) & (excess > 0)
        return goes_on, common, after, count + 1, _excess(before, after), found, excess <= 0

    start = (_at_means(x, seen, width), *_before_any_step(x, missing), blank)
    end = loops.while_loop(lambda state: state[0], step, (np.True_, *start, np.False_))
    return end[-2], end[-1]  # type: ignore[return-value]


def _at_means(x: Panel, seen: Mask, width: int) -> Common:
    periods, series = x.shape
    means = divide(x.sum(axis=0), seen.sum(axis=0, dtype=x.dtype))
    values, loadings = (jnp.zeros(shape, x.dtype) for shape in ((periods, width), (width, series)))
    return Common(values, loadings, means, jnp.ones_like(means))


def _before_any_step(x: Panel, missing: Mask) -> tuple[Panel, Int[Array, ""], Float[Array, ""]]:
    """The common component, the count of steps, and an excess that is positive if one is due."""
    return jnp.zeros_like(x), jnp.zeros((), jnp.int32), missing.any().astype(x.dtype)


def _excess(before: Panel, after: Panel) -> Float[Array, ""]:
    """Positive until EM has converged. An infinite cell makes it NaN, which ends the loop too."""
    return jnp.sum((after - before) ** 2 - TOLERANCE * before**2)


def _iterate(
    limit: int, x: Panel, start: Common, missing: Mask, decompose: Decompose
) -> tuple[Common, Int[Array, ""], Bool[Array, ""]]:
    def step(state: tuple[Common, Array, Array, Array]) -> tuple[Common, Array, Array, Array]:
        previous, before, count, _ = state
        common = decompose(previous.fill(x, missing, before))
        after = common.product()
        return common, after, count + 1, _excess(before, after)

    end, _, count, excess = loops.while_loop(
        lambda state: (state[2] < limit) & (state[3] > 0),
        step,
        (start, *_before_any_step(x, missing)),
    )
    return end, count, excess <= 0


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivative(
    limit: int,
    end: Common,
    iterations: Int[Array, ""],
    x: Panel,
    start: Common,
    missing: Mask,
    decompose: Decompose,
) -> Common:
    """`end`, as a differentiable function of `x` and `start`.

    The loop stops short of its fixed point, so the derivative is that of the steps taken. Reverse
    mode cannot pass through a while loop, so a derivative replays them in a scan.
    """
    return end


@_with_derivative.defjvp
def _replay_jvp(limit: int, primals: tuple, tangents: tuple) -> tuple[Common, Common]:
    _, iterations, x, start, missing, decompose = primals
    longest = loops.largest_in_batch(iterations)

    def replay(x: Panel, start: Common) -> Common:
        def advance(common: Common, index: Array) -> Common:
            following = decompose(common.fill(x, missing))
            return jax.tree.map(functools.partial(jnp.where, index < iterations), following, common)

        @jax.checkpoint
        def step(common: Common, index: Array) -> tuple[Common, None]:
            return loops.cond(index < longest, advance, lambda same, _: same, common, index), None

        return loops.scan(step, start, jnp.arange(limit, dtype=iterations.dtype))[0]

    def unless_complete(x: Panel, start: Common) -> Common:
        return loops.cond(longest > 0, jax.checkpoint(replay), lambda _, same: same, x, start)

    return jax.jvp(unless_complete, (x, start), tangents[2:4])
