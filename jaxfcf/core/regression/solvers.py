"""The ways to solve a design. Each gives the regressions, and whether its assumptions held."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxfcf.core.numerics.linalg import MOST_UNROLLED
from jaxfcf.core.regression.by_unit import regress_units
from jaxfcf.core.regression.common import regress_common
from jaxfcf.core.regression.design import Design
from jaxfcf.core.regression.regression import Regression
from jaxfcf.core.regression.sharing import regress_sharing
from jaxfcf.core.status import Status

Solver = Callable[[Design], tuple[Regression, Bool[Array, ""]]]


def regress(design: Design) -> Regression:
    """The regressions of any design."""
    return regress_common(design) if design.common else regress_units(design)


def exactly(design: Design) -> tuple[Regression, Bool[Array, ""]]:
    """`regress`, which assumes nothing."""
    return regress(design), jnp.asarray(True)


def can_share(design: Design) -> bool:
    """Whether `regress_sharing` takes a balanced design of this form."""
    dates = [design.common and key.codes is None and key.multipliers is None for key in design.keys]
    plain = design.instruments is None and design.weights is None and dates in ([], [True])
    few = len(design.regressors.places()[1]) <= MOST_UNROLLED
    return plain and few and design.outcome.dtype == "float64"


def sharing_columns(design: Design) -> tuple[Regression, Bool[Array, ""]]:
    """`regress` for a balanced panel: the columns that all units share are taken out once."""
    vectors, alike = design.regressors, design.observed.all()
    if vectors.in_use is not None:
        alike &= jnp.all(vectors.in_use == vectors.in_use[:1])
    if can_share(design):
        regression, sound = _shared(design, True)
        return regression, alike & sound
    if design.common and design.weights is None:
        regression = regress_common(design, alike=True)
        return regression, alike & jnp.all(regression.status == Status.OK)
    return exactly(design)


def sharing_on_own_dates(design: Design) -> tuple[Regression, Bool[Array, ""]]:
    """The same for a ragged panel, in which no unit is short."""
    return _shared(design, False) if can_share(design) and not design.keys else exactly(design)


def _shared(design: Design, balanced: bool) -> tuple[Regression, Bool[Array, ""]]:
    vectors, (regression, sound) = design.regressors, regress_sharing(design, balanced)
    own_level = vectors.exogenous_count > len(vectors.places()[0])
    if own_level and vectors.extra_count and not (design.common or design.often_dosed):
        # Such a unit's scores depend on whether its controls or the extras come first.
        sound &= ~design.rarely_dosed.any()
    return regression, sound
