"""Why a unit has no estimate. Compiled code cannot raise, so it returns these codes."""

import enum

from jaxfcf.wording import Message, setting


class Status(enum.IntEnum):
    """The codes in `Fit.status`. Every unit whose code is not `OK` is left out of all averages."""

    OK = 0
    NO_DATA = 1
    CONSTANT_TREATMENT = 2
    TOO_FEW_DATES = 3
    NOT_IDENTIFIED = 4
    CONSTANT_INSTRUMENT = 5
    IRRELEVANT_INSTRUMENT = 6
    ILL_CONDITIONED = 7
    NOT_FINITE = 8
    NO_FACTORS = 9
    TOO_MANY_SELECTED = 10
    DOSE_ALL_COMMON = 11
    CONSTANT_MODIFIER = 12
    ABSORBED = 13
    NOT_CONVERGED = 14
    HALVES_UNUSABLE = 15
    LITTLE_LEFT = 16

    @property
    def reason(self) -> str:
        """The cause, and the remedy where there is one, as a phrase about the unit."""
        return str(explained(self))


LASSO = setting("selection=Lasso()", "--lasso")
AUGMENT = setting("augment=True", "--augment")
UNCHECKED = setting("augment=False", "--no-augment")
COMMON_SLOPES = setting('slopes="common"', "--slopes common")
NO_FACTORS = setting(
    "factors=PCA(0, constant=True) and augment=False", "--rank 0 --constant --no-augment"
)


def explained(status: int) -> Message:
    """`Status.reason`, for any reader."""
    room = setting("max_selected", "--max-selected")
    return Message(
        _REASONS[Status(status)],
        lasso=LASSO,
        max_selected=room,
        unchecked=UNCHECKED,
        common=COMMON_SLOPES,
        residuals=setting("augment=ResidualFactors()", "--residual-factors auto"),
        no_factors=NO_FACTORS,
    )


_REASONS = {
    Status.OK: "it is usable",
    Status.NO_DATA: "it has no date at which every variable is observed",
    Status.CONSTANT_TREATMENT: "its treatment is constant",
    Status.TOO_FEW_DATES: (
        "it has no more dates than regressors; lower the degree or the rank, use fewer controls, "
        "select among them with {lasso}, or let the units share their slopes with {common}"
    ),
    Status.NOT_IDENTIFIED: (
        "its treatment terms repeat each other, the factors or the controls; "
        "use a smaller basis or fewer controls"
    ),
    Status.CONSTANT_INSTRUMENT: "its instrument is constant",
    Status.IRRELEVANT_INSTRUMENT: (
        "its instruments do not move every treatment term; use a smaller basis or more instruments"
    ),
    Status.ILL_CONDITIONED: (
        "its regressors are too nearly collinear for this precision; use float64, "
        "a smaller basis, or controls that are rescaled, or have their means taken out"
    ),
    Status.NOT_FINITE: "its data, or the basis at its doses, are infinite or undefined",
    Status.NO_FACTORS: (
        "there are no factors to use: the rank is zero or more than {x} can have; set another rank"
    ),
    Status.TOO_MANY_SELECTED: (
        "the lasso ran out of room for controls, or did not converge; raise its {max_selected}"
    ),
    Status.DOSE_ALL_COMMON: (
        "its treatment (or instrument) is made of a few shocks that all units share, as a common "
        "or shift-share one is, which leaves the augmented fit nothing to work on; if you can "
        "assume that those shocks do not confound, use the paper's estimator with {unchecked}, "
        "or fit without factors, by {no_factors}; if it switches on and stays, run an event study "
        "with {residuals}"
    ),
    Status.CONSTANT_MODIFIER: (
        "a modifier never varies within it, so its own slopes cannot show what that modifier does; "
        "use {common}, or drop the modifier and compare groups of units"
    ),
    Status.ABSORBED: (
        "the absorbed effects explain its treatment, or the outcome's response to it; absorb "
        "coarser groups, or drop that treatment"
    ),
    Status.NOT_CONVERGED: (
        "the search for the absorbed effects or the factors did not converge; use fewer of them, "
        "leave out the shortest units, or use float64"
    ),
    Status.HALVES_UNUSABLE: (
        "one half of its dates cannot show the effect, having too few dates or too little change "
        "in the treatment; use {common}, or no half-panel jackknife"
    ),
    Status.LITTLE_LEFT: (
        "the extra factors absorb nearly all of its treatment's variation, so its own slope would "
        "be noise; use {common} or fewer extra factors, or if it switches on and stays, run an "
        "event study with {residuals}"
    ),
}
