"""The settings of a fit, as one value."""

from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfcf.core.augment import Augment, ResidualFactors
from jaxfcf.core.bases.basis import AbstractBasis
from jaxfcf.core.bases.polynomial import Polynomial
from jaxfcf.core.factors.observed import Observed
from jaxfcf.core.factors.pca import PCA
from jaxfcf.core.factors.roles import (
    DATES_PER_SLOPE_FACTOR,
    SERIES_PER_FACTOR,
    moving_series,
    slope_source,
    without_shared_controls,
)
from jaxfcf.core.factors.source import AbstractFactorSource
from jaxfcf.core.regression.selection import AbstractSelection
from jaxfcf.core.sample import Sample
from jaxfcf.core.status import COMMON_SLOPES, LASSO
from jaxfcf.core.validation import require_choice, require_instance
from jaxfcf.errors import InputError
from jaxfcf.wording import Message

Slopes = Literal["unit", "common"]
Correction = Literal["jackknife", "halves"] | None
Bases = AbstractBasis | tuple[AbstractBasis, ...]


def one_or_tuple(basis: Any) -> Any:
    """A list of bases, one for each treatment, as a tuple. One basis serves all treatments."""
    if not isinstance(basis, list | tuple):
        return basis
    return basis[0] if len(basis) == 1 else tuple(basis)


def require_bases(basis: Any, sample: Sample | None = None) -> None:
    """One basis, or one for each treatment of the checked sample."""
    for each in basis if isinstance(basis, tuple) and basis else [basis]:
        require_instance("basis", each, AbstractBasis, "Polynomial(2) or Basis(function)")
    if sample is None or not isinstance(basis, tuple):
        return
    if len(basis) != (count := sample.d.size // sample.y.size):
        raise InputError(
            f"There are {len(basis)} bases and {count} treatments. Give one basis for all of "
            "them, or one for each."
        )


class AbstractEstimator(eqx.Module):
    """What `solve` computes. The public `Estimator` adds the checks of a sample."""

    basis: Bases = eqx.field(default=Polynomial(1), converter=one_or_tuple)
    factors: AbstractFactorSource = PCA()
    selection: AbstractSelection | None = None
    correction: Correction = eqx.field(default=None, static=True)
    use_instrument: bool = eqx.field(default=True, static=True)
    augment: Augment = eqx.field(default=None, static=True, kw_only=True)
    slopes: Slopes = eqx.field(default="unit", static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_bases(self.basis)
        require_instance("factors", self.factors, AbstractFactorSource, "PCA(rank=2)")
        if self.selection is not None:
            require_instance("selection", self.selection, AbstractSelection, "Lasso()")
        require_choice("correction", self.correction, (None, "jackknife", "halves"))
        if not isinstance(self.augment, Augment | np.bool_):
            raise InputError(
                "augment must be True or False, DoseFactors(rank) or ResidualFactors(rank), not "
                f"{self.augment!r}."
            )
        require_choice("slopes", self.slopes, ("unit", "common"))
        if self.slopes == "common" and self.selection is not None:
            raise InputError(
                Message(
                    "{lasso} chooses controls unit by unit, so it does not go with {common}. Drop "
                    "one of them: common slopes have room for many controls.",
                    lasso=LASSO,
                    common=COMMON_SLOPES,
                )
            )

    @property
    def has_no_factors(self) -> bool:
        """Whether the slopes' only factor is the constant."""
        source = self.factors
        return isinstance(source, PCA) and isinstance(source.rank, int) and source.rank == 0

    def screened(self, sample: Sample) -> Float[Array, "units periods controls"] | None:
        """The controls, if one that all units share would be taken out of x."""
        screens = self.augment and sample.x is not None and not isinstance(self.factors, Observed)
        return sample.controls if screens else None

    def source_and_series(
        self, sample: Sample, screen: bool = True
    ) -> tuple[AbstractFactorSource, Float[Array, "periods series"]]:
        """Where the factors f_t come from, and the panel that they are taken from."""
        source, x, periods = self.factors, sample.x, sample.y.shape[1]
        plain = self.has_no_factors and not self.augment
        if x is None and (plain or (isinstance(self.augment, ResidualFactors) and source == PCA())):
            return Observed(constant=True), jnp.zeros((periods, 0), sample.y.dtype)
        if not self.augment:
            assert x is not None
            return source, x
        most = periods // DATES_PER_SLOPE_FACTOR
        if screen and x is not None and (controls := self.screened(sample)) is not None:
            x = without_shared_controls(x, controls)
        elif x is None and isinstance(source, PCA):
            x = moving_series(sample)
            most = min(most, x.shape[1] // SERIES_PER_FACTOR)
        elif x is None:
            raise InputError(
                Message(
                    "{name} needs series in {x}, other than controls that all units share, and "
                    "there are none. Give some, or use principal components.",
                    name=type(source).__name__,
                )
            )
        return slope_source(source, most), x
