"""The settings of a fit, as one value."""

from typing import Literal

import equinox as eqx

from jaxfcf.core.bases.basis import AbstractBasis
from jaxfcf.core.bases.polynomial import Polynomial
from jaxfcf.core.factors.pca import PCA
from jaxfcf.core.factors.source import AbstractFactorSource
from jaxfcf.core.regression.selection import AbstractSelection
from jaxfcf.core.sample import Sample, checked_sample
from jaxfcf.core.status import AUGMENT, COMMON_SLOPES, LASSO
from jaxfcf.core.validation import require_choice, require_flag, require_instance
from jaxfcf.errors import InputError
from jaxfcf.wording import Message

Slopes = Literal["unit", "common"]

NO_AUXILIARY = Message(
    "The paper's estimator takes its factors from {x}, and there is none. Give one, or use "
    "{augment}, which takes factors from the treatment.",
    augment=AUGMENT,
)


class Estimator(eqx.Module):
    """The settings of `fit`, as one value. `use_instrument=False` ignores a sample's instrument.

    Examples:
        >>> estimators = {"paper": fcf.Estimator(), "augmented": fcf.Estimator(augment=True)}
        >>> estimators["augmented"].basis.degree
        1
    """

    basis: AbstractBasis = Polynomial(1)
    factors: AbstractFactorSource = PCA()
    selection: AbstractSelection | None = None
    correction: Literal["jackknife"] | None = eqx.field(default=None, static=True)
    use_instrument: bool = eqx.field(default=True, static=True)
    augment: bool | None = eqx.field(default=None, static=True, kw_only=True)
    slopes: Slopes = eqx.field(default="unit", static=True, kw_only=True)

    def __check_init__(self) -> None:
        require_instance("basis", self.basis, AbstractBasis, "Polynomial(2) or Basis(function)")
        require_instance("factors", self.factors, AbstractFactorSource, "PCA(rank=2)")
        if self.selection is not None:
            require_instance("selection", self.selection, AbstractSelection, "Lasso()")
        require_choice("correction", self.correction, (None, "jackknife"))
        if self.augment is not None:
            require_flag("augment", self.augment)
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

    def prepared(self, sample: Sample) -> Sample:
        """The checked sample, as this estimator uses it."""
        sample = checked_sample(sample if self.use_instrument else sample._replace(instrument=None))
        if sample.x is None and not self.augment:
            raise InputError(NO_AUXILIARY)
        if self.selection is None and self.slopes == "unit" and sample.controls is not None:
            _, periods, controls = sample.controls.shape
            if controls >= periods:
                raise InputError(
                    Message(
                        f"There are {controls} controls and only {periods} dates, so no unit's "
                        "regression can be solved. Pass {lasso} or {common}, or use fewer "
                        "controls.",
                        lasso=LASSO,
                        common=COMMON_SLOPES,
                    )
                )
        return sample
