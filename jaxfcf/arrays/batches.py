"""`fit` under `jax.vmap` on a CPU: one panel after another, each by a shortcut if that holds.

A batch would take the full decomposition of every x, and regress on all `max_rank` factors.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfcf.core.factors import lanczos
from jaxfcf.core.factors.pca import PCA
from jaxfcf.core.factors.source import AbstractFactorSource, Factors, extract_factors
from jaxfcf.core.regression.by_unit import Regression, regress
from jaxfcf.core.regression.design import Cells, Mask
from jaxfcf.core.regression.normal_equations import MAX_COLUMNS, solve_normal_equations
from jaxfcf.core.regression.regressors import Regressors
from jaxfcf.core.status import Status
from jaxfcf.runtime.batching import in_turn_under_vmap

_WIDTHS = (2, 4)  # each has a solver of its own to compile


def traced_factors(source: AbstractFactorSource, x: Float[Array, "periods series"]) -> Factors:
    """The factors of an x whose values cannot be inspected."""

    def plain(x: Array) -> Factors:
        return extract_factors(source, x, False)

    def quick(x: Array) -> Factors:
        assert isinstance(source, PCA)
        factors, trusted = lanczos.quick_factors(source, x, source.width(x.shape), retry=False)
        factors = dataclasses.replace(factors, converged=jnp.asarray(True))
        return jax.lax.cond(trusted, lambda: factors, lambda: plain(x))

    return in_turn_under_vmap(plain, quick, x) if lanczos.applies(source, x.shape) else plain(x)


def regress_batches(
    regressors: Regressors, instruments: Regressors | None, outcome: Cells, observed: Mask
) -> Regression:
    """`regress`, with its shortcut under vmap."""
    if instruments is not None or outcome.dtype != jnp.float64 or not _widths(regressors):
        return regress(regressors, instruments, outcome, observed)
    return in_turn_under_vmap(_plain, _narrowly, regressors, outcome, observed)


def _plain(regressors: Regressors, outcome: Cells, observed: Mask) -> Regression:
    return regress(regressors, None, outcome, observed)


def _widths(regressors: Regressors) -> list[int]:
    widths = sorted({min(width, regressors.factors.shape[1]) for width in _WIDTHS})
    blocks = len(regressors.terms) + 1
    return [each for each in widths if blocks * each + regressors.control_count <= MAX_COLUMNS]


def _narrowly(regressors: Regressors, outcome: Cells, observed: Mask) -> Regression:
    """Normal equations without the padded factors, or else the plain regressions."""
    widths, in_use = _widths(regressors), jnp.any(regressors.factors != 0, axis=0)
    too_narrow = sum(in_use[width:].any().astype(jnp.int32) for width in widths)
    solvers = [functools.partial(_padded_solution, width) for width in widths]
    found = jax.lax.switch(too_narrow, solvers, regressors, outcome, observed)
    trusted = (too_narrow < len(widths)) & jnp.all(found.status == Status.OK)
    return jax.lax.cond(trusted, lambda: found, lambda: _plain(regressors, outcome, observed))


def _padded_solution(
    width: int, regressors: Regressors, outcome: Cells, observed: Mask
) -> Regression:
    narrow = dataclasses.replace(regressors, factors=regressors.factors[:, :width])
    found = solve_normal_equations(narrow, None, outcome, observed)
    kept = np.arange(regressors.factors.shape[1]) < width
    kept = np.concatenate([kept, [True] * regressors.control_count, *[kept] * len(narrow.terms)])
    places = np.eye(len(kept), dtype=outcome.dtype)[np.flatnonzero(kept)]
    right = places.T @ found.right @ places
    return dataclasses.replace(found, coef=found.coef @ places, whitening=right, right=right)
