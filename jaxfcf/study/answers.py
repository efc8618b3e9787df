"""What a study asks of each sample: its targets, from a fit or from an estimator of the user's."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.arrays import Estimate, Fit, as_numbers
from jaxfcf.core import AbstractVariance, Bootstrap, Sample, is_centred
from jaxfcf.errors import InputError
from jaxfcf.runtime.precision import compiled
from jaxfcf.study.generators import Ticket, key_of
from jaxfcf.study.sampling import as_given, kind_of

Target = Callable[[Fit, AbstractVariance], Estimate]
OwnEstimator = Callable[[Sample], Estimate | Mapping[str, Estimate]]
Limits = tuple[Float[Array, "*shape"], Float[Array, "*shape"]]

TARGETS: dict[str, Target] = {
    "overall": lambda fit, variance: fit.ame(None, variance),
    "unit": lambda fit, variance: fit.ame("unit", variance),
    "time": lambda fit, variance: fit.ame("time", variance),
    "first_unit": lambda fit, variance: fit.ame("unit", variance, at=0),
    "first_date": lambda fit, variance: fit.ame("time", variance, at=0),
}


class Answer(NamedTuple):
    """An estimate without its draws. Student's limits are left to SciPy, which needs no program."""

    value: Float[Array, "*shape"]
    se: Float[Array, "*shape"]
    df: Float[Array, "*shape"]
    interval: Limits | None
    band: Limits | None


class Health(NamedTuple):
    """What a direct call of `fit` would warn of."""

    rank: Int[Array, ""]
    units_left_out: Int[Array, ""]
    status: Int[Array, ""]  # that of the first unit left out
    centred: Bool[Array, ""]
    converged: Bool[Array, ""]


Answers = tuple[Health | None, dict[str, list[Answer]]]  # by target, and then by variance


@compiled()
def health_of(fit: Fit) -> Health:
    usable, factors = fit.model.usable, fit.model.factors
    return Health(
        fit.rank.astype(jnp.int32),
        jnp.sum(~usable, dtype=jnp.int32),
        fit.status[jnp.argmin(usable)],
        is_centred(factors.values),
        jnp.asarray(True) if factors.converged is None else factors.converged,
    )


def _answer(name: str, estimate: Estimate, level: float) -> Answer:
    if not isinstance(estimate, Estimate):
        raise InputError(
            f"The target {name!r} must return an Estimate, as fit.ame(variance=variance) "
            f"does. It returned {kind_of(estimate)}."
        )
    value, se, df = (
        jnp.asarray(as_numbers(f"The {field} of {name!r}", getattr(estimate, field)), float)
        for field in ("value", "se", "df")
    )
    if se.shape != value.shape or df.shape not in ((), value.shape):
        raise InputError(
            f"The estimate of {name!r} has a value of shape {value.shape}, but its se has "
            f"{se.shape} and its df {df.shape}. Give a standard error for each value."
        )
    interval = band = None
    if estimate.pivots is not None or estimate.normal:
        interval = estimate.interval(level)
    if estimate.pivots is not None and value.ndim == 1:
        band = estimate.band(level)
    return Answer(value, se, jnp.broadcast_to(df, value.shape), interval, band)


class Questions(eqx.Module):
    """Each target of a fit, under each variance."""

    targets: dict[str, Target]
    variances: tuple[AbstractVariance, ...]
    level: float
    generator: str

    def __call__(self, fit: Fit, ticket: Ticket) -> Answers:
        variances = [self._own_draws(variance, ticket) for variance in self.variances]
        return health_of(fit), {
            name: [_answer(name, target(fit, variance), self.level) for variance in variances]
            for name, target in self.targets.items()
        }

    def _own_draws(self, variance: AbstractVariance, ticket: Ticket) -> AbstractVariance:
        """Give a bootstrap a key of this replication's own, unrelated to the design's."""
        if not isinstance(variance, Bootstrap):
            return variance
        salt = jnp.pad(jax.random.bits(variance.key, (2,), jnp.uint32), (0, 1))
        key = key_of(ticket ^ salt, self.generator)
        return eqx.tree_at(lambda bootstrap: bootstrap.key, variance, key)


class OwnAnswers(eqx.Module):
    """Those of the `targets` that a function of the sample estimates, with its own errors."""

    estimator: OwnEstimator
    targets: tuple[str, ...]
    level: float

    def __call__(self, sample: Sample) -> list[Answers]:
        with jax.default_matmul_precision("highest"):
            found = self.estimator(as_given(sample))
        estimates = found if isinstance(found, Mapping) else {"overall": found}
        if wrong := [each for each in estimates.values() if not isinstance(each, Estimate)]:
            raise InputError(
                "An estimator must return Estimate(value, se, df), or a dict of them by target. "
                f"It gave {kind_of(wrong[0])}."
            )
        wanted = [name for name in self.targets if name in estimates]
        if not wanted or estimates.keys() - {*self.targets, *TARGETS}:
            raise InputError(
                f"It estimates {list(estimates)}, but the design gives truths for "
                f"{list(self.targets)}. Use the same names in both."
            )
        return [(None, {name: [_answer(name, estimates[name], self.level)] for name in wanted})]
