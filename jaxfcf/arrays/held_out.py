"""Choosing on some dates and evaluating on the others."""

import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxfcf.arrays.fitting import fit
from jaxfcf.arrays.inputs import as_numbers
from jaxfcf.arrays.questions import Fit
from jaxfcf.core.validation import require_count
from jaxfcf.errors import InputError

Choice = TypeVar("Choice")
Answer = TypeVar("Answer")

LEAST_DATES = 10


def holdout(
    choose: Callable[[Fit], Choice],
    evaluate: Callable[[Fit, Choice], Answer],
    y: Float[ArrayLike, "units periods"],
    d: Float[ArrayLike, "units periods *treatments"],
    x: Float[ArrayLike, "periods series"] | None = None,
    controls: Float[ArrayLike, "units periods controls"] | None = None,
    instrument: Float[ArrayLike, "units periods *instruments"] | None = None,
    *,
    split: float = 0.5,
    gap: int = 0,
    **options: Any,
) -> Answer:
    """`evaluate(late, choose(early))`, where `early` and `late` are fits of separate dates.

    A policy that was chosen on a fit has also chosen that fit's errors, so the fit overstates its
    gain. The late fit shares no data with the early one, factors included, and its interval is
    honest for the policy that was chosen. It works under jit, vmap and grad.

    Args:
        choose: Takes the early fit, and returns anything, such as an extra dose for each unit.
        evaluate: Takes the late fit and that choice. Build a policy on this fit's `dose`.
        y: The outcome. It and the other arrays are those of `fit`, for all dates.
        split: The share of dates to choose on, not counting the gap, or else their number.
        gap: How many dates between the two parts to leave out. If errors are serially
            correlated, or y is an outcome some dates ahead, let it span that many.
        **options: Those of `fit`. Arrays among them are cut by date too.

    Examples:
        >>> def choose(fit):
        ...     return fit.ame("unit").value > 1
        >>> def evaluate(fit, chosen):
        ...     return fit.effect(fit.dose + chosen[:, None])
        >>> gain = fcf.holdout(choose, evaluate, y, d, x, factors=fcf.PCA(1, constant=True))
        >>> low, high = gain.interval()
    """
    if not (callable(choose) and callable(evaluate)):
        raise InputError("holdout takes two functions first, choose and evaluate, then the data.")
    y = as_numbers("y", y)
    if y.ndim not in (1, 2):
        raise InputError(f"y must have shape (N, T), or (T,) for one series, not {y.shape}.")
    data = options | {"y": y, "d": d, "x": x, "controls": controls, "instrument": instrument}
    early, late = _parts(y.shape[-1], split, gap)

    def fitted(dates: slice, role: str) -> Fit:
        arguments = {name: _cut(name, value, dates, y.shape) for name, value in data.items()}
        try:
            return fit(**arguments)
        except InputError as error:
            raise InputError(
                f"The holdout could not fit the {dates.stop - dates.start} dates that it {role} "
                f"on, which start at position {dates.start}. {error}"
            ) from error

    first, second = fitted(early, "chooses"), fitted(late, "evaluates")
    return evaluate(second, choose(first))


def _parts(periods: int, split: float, gap: int) -> tuple[slice, slice]:
    require_count("gap", gap, least=0)
    usable = max(periods - gap, 0)
    if isinstance(split, numbers.Integral) and split > 1:
        early = min(int(split), usable)
    elif isinstance(split, numbers.Real) and 0 < float(split) < 1:
        early = round(float(split) * usable)
    else:
        raise InputError(
            "split must be the share of dates to choose on, between 0 and 1, or their whole "
            f"number, not {split!r}. Under jit it must be fixed."
        )
    if min(early, usable - early) < LEAST_DATES:
        remedy = "Move split toward 0.5."
        if usable < 2 * LEAST_DATES:
            remedy = "Shorten the gap." if periods >= 2 * LEAST_DATES else "The panel is too short."
        raise InputError(
            f"The holdout leaves too few dates: of {periods}, with a gap of {gap}, it has {early} "
            f"to choose on and {usable - early} to evaluate on. Each part needs at least "
            f"{LEAST_DATES}. {remedy}"
        )
    return slice(0, early), slice(early + gap, periods)


def _cut(name: str, value: Any, dates: slice, shape: tuple[int, ...]) -> Any:
    """An argument of `fit` at some dates. `shape` is that of y."""
    if value is None or isinstance(value, str):
        return value
    if name == "absorb" and isinstance(value, list | tuple):
        return type(value)(_cut(name, key, dates, shape) for key in value)
    if name in ("y", "d", "controls", "instrument", "modifiers"):
        values, axis = as_numbers(name, value), len(shape) - 1
    elif name == "x":
        values, axis = as_numbers(name, value), 0
    elif name in ("absorb", "weights"):  # these broadcast to (N, T)
        values = as_numbers(name, value)
        if (axis := values.ndim - 1) < 0 or values.shape[axis] == 1:
            return values
    else:
        return value
    # Cutting would hide an array of the wrong length from `fit`.
    if values.ndim <= axis or values.shape[axis] != shape[-1]:
        raise InputError(
            f"{name} has shape {values.shape}, but y has shape {shape}, so axis {axis} of {name} "
            f"must hold the {shape[-1]} dates."
        )
    return values[(np.s_[:],) * axis + (dates,)]
