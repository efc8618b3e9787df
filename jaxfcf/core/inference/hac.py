"""The paper's variances: HC and HAC."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfcf.core.inference.kernels import KERNELS, andrews_bandwidth, kernel_projections
from jaxfcf.core.inference.scores import Scores, TimeScores
from jaxfcf.core.inference.variance import AbstractVariance, Projections, Uncertainty
from jaxfcf.core.validation import require_choice, require_flag
from jaxfcf.errors import InputError


class AbstractPaperVariance(AbstractVariance):
    """Var = V_T + V_N + V_F, from the paper's scores, with normal critical values."""

    def uncertainty(self, scores: Scores) -> Uncertainty:
        parts = self.parts(scores)
        variance = parts.time + parts.units + parts.factors
        return Uncertainty(variance, jnp.full_like(variance, jnp.inf))


class HC(AbstractPaperVariance):
    """The long-run variance Γ_0, which holds if the scores are not serially correlated.

    Examples:
        >>> by_date = fit.ame("time", fcf.HC())
    """

    def project(self, time: TimeScores) -> Projections:
        return time.scores, jnp.ones_like(time.scores[:1])


class HAC(AbstractPaperVariance):
    """The long-run variance Γ_0 + 2 Σ_{j≥1} k(j/b) Γ_j.

    `kernel` is "qs", "parzen" or "bartlett". `bandwidth` is b: a number, None for 1.3√T, or
    "andrews" for his AR(1) rule. `one_sided` drops the factor 2. That is not consistent, and is
    there only because it reproduces the paper's tables.

    Examples:
        >>> overall = fit.ame(variance=fcf.HAC("bartlett", "andrews"))
    """

    kernel: str = eqx.field(static=True)
    bandwidth: float | None
    andrews: bool = eqx.field(static=True)
    one_sided: bool = eqx.field(static=True)

    def __init__(
        self,
        kernel: str = "qs",
        bandwidth: float | str | None = None,
        one_sided: bool = False,
        *,
        cross_correlated: bool = False,
    ) -> None:
        require_choice("kernel", kernel, KERNELS)
        require_flag("one_sided", one_sided)
        self.kernel, self.one_sided, self.cross_correlated = kernel, one_sided, cross_correlated
        self.andrews = isinstance(bandwidth, str) and bandwidth == "andrews"
        self.bandwidth = None if self.andrews or bandwidth is None else _checked(bandwidth)

    def project(self, time: TimeScores) -> Projections:
        kernel, dtype = KERNELS[self.kernel], time.scores.dtype
        if self.andrews:
            bandwidth = andrews_bandwidth(kernel, time)
        elif self.bandwidth is None:
            bandwidth = 1.3 * jnp.sqrt(time.observed.sum(axis=1, dtype=dtype))
        else:
            bandwidth = jnp.asarray(self.bandwidth, dtype)[None]
            bandwidth = jnp.where((bandwidth > 0) & jnp.isfinite(bandwidth), bandwidth, jnp.nan)
        lags = jnp.arange(time.scores.shape[1], dtype=dtype)[None]
        weights = kernel.weight(lags / jnp.maximum(bandwidth, 1e-6)[:, None])
        return kernel_projections(time.scores, jnp.where(lags == 0, 1, weights * self._sides))

    @property
    def _sides(self) -> int:
        return 1 if self.one_sided else 2


def _checked(bandwidth: Any) -> Any:
    """A positive number. One that jit or grad holds is passed on, and gives NaN if it is wrong."""
    try:
        if isinstance(bandwidth, str) or np.ndim(bandwidth):
            number = math.nan
        else:
            number = float(np.asarray(bandwidth))
    except jax.errors.TracerArrayConversionError:
        return bandwidth
    if not 0 < number < math.inf:
        raise InputError(
            f'bandwidth must be a positive number, "andrews" or None, not {bandwidth!r}.'
        )
    return number
