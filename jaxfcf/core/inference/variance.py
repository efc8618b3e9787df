"""What every variance does: from scores to a variance and its degrees of freedom."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfcf.core.inference.scores import Scores, TimeScores
from jaxfcf.core.numerics.guarded import divide

Outputs = Float[Array, " outputs"]
Projections = tuple[Float[Array, "rows count"], Float[Array, "#rows count"]]


class Uncertainty(NamedTuple):
    """A variance, its degrees of freedom, and bootstrap pivots if there are any."""

    variance: Outputs
    df: Outputs
    pivots: Float[Array, "outputs draws"] | None = None
    product: Outputs | None = None  # as in `Scores`


class Parts(NamedTuple):
    """V_T, V_I, V_N and V_F. A source that an estimate does not have is zero."""

    time: Outputs
    overlap: Outputs
    units: Outputs
    factors: Outputs

    @property
    def shared(self) -> Outputs:
        """max(V_T − V_I, 0): the error that units share over time."""
        return jnp.where(self.time <= self.overlap, 0, self.time - self.overlap)


class AbstractVariance(eqx.Module):
    """A way from scores to a variance. A subclass gives the long-run variance, by `project`.

    `cross_correlated` allows the errors of neighbouring series in x to be correlated, in the part
    of a date's variance that comes from estimating the factors.
    """

    cross_correlated: bool = eqx.field(default=False, static=True, kw_only=True)

    @abc.abstractmethod
    def project(self, time: TimeScores) -> Projections:
        """Projections p and weights w such that Var(Σ_t scores_t) = Σ w p², row by row.

        `time.scores` is (rows, T), with zeros where `time.observed` is false. p must be linear in
        the scores, since covariances are taken as Σ w p p′.
        """

    def degrees_of_freedom(self, time: TimeScores) -> Float[Array, " #outputs"] | float:
        """Those of the long-run variance. Infinity stands for normal critical values."""
        return jnp.inf

    def visible_share(
        self, time: TimeScores, weights: Float[Array, "units periods"]
    ) -> Float[Array, " #units"]:
        """The share of a unit's variance that `project` finds in scores centred by `weights`."""
        return jnp.ones(1, weights.dtype)

    def require_enough(self, dates: int, units: int | None) -> None:
        """Refuse too few dates, or too few units where the variance uses their spread."""

    def uncertainty(self, scores: Scores) -> Uncertainty:
        """Var = V_N + max(V_T − V_I, 0) + V_F, with Satterthwaite's degrees of freedom."""
        return self.summed(self.parts(scores), scores)

    def summed(self, parts: Parts, scores: Scores) -> Uncertainty:
        total = parts.units + parts.shared + parts.factors
        counted = (jnp.where(parts.shared > 0, parts.time, 0), parts.units, parts.factors)
        return Uncertainty(total, _satterthwaite(total, counted, self.source_df(scores)))

    def parts(self, scores: Scores) -> Parts:
        """V_T = LRV(time), V_I = Σ_i LRV(overlap_i), V_N = Σ_i units_i², and V_F."""
        time, units, factors, overlap, _ = scores
        found = (
            None if time is None else self.time_variance(time),
            None if time is None or overlap is None else self._overlap_variance(time, overlap),
            None if units is None else jnp.sum(units.scores**2, axis=1),
            None if factors is None else factors.variance,
        )
        zero = jnp.zeros_like(next(part for part in found if part is not None))
        return Parts(*(zero if part is None else part for part in found))

    def source_df(self, scores: Scores) -> tuple[Array | float, Array | float, Array | float]:
        """The degrees of freedom of V_T, V_N and V_F."""
        time, units, factors, *_ = scores
        exact = factors is None or factors.variance == 0
        return (
            jnp.inf if time is None else self.degrees_of_freedom(time),
            jnp.inf if units is None else units.df,
            jnp.where(exact, jnp.inf, 1 if factors is None else jnp.maximum(factors.series - 1, 1)),
        )

    def time_variance(self, time: TimeScores) -> Outputs:
        projections, weights = self.project(time)
        if time.loadings is None:
            return jnp.sum(weights * projections**2, axis=1)
        covariance = (weights * projections) @ projections.T
        return jnp.sum((time.loadings @ covariance) * time.loadings, axis=1)

    def _overlap_variance(
        self, time: TimeScores, overlap: Float[Array, "outputs units periods"]
    ) -> Outputs:
        def summed(own: Array, observed: Array, window: Array | None) -> Float[Array, ""]:
            window = None if window is None else window[None]
            return self.time_variance(TimeScores(own, observed[None], window=window)).sum()

        if len(overlap) == 1:
            return self.time_variance(time._replace(scores=overlap[0], shares=None)).sum()[None]
        return jax.vmap(summed)(overlap, time.observed, time.window)


def _satterthwaite(total: Outputs, variances: tuple, dfs: tuple) -> Outputs:
    """total² / Σ (variance²/df), and at least 1 and the smallest df."""
    pairs = zip(variances, dfs, strict=True)
    spread = sum(divide(divide(variance, total) ** 2, df) for variance, df in pairs)
    least = jnp.stack([df + jnp.zeros_like(total) for df in dfs]).min(axis=0)
    return jnp.maximum(divide(1, spread), jnp.maximum(least, 1))
