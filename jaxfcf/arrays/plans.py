"""The tuned way to fit one of many like samples, and the choice of its assumptions from a few."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxfcf.arrays.fit import Extraction, fit_models, source_and_series
from jaxfcf.arrays.questions import Fit
from jaxfcf.core.estimator import Estimator
from jaxfcf.core.factors import lanczos
from jaxfcf.core.factors.pca import PCA
from jaxfcf.core.factors.roles import extra_factors, moving_series
from jaxfcf.core.factors.source import Factors
from jaxfcf.core.regression.by_unit import regress
from jaxfcf.core.regression.design import every_cell
from jaxfcf.core.regression.model import fit_model
from jaxfcf.core.regression.normal_equations import solve_normal_equations
from jaxfcf.core.sample import Sample
from jaxfcf.runtime.precision import compiled

USUAL = 0.9  # an assumption is made if it holds in this share of the pilot


class Shortcut(NamedTuple):
    """What a program assumes. With no assumption it is the kernels of `fit`, and always right."""

    width: int | None = None  # the rank is at most this
    complete: bool = False  # the panels that factors are taken from have no missing cell
    balanced: bool = False  # every cell is observed and every unit usable
    normal_equations: bool = False  # the regressions are well conditioned

    def and_warier(self) -> Iterator["Shortcut"]:
        """This one, and then without each assumption that only a fit can test."""
        yield self
        if self.normal_equations:
            yield self._replace(normal_equations=False)
        if self.balanced:
            yield self._replace(normal_equations=False, balanced=False)


class PaddedFit(Fit):
    """A narrow fit that shows the layout of `fit` under jit: zeros up to `max_rank`."""

    full_width: int = eqx.field(static=True, kw_only=True)

    def _padded(self, columns: Float[Array, "*rows _width"]) -> Float[Array, "*rows _full"]:
        missing = self.full_width - columns.shape[-1]
        return jnp.pad(columns, [(0, 0)] * (columns.ndim - 1) + [(0, missing)])

    @property
    def factors(self) -> Factors:
        own = self.model.factors
        values, loadings, weights = map(self._padded, (own.values, own.loadings, own.weights))
        return dataclasses.replace(own, values=values, loadings=loadings, weights=weights)

    @property
    def coef(self) -> Float[Array, "units size"]:
        coef, width = super().coef, self.model.factors.values.shape[1]
        end = (len(self.model.regressors.terms) + 1) * width
        beta = self._padded(coef[:, :end].reshape(len(coef), -1, width)).reshape(len(coef), -1)
        coef = jnp.concatenate([beta, coef[:, end:]], axis=1)
        return jnp.where(self.model.usable[:, None], coef, jnp.nan)


def boldest(sample: Sample, estimator: Estimator, width: int) -> Shortcut:
    """Every assumption that can help this estimator on a prepared sample of these shapes."""
    by_unit = estimator.correction is None and estimator.slopes == "unit"
    least_squares = sample.instrument is None and estimator.selection is None
    return Shortcut(width, True, by_unit, by_unit and least_squares and sample.y.dtype == "float64")


def usual_shortcut(
    pilot: Sequence[Sample], estimator: Estimator
) -> tuple[Shortcut, Bool[np.ndarray, " pilot"]]:
    """The shortcut for nearly all of these prepared samples, and which of them it should serve."""
    whole = np.array([has_complete_panels(sample, estimator) for sample in pilot])
    even = np.array([_is_balanced(sample) for sample in pilot])
    complete, balanced = bool(whole.mean() >= USUAL), bool(even.mean() >= USUAL)
    served = (whole | (not complete)) & (even | (not balanced))
    ranks = np.array([_rank(sample, estimator, complete) for sample in pilot])
    width = max(int(np.quantile(ranks[served], USUAL, method="inverted_cdf")), 1)
    bold = boldest(pilot[0], estimator, width)
    shortcut = bold._replace(complete=complete, balanced=bold.balanced and balanced)
    return shortcut, served & (ranks <= width)


@compiled("complete")
def _rank(sample: Sample, estimator: Estimator, complete: bool) -> Int[Array, ""]:
    source, x = source_and_series(sample, estimator)
    return source.extract(x, complete).rank


def has_complete_panels(sample: Sample, estimator: Estimator) -> bool:
    """Whether the panels that factors are taken from have no missing cell."""
    panels = [] if sample.x is None else [sample.x]
    if estimator.augment:
        panels.append(moving_series(sample))
    return not any(np.isnan(panel).any() for panel in panels)


def _is_balanced(sample: Sample) -> bool:
    finite = all(np.isfinite(cells).all() for cells in jax.tree.leaves(sample._replace(x=None)))
    return finite and bool(np.ptp(sample.d, axis=1).all())


def _written_out(sample: Sample) -> Sample:
    """The sample, copied once, with its axes in the order that a fit reads them."""
    if sample.controls is None:
        return jax.lax.optimization_barrier(sample)
    stored = jax.lax.optimization_barrier(
        sample._replace(controls=jnp.moveaxis(sample.controls, 2, 0))
    )
    return stored._replace(controls=jnp.moveaxis(stored.controls, 0, 2))


@compiled("shortcut", "retry")
def quick_fits(
    sample: Sample, estimators: tuple[Estimator, ...], shortcut: Shortcut, retry: bool
) -> tuple[Bool[Array, ""], list[Fit]]:
    """Whether the fits are those of `fit`, and the fits. The estimators differ only in their basis.

    With `retry`, factors that cannot be proved are decomposed in full at once. Under vmap both
    sides of that branch would run.
    """
    fitter = _QuickFitter(sample, estimators[0], shortcut, retry)
    fits = [fitter.fit(estimator) for estimator in estimators]
    return fitter.trusted, fits


class _QuickFitter:
    """One sample's factors, and whether all the fits on them so far can be `trusted`."""

    def __init__(
        self, sample: Sample, estimator: Estimator, shortcut: Shortcut, retry: bool
    ) -> None:
        self._sample = sample = _written_out(estimator.prepared(sample))
        self._shortcut, width, complete = shortcut, shortcut.width, shortcut.complete
        source, x = source_and_series(sample, estimator)
        if width is not None and complete and lanczos.applies(source, x.shape):
            assert isinstance(source, PCA)
            factors, self.trusted = lanczos.quick_factors(source, x, width, retry)
            self._full_width = source.width(x.shape) + source.has_constant
        else:
            factors = source.extract(x, complete)
            self._full_width = factors.values.shape[1]
            self.trusted = jnp.asarray(True)
            if width is not None:
                self.trusted = (factors.rank <= width) & ~(complete & jnp.isnan(x).any())
                factors = factors.narrowed(width)
        extras = None
        if estimator.augment:
            series = moving_series(sample)
            extras = extra_factors(series, complete)
            if complete and width is not None:
                self.trusted &= jnp.isfinite(series).all()
        self._extraction = Extraction(source, x, factors, extras, complete)

    def fit(self, estimator: Estimator) -> Fit:
        sample, shortcut, found = self._sample, self._shortcut, self._extraction
        several_units = False if len(sample.y) == 1 else None
        if not (shortcut.balanced or shortcut.normal_equations):
            model, halves = fit_models(sample._replace(x=None), found, estimator)
            return PaddedFit(model, halves, several_units, full_width=self._full_width)
        solver = solve_normal_equations if shortcut.normal_equations else regress
        settings = (estimator.basis, estimator.selection, shortcut.balanced, solver)
        model = fit_model(sample, found.factors, *settings, extras=found.extras)
        if not shortcut.normal_equations:
            # A missing cell spoils the normal equations, but a selection can pass it over.
            self.trusted &= every_cell(jnp.isfinite, sample).all()
        self.trusted &= model.usable.all() & found.factors.available.all()
        return PaddedFit(model, (), len(sample.y) > 1, full_width=self._full_width)
