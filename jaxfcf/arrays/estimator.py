"""The settings of a fit, with the checks that a sample suits them."""

from jaxfcf.arrays.inputs import checked_sample
from jaxfcf.core.augment import ResidualFactors
from jaxfcf.core.estimator import AbstractEstimator, require_bases
from jaxfcf.core.sample import Sample
from jaxfcf.core.status import AUGMENT, COMMON_SLOPES, LASSO, NO_FACTORS
from jaxfcf.errors import InputError
from jaxfcf.wording import Message

NO_AUXILIARY = Message(
    "The paper's estimator takes its factors from {x}, and there is none. Give one, or use "
    "{augment}, which takes factors from the treatment, or fit without factors, by {none}.",
    augment=AUGMENT,
    none=NO_FACTORS,
)


def require_pooled_instruments(sample: Sample, common: bool) -> None:
    if sample.shares_effects and sample.instrument is not None and not common:
        raise InputError(
            Message(
                "With instruments, effects that units share can be absorbed only under {common}. "
                "Use that, or absorb nothing but trends.",
                common=COMMON_SLOPES,
            )
        )


class Estimator(AbstractEstimator):
    """The settings of `fit`, as one value. `use_instrument=False` ignores a sample's instrument.

    Examples:
        >>> estimators = {"paper": fcf.Estimator(), "augmented": fcf.Estimator(augment=True)}
        >>> estimators["augmented"].basis.degree
        1
    """

    def prepared(self, sample: Sample) -> Sample:
        """The checked sample, as this estimator uses it."""
        sample = checked_sample(sample if self.use_instrument else sample._replace(instrument=None))
        if sample.x is None and not (self.augment or self.has_no_factors):
            raise InputError(NO_AUXILIARY)
        require_bases(self.basis, sample)
        require_pooled_instruments(sample, self.slopes == "common")
        if isinstance(self.augment, ResidualFactors):
            self.augment.require_suited(sample, self.selection is not None)
        if self.selection is not None and sample.beyond_trends():
            raise InputError(
                Message(
                    "{lasso} does not take modifiers, weights or effects that units share. Drop "
                    "them, or use {common}, which has room for many controls.",
                    lasso=LASSO,
                    common=COMMON_SLOPES,
                )
            )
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
