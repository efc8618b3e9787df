"""Plans for many like samples: their choice from a few, and the fits that follow them."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxfcf.arrays.estimator import Estimator
from jaxfcf.arrays.questions import Fit
from jaxfcf.core.factors.pca import PCA
from jaxfcf.core.factors.roles import controls_differ
from jaxfcf.core.factors.source import Factors
from jaxfcf.core.method import factor_panels, find_factors, solve
from jaxfcf.core.plan import Plan, leading_only
from jaxfcf.core.regression.design import every_cell, seldom_moved
from jaxfcf.core.regression.solvers import exactly, sharing_columns, sharing_on_own_dates
from jaxfcf.core.sample import Sample
from jaxfcf.runtime.precision import compiled

USUAL = 0.9  # an assumption is made if it holds in this share of the pilot


class PaddedFit(Fit):
    """A narrow fit that shows the layout of `fit` under jit: zeros up to `max_rank`."""

    full_width: int = eqx.field(static=True, kw_only=True)
    balanced: bool = eqx.field(static=True, kw_only=True)

    @property
    def _known_balanced(self) -> bool:
        return self.balanced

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
        coef, vectors = super().coef, self.model.regressors
        rank, end = vectors.factors.shape[1], (len(vectors.terms) + 1) * vectors.width
        beta = coef[:, :end].reshape(len(coef), -1, vectors.width)
        beta = jnp.concatenate([self._padded(beta[:, :, :rank]), beta[:, :, rank:]], axis=2)
        coef = jnp.concatenate([beta.reshape(len(coef), -1), coef[:, end:]], axis=1)
        return jnp.where(self.model.usable[:, None], coef, jnp.nan)


def boldest(sample: Sample, estimator: Estimator, width: int) -> Plan:
    """Every assumption that can help this estimator on a prepared sample of these shapes."""
    balanced = estimator.correction is None
    sharing = balanced and estimator.selection is None
    solver = sharing_columns if sharing else exactly
    return Plan(width, True, balanced, leading_only, solver, ordinary=True, own_controls=True)


def usual_shortcut(
    pilot: Sequence[Sample], estimator: Estimator
) -> tuple[Plan, Bool[np.ndarray, " pilot"]]:
    """The plan for nearly all of these prepared samples, and which of them it should serve."""
    whole = np.array([is_finite(factor_panels(sample, estimator)) for sample in pilot])
    even = np.array([_is_balanced(sample, estimator) for sample in pilot])
    complete, balanced = bool(whole.mean() >= USUAL), bool(even.mean() >= USUAL)
    served = (whole | (not complete)) & (even | (not balanced))
    traits = np.array([_traits(sample, estimator, complete) for sample in pilot])
    ranks, (ordinary, own_controls, long) = traits[:, 0], traits[:, 1:].all(axis=0).tolist()
    width = max(int(np.quantile(ranks[served], USUAL, method="inverted_cdf")), 1)
    plan = boldest(pilot[0], estimator, width)
    plan = plan._replace(complete=complete, ordinary=ordinary, own_controls=own_controls)
    if not balanced and plan.solver is not exactly:
        plan = plan._replace(solver=sharing_on_own_dates if long else exactly)
    return plan._replace(balanced=plan.balanced and balanced), served & (ranks <= width)


@compiled("complete")
def _traits(sample: Sample, estimator: Estimator, complete: bool) -> Int[Array, " 4"]:
    """The rank, a plan's `ordinary` and `own_controls`, and whether all units have most dates."""
    sample = estimator.prepared(sample)
    source, x = estimator.source_and_series(sample)
    observed = every_cell(jnp.isfinite, sample)
    ordinary = observed.any(axis=1).sum() >= min(len(observed), 2)
    own_controls = True if (found := estimator.screened(sample)) is None else controls_differ(found)
    if estimator.slopes != "common" or len(observed) == 1:
        doses = jnp.moveaxis(sample.d.reshape(*observed.shape, -1), 2, 0)
        ordinary &= ~seldom_moved(doses, observed).any()
    long = jnp.all((2 * observed.sum(axis=1) >= observed.shape[1]) | ~observed.any(axis=1))
    return jnp.stack([source.extract(x, complete).rank, ordinary, own_controls, long])


def is_finite(arrays: PyTree) -> bool:
    """Whether all their cells are. An array on a device is read there."""
    leaves = jax.tree.leaves(arrays)
    return all(leaf.__array_namespace__().isfinite(leaf).all() for leaf in leaves)


def _is_balanced(sample: Sample, estimator: Estimator) -> bool:
    doses = sample.d.reshape(*sample.y.shape, -1)
    varies = estimator.slopes == "common" or bool((doses != doses[:, :1]).any(axis=1).all())
    return varies and is_finite(sample._replace(x=None))


def stored(sample: Sample) -> Sample:
    """The sample, copied once, with its axes in the order that a fit reads them."""
    if sample.controls is None:
        return jax.lax.optimization_barrier(sample)
    copy = jax.lax.optimization_barrier(
        sample._replace(controls=jnp.moveaxis(sample.controls, 2, 0))
    )
    return copy._replace(controls=jnp.moveaxis(copy.controls, 0, 2))


@compiled("plan")
def quick_fits(
    sample: Sample, estimators: tuple[Estimator, ...], plan: Plan
) -> tuple[Bool[Array, ""], list[Fit]]:
    """Whether the fits are those of `fit`, and the fits. The estimators differ in basis alone."""
    sample = stored(estimators[0].prepared(sample))
    found = find_factors(sample, estimators[0], plan)
    source, full_width = found.source, found.factors.values.shape[1]
    if isinstance(source, PCA):
        full_width = source.width(found.x.shape) + source.has_constant
    several_units = len(sample.y) > 1 and (plan.balanced or plan.ordinary or None)
    trusted, fits = jnp.asarray(True), []
    for estimator in estimators:
        model, halves = solve(sample, estimator, plan, found)
        trusted &= model.trusted
        fits.append(
            PaddedFit(model, halves, several_units, full_width=full_width, balanced=plan.balanced)
        )
    return trusted, fits  # type: ignore[return-value]
