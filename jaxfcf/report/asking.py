"""One question, asked of every horizon's fit, and answered as a frame."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxfcf.arrays import Fit, splits_units
from jaxfcf.checks import gaps, low_support, of_contrasts, warn
from jaxfcf.core import Estimate, contrast_pairs, contrasted
from jaxfcf.errors import InputError, JaxfcfWarning
from jaxfcf.panel import listed
from jaxfcf.report import responses, tidy
from jaxfcf.report.averaging import Averaging
from jaxfcf.report.calls import array_level
from jaxfcf.report.support import Flags, Support
from jaxfcf.wording import Message


@dataclass(frozen=True)
class Target:
    """What is averaged. `ask` takes a fit, `by` and the keywords of the array level."""

    ask: Callable[..., Estimate]
    flags: Callable[[Support], Flags] | None = None
    doses: np.ndarray | None = None
    empty: str = "no cell in use belongs there"  # why a value may be missing


def answer(
    target: Target, averaging: Averaging, fits: Mapping[int, Fit], by_horizon: bool
) -> pd.DataFrame:
    """A row for each horizon, each average or contrast, and each dose."""
    times = responses.times_summed(averaging.panel, averaging.cumulative)
    if averaging.cumulative:
        fits = {horizon: fits[horizon] for horizon in responses.summed_horizons(fits)}
    keys = averaging.keys
    answers: Mapping[int, Any] = _estimates(target, averaging, fits)
    flags = {horizon: _flags(target, averaging, fit) for horizon, fit in fits.items()}
    doubts = list(_doubts(target, averaging, answers, flags, fits))
    with array_level():
        if times:
            single, answers = answers, responses.cumulated(answers, times)
            doubts += responses.doubts_on_sums(single, answers, times, fits[0])
        if averaging.contrast:
            keys, found = _contrasts(averaging, answers)
            for horizon, fit in fits.items():
                shared = fit.model.common_slopes and splits_units(averaging.rows)
                doubts += of_contrasts(answers[horizon], found[horizon], shared)
            answers = found
        columns = {h: tidy.numbers(each, averaging.level) for h, each in answers.items()}
        if averaging.band:
            for horizon, (low, high) in _bands(target, averaging, answers).items():
                columns[horizon] |= {"band_low": low, "band_high": high}
    if not averaging.contrast:
        columns = {horizon: each | flags[horizon] for horizon, each in columns.items()}
    tell(doubt.for_tables() for doubt in doubts)
    doses = tidy.ONE_ROW if target.doses is None else pd.DataFrame({"dose": target.doses})
    rows = tidy.keys(keys, doses)
    frames = {horizon: tidy.with_columns(rows, each) for horizon, each in columns.items()}
    return averaging.relabelled(tidy.stacked(frames, by_horizon))


def placebo_test(target: Target, averaging: Averaging, fits: Mapping[int, Fit]) -> pd.DataFrame:
    """For each average, the test that it is zero at all negative horizons."""
    before = {horizon: fit for horizon, fit in fits.items() if horizon < 0}
    if not before:
        raise InputError(
            "A placebo test needs outcomes from before the treatment. Estimate with negative "
            "horizons, such as horizons=range(-3, 5)."
        )
    if averaging.contrast or averaging.cumulative or averaging.band:
        raise InputError("A placebo test takes no contrast, no cumulative sum and no band.")
    estimates = _estimates(target, averaging, before)
    doubts = list(_doubts(target, averaging, estimates, {h: {} for h in before}, before))
    with array_level():
        test = responses.all_zero(estimates)
    doubts += of_contrasts(estimates[min(before)], test)
    tell(doubt.for_tables() for doubt in doubts)
    columns = dict(zip(("statistic", "restrictions", "df", "p_value"), test, strict=True))
    return averaging.relabelled(tidy.with_columns(averaging.keys, columns))


@contextlib.contextmanager
def asking_arrays() -> Iterator[None]:
    """`array_level`, without its warnings, which know no labels."""
    with array_level(), warnings.catch_warnings(action="ignore", category=JaxfcfWarning):
        yield


@contextlib.contextmanager
def each_warning_once() -> Iterator[None]:
    """For a report, whose several questions may raise the same doubt."""
    with warnings.catch_warnings(record=True, action="always", category=JaxfcfWarning) as caught:
        yield
    lines: list[str] = []
    for each in caught or ():
        if isinstance(each.message, JaxfcfWarning):
            lines += str(each.message).splitlines()
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    tell(lines)


def tell(sentences: Iterable[str]) -> None:
    """One warning, if there is anything to say."""
    if text := "\n".join(dict.fromkeys(sentences)):
        warn(text)


def _estimates(
    target: Target, averaging: Averaging, fits: Mapping[int, Fit]
) -> dict[int, Estimate]:
    with asking_arrays():
        return {h: target.ask(fit, averaging.by, averaging.options(fit)) for h, fit in fits.items()}


def _flags(target: Target, averaging: Averaging, fit: Fit) -> Flags:
    return {} if target.flags is None else target.flags(averaging.support(fit))


def _contrasts(
    averaging: Averaging, estimates: Mapping[int, Estimate]
) -> tuple[pd.DataFrame, dict[int, Any]]:
    """The contrasts' labels, and their answers. An empty group is in none of them."""
    values = np.stack([np.reshape(e.value, (len(averaging.keys), -1)) for e in estimates.values()])
    among, contrast = np.flatnonzero(~np.isnan(values).all(axis=(0, 2))), averaging.contrast
    names = tidy.row_names(averaging.keys.iloc[among])
    pairs = contrast_pairs(contrast, len(among))
    titles = ["equal"] if contrast == "equal" else [f"{names[b]} - {names[a]}" for a, b in pairs]
    answers = {h: contrasted(each, contrast, among) for h, each in estimates.items()}
    return pd.DataFrame({"contrast": titles}), answers


def _bands(target: Target, averaging: Averaging, estimates: Mapping[int, Any]) -> dict[int, Any]:
    """Over the doses, or else the units or dates, or else the horizons, or else the groups."""
    if averaging.contrast == "equal":
        raise InputError('A test has no band. Drop band=True, or use contrast="reference".')
    if target.doses is None and averaging.axis is None and len(estimates) > 1:
        return responses.bands(estimates, averaging.level)
    return {horizon: each.band(averaging.level) for horizon, each in estimates.items()}


def _doubts(
    target: Target,
    averaging: Averaging,
    estimates: Mapping[int, Estimate],
    flags: Mapping[int, Flags],
    fits: Mapping[int, Fit],
) -> Iterator[Message]:
    """Each kind of doubt, at the first horizon that has it."""

    def named(positions: np.ndarray) -> str:
        count = 1 if target.doses is None else len(target.doses)
        names = tidy.row_names(averaging.keys.iloc[np.unique(positions // count)])
        text = "the average" if averaging.by is None else listed(names, 5)
        doses = np.unique(positions % count)
        if target.doses is None or len(doses) == count:
            return text
        return f"{text} at the dose {listed([float(f'{d:.4g}') for d in target.doses[doses]], 5)}"

    found: dict[str, Message] = {}
    for horizon, estimate in estimates.items():
        # The result has said which units and dates it left out.
        for message in gaps(estimate, named, None if averaging.axis else target.empty):
            found.setdefault(message.template, message)
        own_slopes = averaging.axis != "unit" and not fits[horizon].model.common_slopes
        if own_slopes and "support" in flags[horizon] and "units" not in flags[horizon]:
            for message in low_support(flags[horizon]["support"], target.doses):
                found.setdefault("support", message)
    yield from found.values()
