"""Signs in the data that an estimator's assumptions fail. NumPy finds them, so none compiles."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float

from jaxfcf.core.augment import Augment, DoseFactors, takes_dose_factors
from jaxfcf.core.factors.roles import MOST_EXTRAS
from jaxfcf.core.regression.model import Model
from jaxfcf.core.status import AUGMENT
from jaxfcf.wording import Message, setting

Cells = Float[np.ndarray, "units periods"]
Mask = Bool[np.ndarray, "units periods"]

SPANS_CONSTANT = 0.98  # factors that fit this share of a constant shrink an effect by under 2%
_NEARLY_CENTRED = 0.02
_CLEAR_T = 4
_LITTLE_LEFT = 0.05
_ENOUGH_EXTRAS = 3
_LEAST_REST = 3  # dates
_UNITS_EXAMINED = 200  # enough for a median

EVENT_STUDY = setting(
    'augment=ResidualFactors(), slopes="common"', "--residual-factors auto --slopes common"
)
SWITCHES_ON = Message(
    "The treatment switches on and stays, so the augmented fit is the wrong tool: such a dose is "
    "nearly all its own components, and taking them out takes out the effect too. Run an event "
    "study with residual factors: a dummy for each span of dates since the switch, as in "
    '"C(dates_since)", with {settings}.',
    settings=EVENT_STUDY,
)


def share_explained(
    targets: Float[np.ndarray, "periods targets"], columns: Float[np.ndarray, "periods columns"]
) -> float:
    """The share of the targets' sum of squares that least squares on the columns fits."""
    lengths = np.linalg.norm(columns, axis=0)
    columns = columns / np.where(lengths > 0, lengths, 1)
    fitted = columns @ np.linalg.lstsq(columns, targets)[0]
    return float(np.sum(fitted**2) / np.sum(targets**2))


def constant_share(model: Model) -> float:
    """How much of a constant the factors can express. A constant effect shrinks to this share."""
    values = np.asarray(model.factors.values, float)[np.asarray(model.observed).any(axis=0)]
    return share_explained(np.ones((len(values), 1)), values)


def misses_constant_effect(model: Model) -> bool:
    """Whether the factors cannot express a constant effect, and the data seem to have one.

    The paper's own design has factors that fit a third of a constant, and is fine. So unless they
    are nearly centred, the residuals must also move with the dose, by a t test over the dates.
    """
    share = constant_share(model)
    if share < _NEARLY_CENTRED or share > SPANS_CONSTANT:
        return share < _NEARLY_CENTRED
    observed, residuals = np.asarray(model.observed), np.asarray(model.regression.residuals)
    term = np.asarray(model.design.moments.terms)[0]
    moments = np.sum(_standardised(residuals, observed) * _standardised(term, observed), axis=0)
    moments = moments[observed.any(axis=0)]
    return bool(abs(moments.sum()) > _CLEAR_T * np.sqrt(len(moments)) * moments.std())


def constant_effect(model: Model) -> Iterator[Message]:
    if misses_constant_effect(model):
        yield Message(
            "The factors cannot express a constant effect: the paper's estimator lets the effect "
            "move only with them, and would report an effect of 1 at every date as about "
            "{share:.2f}. Use {augment}, which adds a constant to them.",
            share=constant_share(model),
            augment=AUGMENT,
        )


def dose_left(model: Model) -> float:
    """The share of the median unit's variance of the dose that the factors do not absorb."""
    observed, dose = np.asarray(model.observed), np.asarray(model.design.doses, float)[0]
    factors = np.asarray(model.factors.values, float)
    extras = factors[:, :0] if model.extras is None else np.asarray(model.extras)
    counts = (
        np.zeros(len(dose), int) if model.extras_used is None else np.asarray(model.extras_used)
    )
    rows = np.flatnonzero(observed.any(axis=1))
    shares = []
    for row in rows[:: -(-len(rows) // _UNITS_EXAMINED)]:
        seen = observed[row]
        columns = np.column_stack([np.ones(len(seen)), factors, extras[:, : counts[row]]])[seen]
        spare = seen.sum() - np.linalg.matrix_rank(columns)
        if spare > 0 and np.ptp(dose[row, seen]) > 0:
            centred = dose[row, seen, None] - dose[row, seen].mean()
            shares.append((1 - share_explained(centred, columns)) * (seen.sum() - 1) / spare)
    return max(float(np.median(shares)), 0) if shares else 1.0


def absorbed_dose(model: Model) -> Iterator[Message]:
    if (left := dose_left(model)) < _LITTLE_LEFT:
        yield Message(
            "The factors absorb nearly all of the treatment's variation: {left} of it is left in "
            "the median unit, and the estimate rests on that little. Errors of measurement weigh "
            "more there, and the effect of the shared movements may differ. If the treatment is "
            "common to all units, or shift-share, only an assumption can identify its effect.",
            left=f"{left:.1%}" if left >= 0.001 else "under 0.1%",
        )


def switches_on(dose: Cells, observed: Mask) -> bool:
    """Whether, in most units whose dose moves, it rests at first and then leaves for good.

    It must then stay at one value, or else have rested at zero.
    """
    rows = np.arange(len(dose))
    first, last = observed.argmax(axis=1), observed.shape[1] - 1 - observed[:, ::-1].argmax(axis=1)
    start, end = dose[rows, first, None], dose[rows, last, None]
    away = observed & (dose != start)
    after = observed & (np.cumsum(away, axis=1) > 0)
    stays = (away == after).all(axis=1) & away.any(axis=1)
    flat = (~after | (dose == end)).all(axis=1) & (observed.sum(axis=1) > _LEAST_REST)
    from_zero = (start[:, 0] == 0) & ((observed & ~after).sum(axis=1) >= _LEAST_REST)
    return bool(2 * np.sum(stays & (flat | from_zero)) > away.any(axis=1).sum())


def few_extras(model: Model) -> Iterator[Message]:
    """One series has no panel of doses, which is no surprise."""
    if len(model.observed) > 1 and (count := _typical_extras(model)) < _ENOUGH_EXTRAS:
        yield Message(
            "The panel has room for only {count} of the usual {most} extra factors: each takes "
            "four units, and a few dates. Shocks beyond those can still bias the effect. Add "
            "units or dates, or use fewer controls or a smaller basis.",
            count=count,
            most=MOST_EXTRAS,
        )


def _typical_extras(model: Model) -> int:
    """The number of extra factors in the median usable unit."""
    return int(np.median(np.asarray(model.extras_used)[np.asarray(model.observed).any(axis=1)]))


def trends(model: Model, y: Cells) -> Iterator[Message]:
    observed = np.asarray(model.observed)
    series = {
        "outcome": np.asarray(y, float),
        "treatment": np.asarray(model.design.doses, float)[0],
    }
    if switches_on(series["treatment"], observed):  # it is persistent, and no trend
        del series["treatment"]
    if names := [name for name, values in series.items() if _wanders(values, observed)]:
        yield Message(
            "The {names} {verbs} integrated. The intervals assume stationary series, and trends "
            "that the factors miss can pass for an effect. Compare with a fit in differences.",
            names=" and the ".join(names),
            verbs="trend or look" if len(names) > 1 else "trends or looks",
        )


def _wanders(values: Cells, observed: Mask) -> bool:
    """Whether the median unit, or a mean of the units that is not mere noise, is persistent.

    Von Neumann's ratio mean(Δz²)/var(z) is about 2(1 − ρ), and under 25/T for most random walks.
    """
    scores = _standardised(values, observed)
    mean = scores.sum(axis=0, keepdims=True) / np.maximum(observed.sum(axis=0), 1)[None]
    dates = np.asarray(observed.any(axis=0, keepdims=True))
    candidates = [(scores, observed)]
    if np.mean(mean[dates] ** 2) > 0.25:
        candidates.append((_standardised(mean, dates), dates))
    for each, seen in candidates:
        pairs = seen[:, 1:] & seen[:, :-1]
        rows = pairs.any(axis=1) & each.any(axis=1)
        steps = np.sum(np.where(pairs, np.diff(each), 0)[rows] ** 2, axis=1)
        bound = np.minimum(0.35, 25 / seen[rows].sum(axis=1))
        if rows.any() and np.median(steps / pairs[rows].sum(axis=1) / bound) < 1:
            return True
    return False


def _standardised(values: Cells, observed: Mask) -> Cells:
    """Each unit at mean 0 and variance 1 over its dates, and zero elsewhere or if constant."""
    count = np.maximum(observed.sum(axis=1, keepdims=True), 1)
    values = np.where(observed, values, 0)
    mean = values.sum(axis=1, keepdims=True) / count
    centred = np.where(observed, values - mean, 0)
    spread = np.sqrt(np.sum(centred**2, axis=1, keepdims=True) / count)
    varies = spread > 32 * np.finfo(spread.dtype).eps * np.abs(mean)
    return centred / np.where(varies, spread, np.inf)


def data_concerns(model: Model, y: Cells, augment: Augment) -> list[Message]:
    """What the user of any estimator with factors should hear about the panel."""
    found: list[Message] = []
    if takes_dose_factors(augment):
        doses, observed = np.asarray(model.design.doses), np.asarray(model.observed)
        count, asked = _typical_extras(model), getattr(augment, "rank", None)
        if count and any(switches_on(dose, observed) for dose in doses):
            return [SWITCHES_ON]
        if not isinstance(augment, DoseFactors):
            found += few_extras(model)
        elif asked is not None and count < asked:
            found.append(
                Message(f"The typical unit has room for only {count} of the {asked} extra factors.")
            )
    return [*found, *absorbed_dose(model), *trends(model, y)]
