"""The baselines on arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxfcf.arrays.estimates import Estimate, estimate_of
from jaxfcf.arrays.estimator import require_pooled_instruments
from jaxfcf.arrays.inputs import checked_sample
from jaxfcf.core.augment import ResidualFactors
from jaxfcf.core.baselines import METHODS, run_baseline
from jaxfcf.core.bases.polynomial import Polynomial
from jaxfcf.core.estimator import Bases, one_or_tuple, require_bases
from jaxfcf.core.inference.clustered import Clustered
from jaxfcf.core.inference.infer import first_output
from jaxfcf.core.inference.intervals import inference_of
from jaxfcf.core.inference.scores import Scores, UnitScores
from jaxfcf.core.numerics.guarded import divide
from jaxfcf.core.plan import Plan
from jaxfcf.core.regression.solvers import sharing_columns
from jaxfcf.core.sample import Sample
from jaxfcf.core.validation import require_choice
from jaxfcf.errors import InputError
from jaxfcf.runtime.precision import compiled

BALANCED = Plan(balanced=True, solver=sharing_columns)


class Outcome(NamedTuple):
    """A baseline's estimate, the units that it rests on, and each unit's `Status`."""

    estimate: Estimate
    units: Int[Array, ""]
    status: Int[Array, " units"]


class Baseline(eqx.Module):
    """A function from a sample to the overall effect: "two_way", "mean_group", "cce_mean_group",
    "cce_pooled" or "interactive". Every unit has an intercept, and x is not used. It works under
    jit and vmap.

    It takes the sample's modifiers, weights and absorbed effects. With several treatments the
    estimate has an axis of them. In `delta` it goes with estimates whose variance is `Clustered()`.

    Examples:
        >>> estimate = fcf.Baseline("two_way")(fcf.Sample(y, d, x, controls))
        >>> int(estimate.df) == len(y) - 1
        True
    """

    name: str = eqx.field(static=True)
    basis: Bases = eqx.field(default=Polynomial(1), converter=one_or_tuple)

    def __check_init__(self) -> None:
        require_choice("A baseline's name", self.name, METHODS)
        require_bases(self.basis)

    def __call__(self, sample: Sample) -> Estimate:
        return self.outcome(sample).estimate

    def outcome(self, sample: Sample) -> Outcome:
        return quick_outcomes(_prepared(sample, self), (self,), Plan())[1][0]


BASELINES = {name: Baseline(name) for name in METHODS}


def _prepared(sample: Sample, baseline: Baseline) -> Sample:
    sample = checked_sample(sample._replace(x=None))
    if len(sample.y) == 1:
        raise InputError(f"{baseline.name} compares units, and there is only one series.")
    require_bases(baseline.basis, sample)
    if baseline.name == "interactive":
        ResidualFactors().require_suited(sample, False)
    require_pooled_instruments(sample, "mean_group" not in baseline.name)
    return sample


@compiled("plan")
def quick_outcomes(
    sample: Sample, baselines: Sequence[Baseline], plan: Plan
) -> tuple[Bool[Array, ""], list[Outcome]]:
    """Whether the plan's assumptions held, and each baseline's outcome."""
    trusted, outcomes = jnp.asarray(True), []
    for baseline in baselines:
        checked = _prepared(sample, baseline)
        found = run_baseline(baseline.name, baseline.basis, checked, plan)
        used = jnp.broadcast_to(found.used, found.scores.shape).astype(found.value.dtype)
        count = used.sum(axis=1)
        scores = Scores(units=UnitScores(found.scores, divide(used, count[:, None]), count - 1))
        numbers = inference_of(found.value, count > 1, Clustered().uncertainty(scores))
        numbers = numbers._replace(scores=scores)
        numbers = numbers if len(count) > 1 else first_output(numbers)
        estimate = estimate_of(numbers, Clustered(), checked.y.shape)
        outcomes.append(Outcome(estimate, count.max().astype(jnp.int32), found.status))
        trusted &= found.trusted
    return trusted, outcomes
