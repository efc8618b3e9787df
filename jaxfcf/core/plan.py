"""How a fit is solved. No plan changes the answer, as long as its assumptions hold."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxfcf.core.factors import lanczos
from jaxfcf.core.factors.pca import PCA, quickened
from jaxfcf.core.factors.source import AbstractFactorSource, Factors
from jaxfcf.core.regression.solvers import Solver, exactly

Series = Float[Array, "periods series"]
Eigensolver = Callable[[AbstractFactorSource, Series, "Plan"], tuple[Factors, Bool[Array, ""]]]


def full_decomposition(
    source: AbstractFactorSource, x: Series, plan: "Plan"
) -> tuple[Factors, Bool[Array, ""]]:
    """The factors of x, and whether x is as complete as the plan assumes."""
    trusted = ~jnp.isnan(x).any() if plan.complete else jnp.asarray(True)
    return source.extract(x, plan.complete), trusted


def leading_only(
    source: AbstractFactorSource, x: Series, plan: "Plan"
) -> tuple[Factors, Bool[Array, ""]]:
    """The same factors by Lanczos's method, where that applies, and whether it proved them."""
    if plan.width is None or not plan.complete or not lanczos.applies(source, x.shape):
        return full_decomposition(quickened(source), x, plan)
    assert isinstance(source, PCA)
    return lanczos.quick_factors(source, x, plan.width, plan.retry)


class Plan(NamedTuple):
    """What a program assumes, and its solvers. The default assumes nothing."""

    width: int | None = None  # the rank is at most this
    complete: bool = False  # the panels that factors are taken from have no missing cell
    balanced: bool = False  # every cell is observed and every unit usable
    eigensolver: Eigensolver = full_decomposition
    solver: Solver = exactly
    retry: bool = False  # what the eigensolver cannot prove is decomposed in full, in a branch
    ordinary: bool = False  # no unit is rarely dosed, and a panel has several usable ones
    own_controls: bool = False  # no control is the same in all units

    @property
    def quick(self) -> bool:
        """Whether factors may be found by methods that have no derivative."""
        return self.eigensolver is leading_only

    def and_warier(self) -> Iterator["Plan"]:
        """This plan, and then without each assumption that only a fit can test."""
        yield self
        if self.solver is not exactly:
            yield self._replace(solver=exactly)
        if self.balanced:
            yield self._replace(solver=exactly, balanced=False)
