"""Scores under common slopes, whose error comes from every unit, whichever cells are averaged."""

from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfcf.core.inference import regression_error
from jaxfcf.core.inference.averages import Averages
from jaxfcf.core.inference.scores import Scores, UnitScores
from jaxfcf.core.inference.sources import PaperSources, Sources
from jaxfcf.core.numerics.guarded import divide, root
from jaxfcf.core.numerics.linalg import column_sums
from jaxfcf.core.regression.design import Cells
from jaxfcf.core.regression.regression import Shared

MOST_CLUSTERS = 256  # by unit, more are merged, or N effects would each need N scores


def slope_loadings(average: Averages) -> Float[Array, "outputs size"]:
    """The weight of each sum of the pooled regression's moments in each average."""
    shared, vectors, by = average.model.regression.shared, average.vectors, average.averaging.by
    assert shared is not None
    lost = None
    if shared.displaced is not None and vectors.level is not None:
        lost = vectors.level * shared.displaced
    if by == "time":
        weights = average.weights_by_date[:, None]
        columns = vectors.columns(len(weights))[:, :, average.at]
        found = jnp.einsum("nkp,npt->tk", shared.response, columns * weights)
        return found if lost is None else found - jnp.sum(lost[:, :, average.at] * weights, 0).T
    each = shared.loadings(vectors.last_sums(average.date_weights))
    each = each if lost is None else each - jnp.sum(lost * average.date_weights[:, None], axis=2)
    return each[average.at] if by == "unit" else (average.kept_weights @ each)[None]


class CommonSources(Sources):
    """An average's error gains Σ_it ω_it u_it, with ω_it = loadings′ moments_it.

    The base class sees the unit's own coefficients alone. The rest is summed within each unit, in
    every scope: that holds at any T, and also if the units' slopes do differ.
    """

    def scores(self) -> Scores:
        own = super().scores()
        pooled = self._pooled_by_unit()
        units = pooled
        if own.units is not None:
            df = jnp.minimum(own.units.df, pooled.df)
            units = UnitScores(own.units.scores + pooled.scores, pooled.shares, df)
        scores = own._replace(units=units)
        overall = self.average.averaging.by is None and not isinstance(self, PaperSources)
        return self._with_shared_shocks(scores, pooled.shares[0]) if overall else scores

    @cached_property
    def _shared(self) -> Shared:
        shared = self.average.model.regression.shared
        assert shared is not None
        return shared

    @cached_property
    def _loadings(self) -> Float[Array, "outputs size"]:
        return slope_loadings(self.average)

    def _pooled_by_unit(self) -> UnitScores:
        """Σ_t ω_it û_it/√(1 − s_i), where s_i is the unit's share of Σ ω², and so its leverage."""
        moments, residuals = self._shared.moments, self.average.model.regression.residuals
        loadings = self._loadings
        if len(loadings) == 1:  # its own weights are one series, where the moments are several
            weights = self._shared.weights(loadings[0])
            sums, shares = (
                self._merged(jnp.sum(weights * a, 1))[None] for a in (residuals, weights)
            )
        else:
            sums = loadings @ self._merged(jnp.sum(moments * residuals[:, None], axis=2)).T
            squares = self._merged(moments @ moments.swapaxes(1, 2))
            pairs = (loadings[:, :, None] * loadings[:, None]).reshape(len(loadings), -1)
            shares = jnp.maximum(pairs @ squares.reshape(len(squares), -1).T, 0)
        # An average that the slopes do not enter leaves the degrees of freedom to the rest.
        seen = self._merged(jnp.sum(moments**2, axis=(1, 2)))[None] > 0
        shares = jnp.where(shares.any(axis=1, keepdims=True), shares, seen)
        shares = divide(shares, shares.sum(axis=1, keepdims=True))
        scores = divide(sums, root(jnp.maximum(1 - shares, 0)))
        return UnitScores(scores, shares, divide(1, jnp.sum(shares**2, axis=1)) - 1)

    def _merged(self, rows: Float[Array, "units *rest"]) -> Float[Array, "_clusters *rest"]:
        rows = self._clustered(rows)
        if self.average.averaging.by != "unit" or self.joint or len(rows) <= MOST_CLUSTERS:
            return rows
        return jax.ops.segment_sum(rows, np.arange(len(rows)) % MOST_CLUSTERS, MOST_CLUSTERS)

    def _with_shared_shocks(self, scores: Scores, shares: Float[Array, " units"]) -> Scores:
        """The same cells, summed by date, show errors that units share. V_I takes out the rest."""
        time = scores.time
        assert time is not None
        weights = self._shared.weights(self._loadings[0])
        cells = self._clustered(jnp.where(time.observed, weights * self._unbiased, 0))
        total = column_sums(cells)[None]
        overlap = ((cells - shares[:, None] * total) * self._restoring(shares[None]).T)[None]
        return scores._replace(
            time=time._replace(scores=time.scores + total),
            overlap=overlap if scores.overlap is None else scores.overlap + overlap,
        )

    @cached_property
    def _unbiased(self) -> Cells:
        """û_it/√(1 − h_it)."""
        model = self.average.model
        inflation = model.regression.inflation
        return model.regression.residuals * (inflation if model.instruments else root(inflation))

    def _regression_scores(self, weights: Cells) -> Cells:
        model, vector = self.average.model, self.average.vectors.last_sums(weights)
        own = model.regression.own_weights(vector, model.design)
        return own * self._unbiased

    def _coefficient_scores(self) -> Float[Array, "units own periods"]:
        return regression_error.whitened_moments(self.average.model) * self._unbiased[:, None]


class CommonPaperSources(CommonSources, PaperSources):
    """The paper's variances add V_T and V_N, so the slopes' error enters by V_N alone."""
