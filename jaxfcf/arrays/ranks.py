"""The number of factors in a panel, without a fit."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxfcf.arrays.inputs import as_floats, require_no_infinity
from jaxfcf.checks.concerns import CENTRING_TRAP, factor_concerns, require_valid
from jaxfcf.core.factors.pca import PCA
from jaxfcf.core.factors.rank import AbstractRankRule
from jaxfcf.core.factors.rank_ratios import GrowthRatio
from jaxfcf.core.factors.source import AbstractFactorSource, Factors
from jaxfcf.core.validation import require_instance
from jaxfcf.errors import InputError
from jaxfcf.notices import warn
from jaxfcf.runtime.precision import compiled, is_concrete


def select_rank(
    x: Float[ArrayLike, "periods series"],
    rule: AbstractRankRule = GrowthRatio(),
    standardize: bool = False,
) -> Int[Array, ""]:
    """The number of factors that `PCA(rule, standardize)` finds in x, of shape (T, L).

    NaN is a missing cell. Called directly, it refuses bad values, and warns when the rule picks
    zero or its limit. Under jit or vmap it cannot, and gives −1 for an x that has no answer.

    Examples:
        >>> int(fcf.select_rank(x))
        1
    """
    require_instance("rule", rule, AbstractRankRule, 'GrowthRatio() or BaiNg("ic2")')
    panel = as_floats({"x": x})["x"]
    if panel.ndim != 2 or panel.size == 0:
        raise InputError(f"x must have shape (T, L), with a row for each date, not {panel.shape}.")
    require_no_infinity("x", panel)
    factors = extract_factors(PCA(rule, standardize), panel)
    if is_concrete(factors):
        require_valid(factors)
        concerns = [each for each in factor_concerns(factors) if each != CENTRING_TRAP]
        for concern in concerns:
            warn(concern)
        return factors.rank
    return jnp.where(factors.valid, factors.rank, -1)


def extract_factors(
    source: AbstractFactorSource,
    x: Float[ArrayLike, "periods series"],
    complete: bool | None = None,
) -> Factors:
    """`source.extract`, compiled. Unless told, it looks whether x has a missing cell, if it can."""
    if complete is None:
        complete = is_concrete(x) and not np.isnan(np.asarray(x)).any()
    return _extracted(source, x, complete)


@compiled("complete")
def _extracted(source: AbstractFactorSource, x: Any, complete: bool) -> Factors:
    return source.extract(x, complete)
