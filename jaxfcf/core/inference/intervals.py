"""An estimate, with its intervals and p-values."""

import math
import statistics
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from jaxfcf.core.inference.student import (
    critical_value,
    known_interval,
    known_pvalue,
    two_sided_tail,
)
from jaxfcf.core.validation import require_level
from jaxfcf.errors import InputError
from jaxfcf.runtime.precision import compiled, is_concrete, require_x64_for_float64
from jaxfcf.wording import Message, setting

Values = Float[Array, "*shape"]


class _Remembering:
    """A slot is not a part of a pytree, so jit and vmap never carry the fit that it refers to."""

    __slots__ = ("_origin",)
    _origin: Any

    def _remembering(self, origin: Any) -> Self:
        object.__setattr__(self, "_origin", origin)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__


class Estimate(_Remembering, eqx.Module):
    """A value and its standard error. NaN marks a unit or date that has none.

    `df` is infinite where critical values are normal. A bootstrap also gives `pivots`, its
    draws of (estimate − truth) / standard error; intervals and p-values then come from those.

    Examples:
        >>> estimate = fit.ame()
        >>> low, high = estimate.interval(0.9)
        >>> bool(low < estimate.value < high)
        True
    """

    value: Values
    se: Values
    df: Values
    pivots: Float[Array, "*shape draws"] | None = None
    product_se: Values | None = None  # of a second-order error that only a band allows for
    normal: bool = eqx.field(default=False, static=True)

    @property
    def pvalue(self) -> Values:
        """The two-sided p-value of the hypothesis that the true value is zero."""
        if self._is_known_student:
            return known_pvalue(self.value, self.se, self.df)
        return _pvalue(self)

    def interval(self, level: float = 0.95) -> tuple[Values, Values]:
        """(low, high), which covers each true value with probability `level`."""
        require_level(level)
        if self._is_known_student:
            return known_interval(self.value, self.se, self.df, float(level))
        return _interval(self, float(level))

    def band(self, level: float = 0.95) -> tuple[Values, Values]:
        """(low, high), which covers all true values along the last axis at once."""
        require_level(level)
        if self.pivots is None:
            raise InputError("A uniform band needs joint draws. Pass variance=Bootstrap(key).")
        if self.value.ndim == 0:
            raise InputError("A band needs a grid of doses or by=. For one value use interval().")
        return _band(self, float(level))

    @property
    def _is_known_student(self) -> bool:
        require_x64_for_float64(self)
        return self.pivots is None and is_concrete(self)


def _tail_draws(draws: int, tail: float, level: float) -> int:
    """How many draws fall in a tail of the given probability."""
    count = math.floor((draws + 1) * tail + 1e-9)
    if count < 1:
        more = setting(f"Bootstrap(key, draws={math.ceil(1 / tail - 1 - 1e-9)})", "--draws")
        raise InputError(
            Message(
                f"{draws} draws are too few for the level {level}. Use {{more}} or more.", more=more
            )
        )
    return count


@compiled()
def _pvalue(estimate: Estimate) -> Values:
    statistic = estimate.value / estimate.se
    if estimate.pivots is not None:
        above = jnp.sum(estimate.pivots >= statistic[..., None], axis=-1, dtype=statistic.dtype)
        below = jnp.sum(estimate.pivots <= statistic[..., None], axis=-1, dtype=statistic.dtype)
        share = 2 * (jnp.minimum(above, below) + 1) / (estimate.pivots.shape[-1] + 1)
        return jnp.where(above + below > 0, jnp.minimum(share, 1), jnp.nan)
    if estimate.normal:
        return erfc(jnp.abs(statistic) / math.sqrt(2))
    return two_sided_tail(statistic, estimate.df)


@compiled("level")
def _interval(estimate: Estimate, level: float) -> tuple[Values, Values]:
    value, se = estimate.value, estimate.se
    if estimate.pivots is not None:
        count = _tail_draws(estimate.pivots.shape[-1], (1 - level) / 2, level)
        ordered = jnp.sort(estimate.pivots, axis=-1)
        return value - ordered[..., -count] * se, value - ordered[..., count - 1] * se
    if estimate.normal:
        radius = statistics.NormalDist().inv_cdf((1 + level) / 2) * se
    else:
        radius = critical_value(level, jnp.where(jnp.isnan(se), 1, estimate.df)) * se
    return value - radius, value + radius


@compiled("level")
def _band(estimate: Estimate, level: float) -> tuple[Values, Values]:
    assert estimate.pivots is not None
    count = _tail_draws(estimate.pivots.shape[-1], 1 - level, level)
    missing = jnp.isnan(estimate.pivots)
    largest = jnp.where(missing, 0, jnp.abs(estimate.pivots)).max(axis=-2)
    critical = jnp.sort(largest, axis=-1)[..., -count, None]
    radius = critical * estimate.se
    if estimate.product_se is not None:
        # Two standardised errors inside a circle of radius c have a product of at most c²/2.
        radius += critical**2 / 2 * estimate.product_se
    radius = jnp.where(missing.any(axis=-1), jnp.nan, radius)
    return estimate.value - radius, estimate.value + radius
