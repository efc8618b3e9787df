"""What a program does with one sample: fit it by a plan, and say whether that can be trusted."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, PyTree

from jaxfcf.arrays import Baseline, Estimate, Estimator, Fit
from jaxfcf.arrays.baselines import BALANCED, quick_outcomes
from jaxfcf.arrays.plans import USUAL, boldest, is_finite, quick_fits, usual_shortcut
from jaxfcf.core import Sample
from jaxfcf.core.plan import Plan

_LIKELY_RANK = 2  # the first trace, which finds faults, is of use again if this is right

Choices = tuple[Iterable[Plan], Bool[np.ndarray, " pilot"]]  # boldest first, and whom they serve
Found = tuple[Bool[Array, ""], list[PyTree]]


class Fits(eqx.Module):
    """`ask(fit, given)` for each of some estimators that differ in their basis alone."""

    estimators: tuple[Estimator, ...]
    ask: Callable[[Fit, Any], PyTree]

    def likely(self, shapes: Sample) -> Plan:
        first = self.estimators[0]
        return boldest(jax.eval_shape(lambda one: first.prepared(one), shapes), first, _LIKELY_RANK)

    def choices(self, pilot: Sequence[Sample]) -> Choices:
        if not self.estimators[0].use_instrument:
            pilot = [sample._replace(instrument=None) for sample in pilot]
        usual, served = usual_shortcut(pilot, self.estimators[0])
        return usual.and_warier(), served

    def solved(self, sample: Sample, plan: Plan) -> Found:
        return quick_fits(sample, self.estimators, plan)

    def __call__(self, plan: Plan, sample: Sample, given: Any) -> Found:
        trusted, fits = self.solved(sample, plan)
        return trusted, [self.ask(fit, given) for fit in fits]


class BaselineFit(eqx.Module):
    """`ask(estimate)` for a baseline."""

    baseline: Baseline
    ask: Callable[[Estimate], list[PyTree]]

    def likely(self, shapes: Sample) -> Plan:
        return BALANCED

    def choices(self, pilot: Sequence[Sample]) -> Choices:
        even = np.array([is_finite(sample._replace(x=None)) for sample in pilot])
        if even.mean() >= USUAL:
            return (BALANCED, Plan()), even
        return (Plan(),), np.ones_like(even)

    def solved(self, sample: Sample, plan: Plan) -> Found:
        return quick_outcomes(sample, (self.baseline,), plan)

    def __call__(self, plan: Plan, sample: Sample, given: Any) -> Found:
        trusted, (outcome,) = self.solved(sample, plan)
        return trusted, self.ask(outcome.estimate)


class Attempt(eqx.Module):
    """One sample's answers by a plan, after whether they can be trusted."""

    work: Fits | BaselineFit
    plan: Plan = eqx.field(static=True)

    def __call__(self, sample: Sample, given: Any) -> Found:
        return self.work(self.plan, sample, given)


def is_exact(plan: Plan) -> bool:
    """Whether the plan takes no shortcut, though it may assume that no cell of x is missing."""
    return plan.width is None and not plan.balanced


def fallbacks(plan: Plan) -> list[Plan]:
    """The plans that take, in turn, the samples which this one cannot vouch for."""
    if is_exact(plan):
        return [Plan()] if plan.complete else []
    return [Plan(complete=True), Plan()] if plan.complete else [Plan()]
