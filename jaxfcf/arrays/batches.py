"""The solvers of `fit` under `jax.vmap` on a CPU: one panel after another, each by a shortcut.

A batch would take the full decomposition of every x, and regress on all `max_rank` factors.
"""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxfcf.core.factors import lanczos
from jaxfcf.core.factors.pca import PCA
from jaxfcf.core.factors.source import AbstractFactorSource, Factors
from jaxfcf.core.numerics import loops
from jaxfcf.core.plan import Plan, Series
from jaxfcf.core.regression.design import Design
from jaxfcf.core.regression.regression import Regression
from jaxfcf.core.regression.solvers import can_share, regress, sharing_columns
from jaxfcf.runtime.batching import in_turn_under_vmap

_WIDTHS = (2, 4)  # each has a solver of its own to compile


def factors_in_turn(
    source: AbstractFactorSource, x: Series, _: Plan
) -> tuple[Factors, Bool[Array, ""]]:
    """The factors of an x whose values cannot be inspected."""

    def plain(x: Array) -> Factors:
        return source.extract(x, False)

    def quick(x: Array) -> Factors:
        assert isinstance(source, PCA)
        factors, trusted = lanczos.quick_factors(source, x, source.width(x.shape), retry=False)
        return loops.cond(trusted, lambda: factors, lambda: plain(x))

    found = in_turn_under_vmap(plain, quick, x) if lanczos.applies(source, x.shape) else plain(x)
    return found, jnp.asarray(True)


def regress_in_turn(design: Design) -> tuple[Regression, Bool[Array, ""]]:
    """`regress`, with its shortcut under vmap."""
    if design.common or not _widths(design):
        return regress(design), jnp.asarray(True)
    bare = dataclasses.replace(design, bases=())  # a basis may hold the user's code
    return in_turn_under_vmap(regress, _narrowly, bare), jnp.asarray(True)


def _narrowed(design: Design, width: int) -> Design:
    return design.with_columns(factors=design.regressors.factors[:, :width])


def _widths(design: Design) -> list[int]:
    widths = sorted({min(width, design.regressors.factors.shape[1]) for width in _WIDTHS})
    return [width for width in widths if can_share(_narrowed(design, width))]


def _narrowly(design: Design) -> Regression:
    """The shortcut without the padded factors, or else the plain regressions."""
    widths, in_use = _widths(design), jnp.any(design.regressors.factors != 0, axis=0)
    narrow, wide = (functools.partial(_padded_solution, widths[k], design) for k in (0, -1))
    if len(widths) == 1:
        found, trusted = wide()
    else:
        found, trusted = loops.cond(in_use[widths[0] :].any(), wide, narrow)
    trusted &= ~in_use[widths[-1] :].any()
    return loops.cond(trusted, lambda: found, lambda: regress(design))


def _padded_solution(width: int, design: Design) -> tuple[Regression, Bool[Array, ""]]:
    vectors, (found, trusted) = design.regressors, sharing_columns(_narrowed(design, width))
    place = np.arange(vectors.width)
    kept = (place < width) | (place >= vectors.factors.shape[1])
    level = [True] * (vectors.exogenous_count - vectors.width)
    kept = np.concatenate([kept, level, *[kept] * len(vectors.terms)])
    places = np.eye(len(kept), dtype=design.outcome.dtype)[np.flatnonzero(kept)]
    coef, rows = found.coef @ places, places.T @ found.rows @ places
    return dataclasses.replace(found, coef=coef, rows=rows, at_hand=None), trusted
