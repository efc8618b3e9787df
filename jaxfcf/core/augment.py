"""Where the extra factors come from. They enter the level alone, and take out confounding."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxfcf.core.factors.pca import PCA
from jaxfcf.core.factors.rank_ratios import GrowthRatio
from jaxfcf.core.factors.roles import Extras, extra_factors
from jaxfcf.core.sample import Sample
from jaxfcf.core.validation import require_count
from jaxfcf.errors import InputError


class _Counted(eqx.Module):
    rank: int | None = eqx.field(default=None, static=True)

    def __check_init__(self) -> None:
        if self.rank is not None:
            require_count("rank", self.rank, least=0)


class DoseFactors(_Counted):
    """`augment=True` with another number of the doses' principal components.

    With no rank, the growth ratio keeps only those that stand out. A unit with too few dates for
    them all takes the leading ones.

    Examples:
        >>> fit = fcf.fit(y, d, x, controls, augment=fcf.DoseFactors(3))
    """


class ResidualFactors(_Counted):
    """Bai's (2009) least squares: the extra factors are fitted jointly with the slopes.

    They minimise the sum of squared residuals, so they take nothing from the dose that the outcome
    does not ask for. With no rank, Bai and Ng's IC_p2 chooses up to 8 from what the largest model
    leaves. With no x, the effect does not move with any factor.

    Examples:
        >>> fit = fcf.fit(y, d, augment=fcf.ResidualFactors(1), slopes="common")
    """

    def require_suited(self, sample: Sample, selects: bool) -> None:
        if sample.instrument is not None or selects:
            raise InputError(
                "Residual factors are fitted by least squares, so they go with neither instruments "
                "nor the lasso. Use the doses' factors: augment=True or DoseFactors(rank)."
            )
        if self.rank and self.rank >= min(sample.y.shape) - 1:
            units, periods = sample.y.shape
            raise InputError(
                f"A panel of {units} by {periods} has no room for {self.rank} residual factors: "
                "they would fit it exactly. Lower their number."
            )


Augment = bool | DoseFactors | ResidualFactors | None


def takes_dose_factors(augment: Augment) -> bool:
    return bool(augment) and not isinstance(augment, ResidualFactors)


def dose_factors(
    augment: Augment, series: Float[Array, "periods series"], complete: bool, quick: bool = False
) -> Extras:
    """The components of `moving_series` that the setting asks for."""
    rank = augment.rank if isinstance(augment, DoseFactors) else None
    extras = extra_factors(series, complete, rank, quick=quick)
    if rank is not None or not isinstance(augment, DoseFactors) or not extras.values.shape[1]:
        return extras
    source = PCA(GrowthRatio(max_rank=extras.values.shape[1]), standardize=True)
    count = source.extract(jnp.where(jnp.isinf(series), jnp.nan, series), complete).rank
    return Extras(extras.values, jnp.minimum(count, extras.count), extras.exhaustive)
