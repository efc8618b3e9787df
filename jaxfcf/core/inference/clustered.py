"""The customary variance of a fixed-effects regression: a sandwich over clusters."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.inference import absorbed_error
from jaxfcf.core.inference.common_sources import MOST_CLUSTERS, slope_loadings
from jaxfcf.core.inference.scores import Scores, TimeScores, UnitScores
from jaxfcf.core.inference.sources import Sources
from jaxfcf.core.inference.variance import AbstractVariance, Projections, Uncertainty
from jaxfcf.core.numerics.guarded import divide, root
from jaxfcf.core.regression.absorbed import Key
from jaxfcf.core.regression.model import Cells

Codes = Int[Array, "units periods"]


class Clustered(AbstractVariance):
    """G/(G − 1) Σ_g (Σ_{it∈g} s_it)² over G clusters, with Student's t on G − 1 degrees of freedom.

    The clusters are the units, unless `cluster=` gives one key or two. With two it is
    V_1 + V_2 − V_12 (Cameron, Gelbach and Miller 2011), and G is the smaller count. With common
    slopes it has the usual factor (n − 1)/(n − K), where K leaves out effects within a cluster.

    It assumes that no shock is shared by different clusters. In return it needs few dates.

    Examples:
        >>> pooled = fcf.fit(y, d, x, controls, augment=True, slopes="common")
        >>> int(pooled.ame(variance=fcf.Clustered()).df) == len(y) - 1
        True
    """

    def project(self, time: TimeScores) -> Projections:
        """The second key's clusters take the place of the dates."""
        return time.scores, jnp.ones_like(time.scores[:1])

    def degrees_of_freedom(self, time: TimeScores) -> Float[Array, " #outputs"]:
        return time.observed.sum(axis=1, dtype=time.scores.dtype) - 1

    def uncertainty(self, scores: Scores) -> Uncertainty:
        parts, (second, first, _) = self.parts(scores), self.source_df(scores)
        both = parts.units + parts.time - parts.overlap
        variance = jnp.where(both > 0, both, jnp.maximum(parts.units, parts.time)) + parts.factors
        return Uncertainty(variance, jnp.minimum(first, second) + jnp.zeros_like(variance))


class ClusteredSources(Sources):
    """s_it = ω_it û_it + w_it (v_it − θ), summed within clusters. ω_it is y_it's weight in θ."""

    def scores(self) -> Scores:
        average, keys = self.average, self._keys
        in_use = [self._in_use(key) for key in keys]
        counts = [each.sum(axis=1, dtype=average.cells.dtype) for each in in_use]
        count = functools.reduce(jnp.minimum, counts)
        scale = root(divide(count, count - 1) * self._small_sample_factor())[:, None]

        def sums(key: Key) -> Float[Array, "outputs _clusters"]:
            return scale * self._sums(key.on_cells(average.cells.shape), key.levels)

        first = sums(keys[0])
        shares = jnp.broadcast_to(
            divide(in_use[0].astype(first.dtype), counts[0][:, None]), first.shape
        )
        # A unit's own residuals sum to nothing against its own regressors.
        own = not average.model.common_slopes or average.vectors.level is not None
        df = jnp.where(own and average.averaging.by == "unit", 0, counts[0] - 1)
        scores = Scores(units=UnitScores(first, shares, jnp.broadcast_to(df, len(first))))
        if average.averaging.by == "time":
            scores = scores._replace(factors=self._date_factor_scores())
        elif average.averaging.by is None:
            scores = scores._replace(factors=self._mean_factor_scores(self.scope == "sample"))
        if len(keys) == 1:
            return scores
        (one, other), second = (key.on_cells(average.cells.shape) for key in keys), sums(keys[1])
        pairs = sums(Key(one * keys[1].levels + other, keys[0].levels * keys[1].levels))
        time = TimeScores(second, jnp.broadcast_to(in_use[1], second.shape))
        return scores._replace(time=time, overlap=pairs.reshape(*first.shape, -1))

    @functools.cached_property
    def _keys(self) -> tuple[Key, ...]:
        averaging, shape = self.average.averaging, self.average.cells.shape
        keys = averaging.cluster_keys or (_units(shape),)
        if averaging.by != "unit" or self.joint or keys[0].levels <= MOST_CLUSTERS:
            return keys
        return (Key(keys[0].on_cells(shape) % MOST_CLUSTERS, MOST_CLUSTERS), *keys[1:])

    def _in_use(self, key: Key) -> Bool[Array, "#outputs _clusters"]:
        average, model = self.average, self.average.model
        codes, cells = key.on_cells(model.observed.shape), model.observed
        if not model.common_slopes and average.averaging.by == "time":
            return _by_date(average.weights_by_date, codes[:, average.at], key.levels) > 0
        if not model.common_slopes:
            cells &= (average.kept_weights > 0)[:, None]
        return Key(codes, key.levels).sums(cells[None].astype(average.cells.dtype)) > 0

    def _sums(self, codes: Codes, levels: int) -> Float[Array, "outputs _clusters"]:
        average, model, key = self.average, self.average.model, Key(codes, levels)
        if average.averaging.by is None:
            total = key.sums(self._cells[None])
        elif average.averaging.by == "time":
            weights, cells = average.weights_by_date, self._date_cells[:, average.at]
            cells = weights * (cells - jnp.sum(weights * cells, axis=0, keepdims=True))
            total = _by_date(cells, codes[:, average.at], levels)
        else:
            total = jnp.zeros((len(average.unit_means[average.at]), levels), average.cells.dtype)
        if (shared := model.regression.shared) is None:
            return total
        moments = shared.moments.swapaxes(0, 1) * model.regression.residuals[None]
        return total + slope_loadings(average) @ key.sums(moments)

    @functools.cached_property
    def _cells(self) -> Cells:
        """s_it of an overall average, but for the part through common slopes."""
        average, model = self.average, self.average.model
        weights = average.kept_weights[:, None] * average.date_weights
        own = model.regression.own_weights(average.vectors.last_sums(weights), model.design)
        cells = own * model.regression.residuals
        if absorbed_error.matters(average):
            cells += absorbed_error.of_cells(average, weights)
        if self.scope == "population":
            cells += weights * (average.cells - average.value()[0][0])
        return cells

    def _small_sample_factor(self) -> Float[Array, ""] | int:
        """(n − 1)/(n − K). Effects within one cluster cost nothing, but for their mean."""
        model, shared = self.average.model, self.average.model.regression.shared
        if shared is None:
            return 1
        observed, dtype = model.observed, model.regression.coef.dtype

        def free(key: Key, count: Int[Array, ""]) -> Float[Array, ""]:
            nested = jnp.stack([key.within(cluster, observed) for cluster in self._keys]).any()
            return jnp.where(nested, 0, jnp.maximum(count - 1, 0)).astype(dtype)

        own = jnp.any(model.regression.whitening != 0, axis=2).sum()
        used = 1 + jnp.any(shared.moments != 0, axis=(0, 2)).sum(dtype=dtype)
        trends = max(model.design.trend_count - 1, 0) * observed.any(axis=1).sum()  # never nested
        used += trends + free(_units(observed.shape), own - trends)
        used += sum(free(key, key.count(observed)) for key in model.design.keys)
        cells = observed.sum(dtype=dtype)
        return (cells - 1) / jnp.maximum(cells - used, 1)


def _units(shape: tuple[int, ...]) -> Key:
    return Key(jax.lax.broadcasted_iota(jnp.int32, shape, 0), shape[0])


def _by_date(
    cells: Float[Array, "units dates"], codes: Int[Array, "units dates"], levels: int
) -> Float[Array, "dates _clusters"]:
    return jax.vmap(lambda row, own: jax.ops.segment_sum(row, own, levels), 1)(cells, codes)
