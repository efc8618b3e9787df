"""From an average to its scores: the error from drawing dates and units, and from the factors."""

import dataclasses
from functools import cached_property

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.core.inference import absorbed_error, factor_error, regression_error
from jaxfcf.core.inference.averages import Averages, Units
from jaxfcf.core.inference.scores import FactorScores, Scores, TimeScores, UnitScores
from jaxfcf.core.inference.variance import AbstractVariance
from jaxfcf.core.numerics import loops
from jaxfcf.core.numerics.guarded import divide, root
from jaxfcf.core.numerics.linalg import column_sums
from jaxfcf.core.regression.model import Cells

Table = Float[Array, "outputs units"]

_LONG_PANEL = 64  # with more dates per unit, a score for each pair of dates takes too much memory
_LEAST_VISIBLE = 0.05  # scores are enlarged as if at least this share of their variance showed


@dataclasses.dataclass
class Sources:
    """The scores of an average, corrected for what fitting and centring take out of them.

    `joint` adds what is needed to combine them with those of other averages.
    """

    average: Averages
    variance: AbstractVariance
    scope: str
    joint: bool = False

    def scores(self) -> Scores:
        """The sources of the averages' error around the truth that `scope` names."""
        scores = self._of_regressions()
        return self._with_absorbed(scores) if absorbed_error.matters(self.average) else scores

    def _of_regressions(self) -> Scores:
        by = self.average.averaging.by
        if by == "unit":
            return self._by_unit()
        if by == "time":
            return self._by_date() if self.scope == "population" else self._by_date_of_these_units()
        if self.scope == "population":
            return self._overall()
        time = self._over_dates(self._cell_scores(self.average.kept_weights))
        return Scores(time, factors=self._mean_factor_scores(self.scope == "sample"))

    def _with_absorbed(self, scores: Scores) -> Scores:
        """The effects' error is shared by units, so it shows over dates and not in their spread."""
        average, time = self.average, scores.time
        if average.averaging.by is None:
            weights = average.kept_weights[:, None] * average.date_weights
            shared = absorbed_error.of_cells(average, weights).sum(axis=0, keepdims=True)
        else:
            shared = absorbed_error.of_dates(average)
        if time is None:
            return scores._replace(time=self._frame._replace(scores=shared))
        own = time.scores if time.loadings is None else time.loadings @ time.scores
        scores = scores._replace(time=time._replace(scores=own + shared, loadings=None))
        if average.averaging.by != "time" or average.vectors.level is None:
            return scores
        noise = (self._date_cells - average.cells)[:, average.at]
        return scores._replace(units=self._spread(noise.T, average.weights_by_date.T))

    @cached_property
    def _date_cells(self) -> Cells:
        """v_it. An absorbed effect holds its cells' mean error, which their spread must show."""
        average, regression = self.average, self.average.model.regression
        if regression.absorbed is None or average.vectors.level is None:
            return average.cells
        return average.cells + average.vectors.level * regression.residuals

    def _overall(self) -> Scores:
        """time_t = Σ_i w_i s_it, units_i = w_i (θ_i − θ) and overlap_it = w_i (s_it − time_t)."""
        weights = self.average.kept_weights
        cells = self._with_short_units_capped(self._cell_scores(weights))
        time, shares = self._over_dates(cells), self._clustered(weights)
        own = self._clustered(cells) - shares[:, None] * time.scores
        overlap = own * self._restoring(shares[None]).T
        return Scores(time, self._over_units(), self._mean_factor_scores(False), overlap[None])

    def _by_unit(self) -> Scores:
        average = self.average
        scores = self._cell_scores(jnp.ones_like(average.unit_means))[average.at]
        if average.averaging.where is None or self.scope == "sample":
            rows = slice(1) if average.averaging.same_dates else average.at
            return Scores(TimeScores(scores, average.model.observed[rows]))
        _, observed, _, _, window = self._frame
        assert window is not None
        shares = average.date_weights[average.at]
        return Scores(TimeScores(scores, observed[average.at], None, shares, window[average.at]))

    def _by_date(self) -> Scores:
        """The date is given, so the error is from drawing its units, and from its factors."""
        average, weights = self.average, self.average.weights_by_date
        factors = self._date_factor_scores()
        slopes = factor_error.slopes(average, average.at)
        spread = weights[:, :, None] * (slopes - factors.gradient[None])
        product = jnp.einsum("ntr,trs,nts->t", spread, factors.covariance, spread)
        units = self._spread(self._date_cells[:, average.at].T, weights.T)
        return Scores(None, units, factors, product=product)

    def _by_date_of_these_units(self) -> Scores:
        """With the units held fixed, what is left is the error of their coefficients."""
        average, model, weights = self.average, self.average.model, self.average.weights_by_date
        units, periods = model.observed.shape
        vectors = average.vectors.columns(units)[:, :, average.at] * weights[:, None]
        loadings = jnp.einsum("npt,npq->tnq", vectors, model.regression.left)
        loadings = loadings.reshape(weights.shape[1], -1)
        scale = jnp.where(average.given_weights > 0, self._enlargement(model.date_weights), 0)
        scores = (self._coefficient_scores() * scale[:, None, None]).reshape(-1, periods)
        time = self._frame._replace(scores=scores, loadings=loadings)
        # The two forms fit different AR(1)s, so neither `at` nor a padded rank may decide this.
        if units > 1 and periods <= _LONG_PANEL * units:
            shares = _normalised(weights.T**2 @ model.date_weights**2)
            time = time._replace(scores=loadings @ scores, loadings=None, shares=shares)
        return Scores(time, factors=self._date_factor_scores())

    # Dates

    def _cell_scores(self, weights: Units) -> Cells:
        """w_i s_it/T_i, where s_it = ā_i′ A_i⁻¹ r_it û_it + (v_it − θ_i)."""
        return sum(self._score_terms(weights))  # type: ignore[return-value]

    def _score_terms(self, weights: Units) -> list[Cells]:
        average = self.average
        errors = self._regression_scores(weights[:, None] * average.date_weights)
        scale = self._enlargement(average.model.date_weights)
        if self.scope == "sample":
            return [scale[:, None] * errors]
        changes = weights[:, None] * average.centred(average.cells)
        if average.averaging.where is None:
            return [scale[:, None] * (errors + changes)]
        return [scale[:, None] * errors, self._enlargement(average.date_weights)[:, None] * changes]

    def _regression_scores(self, weights: Cells) -> Cells:
        model, vectors = self.average.model, self.average.vectors
        return regression_error.regression_scores(model, vectors, weights, self._errors)

    def _coefficient_scores(self) -> Float[Array, "units size periods"]:
        return regression_error.coefficient_scores(self.average.model, self._errors)

    @cached_property
    def _errors(self) -> Cells:
        average = self.average
        several = average.averaging.by != "unit" and jnp.sum(average.weights > 0) > 1
        return regression_error.inflated_residuals(average.model, several)

    @cached_property
    def _even(self) -> bool:
        """Whether every unit's scores are known to fill all the dates of the long-run variance."""
        averaging = self.average.averaging
        own_dates = averaging.by == "unit" or len(self.average.model.dose) == 1
        return averaging.where is None and (averaging.same_dates or own_dates)

    @cached_property
    def _frame(self) -> TimeScores:
        """The dates that the long-run variance runs over, and the window. Its scores are empty."""
        average, observed = self.average, self.average.model.observed
        by = average.averaging.by
        weights = average.kept_weights if by is None else _normalised(average.given_weights)
        dates = observed if by == "unit" else jnp.any(observed & (weights > 0)[:, None], 0)[None]
        frame = TimeScores(jnp.zeros(dates.shape, weights.dtype), dates)
        if self._even:
            return frame
        centred_over_picked = self.scope != "sample" and by != "time"
        windows = _windows(
            average.date_weights if centred_over_picked else average.model.date_weights, dates
        )
        # A unit with one cell has no window: centring leaves nothing of its score.
        weights = _normalised(jnp.where(windows > 0, weights, 0))
        window = windows if by == "unit" else (weights @ windows)[None]
        return frame._replace(window=jax.lax.stop_gradient(jnp.where(window > 0, window, 1)))

    def _enlargement(self, centring: Cells) -> Float[Array, " #units"]:
        """What restores the variance that each unit's scores lose by summing to zero."""
        if self._even:
            return jnp.ones(1, centring.dtype)

        def restored() -> Units:
            visible = self.variance.visible_share(self._frame, centring)
            return jnp.broadcast_to(jax.lax.rsqrt(jnp.maximum(visible, _LEAST_VISIBLE)), ones.shape)

        ones = jnp.ones(len(centring), centring.dtype)
        _, observed, _, _, window = self._frame
        assert window is not None
        full = jnp.all((centring > 0) == observed) & jnp.all(window > 0.9)
        return loops.cond(full, lambda: ones, restored)

    def _over_dates(self, cells: Cells) -> TimeScores:
        time = self._frame._replace(scores=column_sums(cells)[None])
        if self._even:
            return time
        average, weights = self.average, self.average.kept_weights
        shares = _normalised((weights @ average.model.date_weights) ** 2)
        if average.averaging.where is not None and self.scope != "sample":
            # The regressions' error is at all dates, and that of v_it at those that were picked.
            sizes = jnp.stack([jnp.sum(each.sum(0) ** 2) for each in self._score_terms(weights)])
            picked = _normalised((weights @ average.date_weights) ** 2)
            shares += divide(sizes[1], sizes.sum()) * (picked - shares)
        return time._replace(shares=shares[None])

    def _with_short_units_capped(self, cells: Cells) -> Cells:
        """A unit with under half the usual spare dates gets scores of at most twice the usual size.

        Its residuals, inflated many times, would drown V_T − V_I. Its own noise stays in V_N.
        """
        average, weights = self.average, self.average.kept_weights
        if average.averaging.same_dates:
            return cells
        retained = divide(1, jax.lax.stop_gradient(average.model.regression.inflation))
        spare = jnp.sum(jnp.where(average.model.observed, retained, 0), axis=1)
        short = spare < _normalised((weights > 0).astype(spare.dtype)) @ spare / 2
        sizes = divide(jnp.sum(cells**2, axis=1), weights**2 * jnp.sum(average.date_weights**2, 1))
        usual = _normalised(((weights > 0) & ~short).astype(spare.dtype)) @ sizes
        capped = short & (sizes > 4 * usual)
        return cells * jnp.where(capped, root(divide(4 * usual, sizes)), 1)[:, None]

    # Units

    def _over_units(self) -> UnitScores:
        """θ_i − θ. A trimmed mean varies as the winsorised values do (Yuen 1974)."""
        average = self.average
        means, weights, kept = average.unit_means, average.weights, average.kept_weights
        if average.averaging.trim is None:
            return self._spread(means[None], weights[None])
        low = jnp.where(average.untrimmed, means, jnp.inf).min()
        high = jnp.where(average.untrimmed, means, -jnp.inf).max()
        means = jnp.clip(means, low, high)
        scale = kept.max() * self._restoring(kept[None]).max()
        scores = jnp.where(weights > 0, scale * (means - weights @ means), 0)
        return UnitScores(scores[None], weights[None], divide(1, kept @ kept)[None] - 1)

    def _spread(self, values: Table, weights: Table) -> UnitScores:
        """w_i (values_i − their weighted mean), summed within clusters."""
        deviations = values - jnp.sum(weights * values, axis=1, keepdims=True)
        scores, shares = (self._clustered(each.T).T for each in (weights * deviations, weights))
        df = divide(1, jnp.sum(shares**2, axis=1)) - 1
        return UnitScores(scores * self._restoring(shares), shares, df)

    def _restoring(self, shares: Table) -> Table:
        """A deviation from a weighted mean keeps 1 − 2 w_i + Σ w² of its variance."""
        kept = 1 - 2 * shares + jnp.sum(shares**2, axis=1, keepdims=True)
        return jnp.where(shares > 0, divide(1, root(kept)), 0)

    def _clustered(self, rows: Float[Array, "units *rest"]) -> Float[Array, "units *rest"]:
        clusters: Int[Array, " units"] | None = self.average.averaging.clusters
        return rows if clusters is None else jax.ops.segment_sum(rows, clusters, len(rows))

    # Factors

    def _date_factor_scores(self) -> FactorScores:
        average, correlated = self.average, self.variance.cross_correlated
        return factor_error.by_date(
            average, average.weights_by_date, average.at, correlated, self.joint
        )

    def _mean_factor_scores(self, dates_given: bool) -> FactorScores | None:
        """Where dates are drawn, the factors' error is in v_it − θ_i, unless there is one date."""
        average = self.average
        where = average.averaging.where
        if not dates_given and (where is None or where.shape[1] == 1):
            return None
        weights = average.kept_weights[:, None] * average.date_weights
        if not dates_given:
            weights = jnp.where(jnp.sum(weights.sum(axis=0) > 0) == 1, weights, 0)
        return factor_error.summed(average, weights, self.variance.cross_correlated, self.joint)


class PaperSources(Sources):
    """The scores as the paper has them: plain residuals, no corrections, and γ̄ in the overall."""

    def _overall(self) -> Scores:
        """time_t = γ̄′ mean_i (a_it − ā_i)/T_i, and units_i = w_i (θ_i − θ)."""
        average = self.average
        cells = average.kept_weights[:, None] * average.centred(average.pooled_cells)
        return Scores(self._over_dates(cells), self._over_units(), self._mean_factor_scores(False))

    def _regression_scores(self, weights: Cells) -> Cells:
        model, vectors = self.average.model, self.average.vectors
        return (
            regression_error.outcome_weights(model, vectors, weights) * model.regression.residuals
        )

    def _coefficient_scores(self) -> Float[Array, "units size periods"]:
        model = self.average.model
        return regression_error.whitened_moments(model) * model.regression.residuals[:, None]

    def _restoring(self, shares: Table) -> Table:
        return jnp.ones_like(shares)

    @cached_property
    def _even(self) -> bool:
        return self.average.averaging.by != "unit" or self.average.averaging.where is None


def _normalised(weights: Float[Array, "*rows count"]) -> Float[Array, "*rows count"]:
    return divide(weights, weights.sum(axis=-1, keepdims=True))


def _windows(weights: Cells, dates: Bool[Array, "#units periods"]) -> Units:
    """The part of `dates` that each unit spans, from the spread of its own. One date gives zero."""
    place = jnp.cumsum(dates, axis=1, dtype=jnp.int32).astype(weights.dtype)
    centred = place - jnp.sum(weights * place, axis=1, keepdims=True)
    length = jnp.sqrt(12 * jnp.sum(weights * centred**2, axis=1) + 1)
    return jnp.where(length > 1.5, jnp.minimum(divide(length, place[:, -1]), 1), 0)
