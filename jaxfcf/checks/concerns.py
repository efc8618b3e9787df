"""What a direct call can tell the user about a fit, and compiled code cannot."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Int

from jaxfcf.checks.assumptions import SWITCHES_ON, constant_effect, data_concerns
from jaxfcf.core.augment import Augment
from jaxfcf.core.factors.rank import numerical_rank
from jaxfcf.core.factors.source import CORRECTION, Factors, is_centred
from jaxfcf.core.regression.first_stage import WEAK_BELOW
from jaxfcf.core.sample import Sample
from jaxfcf.core.status import AUGMENT, COMMON_SLOPES, Status
from jaxfcf.errors import InputError
from jaxfcf.notices import warn
from jaxfcf.wording import Message, setting

if TYPE_CHECKING:
    from jaxfcf.arrays.questions import Fit

CENTRING_TRAP = Message(
    "{X} is centred, so every factor has mean zero. That forces the average effect of a linear "
    "basis to zero whatever the data. Add a constant factor: {constant}, {standardize} or "
    "{augment}.",
    augment=AUGMENT,
    constant=setting("constant=True", "--constant"),
    standardize=setting("standardize=True", "--standardize"),
)
GRAVE = (CENTRING_TRAP, SWITCHES_ON)  # they say that the estimate is wrong, and come first


def require_valid(factors: Factors, from_doses: bool = False) -> None:
    """Refuse factors that x cannot support. `from_doses` says that the doses served as x."""
    if factors.valid:
        return
    if from_doses and not np.asarray(factors.available).any():
        raise InputError("No unit's treatment (or instrument) ever changes, so it shows no effect.")
    if not np.asarray(factors.available).any():
        raise InputError(Message("{X} has no observed cell that varies, so it has no factors."))
    limit = ""
    if factors.eigenvalues is not None:
        count = int(numerical_rank(factors.eigenvalues))
        limit = f": its numerical rank is {count}"
    raise InputError(
        Message(
            f"{{X}} cannot have {int(factors.rank)} factors{limit}. Lower the rank, add series, "
            "or standardize them if their scales differ widely."
        )
    )


def require_usable(fit: Fit) -> None:
    """Refuse a fit without a usable unit, or whose basis is not finite on the data."""
    status = np.asarray(fit.status)
    if (status == Status.NOT_FINITE).any():
        unit = int(np.argmax(status == Status.NOT_FINITE))
        raise InputError(
            f"The basis is not finite at the doses or the instrument of the unit in row {unit}, "
            "or its data overflow. A basis that is finite at every observed value was expected: "
            "change it, or rescale the data."
        )
    if not (status == Status.OK).any():
        codes, counts = np.unique(status, return_counts=True)
        reasons = " ".join(
            f"For {count} of {len(status)}: {Status(code).reason}."
            for code, count in zip(codes, counts, strict=True)
        )
        raise InputError(f"No unit is usable. {reasons}")
    if not all(np.asarray(half.observed).any() for half in fit.halves):
        raise InputError(
            Message(
                "The jackknife needs each half of the series in {x} to give the same rank, dates "
                "and usable units as the whole. Add series, or drop {correction}.",
                correction=CORRECTION,
            )
        )


def weak_instruments(
    fit: Fit, named: Callable[[Int[np.ndarray, " rows"]], str] | None = None
) -> Iterator[Message]:
    """`named` lists the units in the given rows."""
    if fit.model.instruments is None:
        return
    strength = np.asarray(fit.first_stage)
    if not (weak := int(np.sum(strength < WEAK_BELOW))):
        return
    if fit.model.common_slopes:
        yield Message(
            "The instruments are weak: their first-stage F is {strength:.3g}, and below {bound} "
            "the estimate can be far off. Try a smaller basis, or other instruments.",
            strength=np.nanmin(strength),
            bound=WEAK_BELOW,
        )
        return
    yield Message(
        f"The instruments are weak in {weak:,} of {np.sum(~np.isnan(strength)):,} units{{names}}. "
        "Their first-stage F is below {bound}, so their estimates can be far off, and move the "
        "average. Use {common}, which pools the units' first stages into a stronger one.",
        bound=WEAK_BELOW,
        names="" if named is None else f": {named(np.argsort(strength)[:weak])}",
        common=COMMON_SLOPES,
    )


def factor_concerns(factors: Factors, augmented: bool = False) -> list[Message]:
    """Reasons to doubt the factors. An augmented fit does not rely on x to hold them all."""
    found = []
    rank = int(factors.rank)
    limit = None if factors.max_rank is None or augmented else int(factors.max_rank)
    by_hand = setting("set the rank yourself", "--rank")
    if is_centred(np.asarray(factors.values)):
        found.append(CENTRING_TRAP)
    if limit == 0:
        found.append(
            Message("{X} has too few series or dates for this rank rule. Use another, or a number.")
        )
    elif limit is not None and rank == 0:
        found.append(
            Message(
                "The rank rule found no factor in {x}. Check {x}, or {by_hand}.", by_hand=by_hand
            )
        )
    elif rank == limit:
        found.append(
            Message(
                "The rank rule chose {rank}, the most that it could (max_rank, lowered if {x} is "
                "small), so there may be more factors. Raise {max_rank}, or {by_hand}.",
                rank=rank,
                max_rank=setting("max_rank", "--max-rank"),
                by_hand=by_hand,
            )
        )
    if factors.converged is not None and not factors.converged:
        found.append(
            Message(
                "Filling the missing cells of {x} by EM did not converge. Raise {steps}, lower "
                "the rank, or drop the series with the most missing cells.",
                steps=setting("max_iterations", "--max-iterations"),
            )
        )
    return found


def warn_of_concerns(fit: Fit, sample: Sample, augment: Augment) -> None:
    """Units left out are no concern here: they are in `Fit.status`."""
    found = [*factor_concerns(fit.factors, fit.model.augmented), *weak_instruments(fit)]
    if augment:
        found += data_concerns(fit.model, np.asarray(sample.y), augment)
    elif augment is None and CENTRING_TRAP not in found:
        found += constant_effect(fit.model)
    for concern in sorted(found, key=lambda concern: concern not in GRAVE):
        warn(concern)
