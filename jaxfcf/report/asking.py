"""One question, asked of every horizon's fit, and answered as a frame."""

import collections
import contextlib
import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxfcf.arrays import Estimate, Fit, combine, contrasted, joint_test, splits_units
from jaxfcf.checks import gaps, low_support, of_contrasts
from jaxfcf.core import contrast_pairs
from jaxfcf.errors import InputError
from jaxfcf.notices import collected, warn
from jaxfcf.panel import listed
from jaxfcf.report import responses, tidy
from jaxfcf.report.averaging import TESTS, Averaging
from jaxfcf.report.calls import array_level
from jaxfcf.report.support import Flags
from jaxfcf.wording import Message


@dataclass(frozen=True)
class Target:
    """What is averaged. `ask` takes a fit, `by` and the keywords of the array level."""

    ask: Callable[..., Estimate]
    flags: Callable[[Averaging, Fit], Flags] | None = None
    doses: np.ndarray | None = None  # the grid of a curve
    empty: str = "no cell in use belongs there"  # why a value may be missing
    along: str = "dose"  # the name of the grid's column


def for_each_treatment(
    averaging: Averaging, rows: Callable[[Averaging], pd.DataFrame]
) -> pd.DataFrame:
    """The rows of each treatment in turn. A doubt that is not about all says which it is about."""
    if averaging.contrast and averaging.by is None:
        raise InputError(
            "Only ame() and effect_curve() compare treatments. To compare groups, give by (--by)."
        )
    if not averaging.panel.names_treatments:
        return rows(averaging.about(averaging.treatments[0]))
    frames, about = [], collections.defaultdict(list)
    for position in averaging.treatments:
        name = averaging.panel.treatments[position].name
        with collected() as doubts:
            frames.append(tidy.with_treatment(rows(averaging.about(position)), name))
        for doubt in dict.fromkeys(doubts):
            about[doubt].append(name)
    tell(
        doubt if len(names) == len(frames) else f"For {listed(names, 5)}: {doubt}"
        for doubt, names in about.items()
    )
    return pd.concat(frames, ignore_index=True)


def effects(
    target: Target, averaging: Averaging, fits: Mapping[int, Fit], by_horizon: bool
) -> pd.DataFrame:
    """`answer` for each treatment. With no groups, contrasts and bands run across treatments."""
    is_lone = target.doses is None and len(fits) == 1  # a band has nothing else to run over
    is_joint = averaging.contrast or (averaging.band and is_lone)
    if not (is_joint and averaging.by is None and len(averaging.treatments) > 1):
        return for_each_treatment(averaging, lambda own: answer(target, own, fits, by_horizon))
    across = copy.copy(averaging)
    names = [averaging.panel.treatments[position].name for position in averaging.treatments]
    across.keys = pd.DataFrame({"treatment": names})

    def ask(fit: Fit, _: None, core: dict[str, Any]) -> Estimate:
        each = [target.ask(fit, None, core | {"treatment": k}) for k in averaging.treatments]
        return combine(np.eye(len(each)), each, same_dates=True)

    return answer(replace(target, ask=ask), across, fits, by_horizon)


def answer(
    target: Target, averaging: Averaging, fits: Mapping[int, Fit], by_horizon: bool
) -> pd.DataFrame:
    """A row for each horizon, each average or contrast, and each dose."""
    times = responses.times_summed(averaging.panel, averaging.cumulative)
    if averaging.cumulative:
        fits = {horizon: fits[horizon] for horizon in responses.summed_horizons(fits)}
    keys = averaging.keys
    answers: Mapping[int, Any] = _estimates(target, averaging, fits)
    flags = {h: target.flags(averaging, fit) if target.flags else {} for h, fit in fits.items()}
    doubts = list(_doubts(target, averaging, answers, flags, fits))
    with array_level():
        if times:
            single, answers = answers, responses.cumulated(answers, times)
            doubts += responses.doubts_on_sums(single, answers, times, fits[0])
        if averaging.contrast:
            keys, found = _contrasts(averaging, answers)
            differ = averaging.panel.modifiers or averaging.contrast == "zero"
            for horizon, fit in fits.items():
                shared = fit.model.common_slopes and not differ and splits_units(averaging.rows)
                doubts += of_contrasts(answers[horizon], found[horizon], shared)
            answers = found
        columns = {h: tidy.numbers(each, averaging.level) for h, each in answers.items()}
        if averaging.band:
            for horizon, (low, high) in _bands(target, averaging, answers).items():
                columns[horizon] |= {"band_low": low, "band_high": high}
    if not averaging.contrast:
        columns = {horizon: each | flags[horizon] for horizon, each in columns.items()}
    tell(doubt.for_tables() for doubt in doubts)
    doses = tidy.ONE_ROW if target.doses is None else pd.DataFrame({target.along: target.doses})
    rows = tidy.keys(keys.rename(columns={name: f"{name}_label" for name in doses}), doses)
    frames = {horizon: tidy.with_columns(rows, each) for horizon, each in columns.items()}
    return averaging.relabelled(tidy.stacked(frames, by_horizon))


def placebo_test(target: Target, averaging: Averaging, fits: Mapping[int, Fit]) -> pd.DataFrame:
    """For each average, the test that it is zero at all negative horizons, or levels."""
    if averaging.contrast or averaging.cumulative or averaging.band:
        raise InputError("A placebo test takes no contrast, no cumulative sum and no band.")
    if before := {horizon: fit for horizon, fit in fits.items() if horizon < 0}:
        return for_each_treatment(
            averaging, lambda own: _all_zero(target, own, [(own, fit) for fit in before.values()])
        )
    events, fit = collections.defaultdict(list), fits[min(fits)]
    for position in averaging.treatments:
        if (treatment := averaging.panel.treatments[position]).is_before_event:
            events[treatment.role].append((averaging.about(position), fit))
    if not events:
        raise InputError(
            "A placebo test needs outcomes from before the treatment. Estimate with negative "
            "horizons, such as horizons=range(-3, 5), or with a categorical treatment that has "
            "negative levels beside its reference."
        )
    frames = [
        tidy.with_treatment(_all_zero(target, averaging, asked), role)
        for role, asked in events.items()
    ]
    return pd.concat(frames, ignore_index=True)


def _all_zero(
    target: Target, averaging: Averaging, asked: list[tuple[Averaging, Fit]]
) -> pd.DataFrame:
    estimates = {k: _estimates(target, own, {k: fit})[k] for k, (own, fit) in enumerate(asked)}
    fits = {k: fit for k, (_, fit) in enumerate(asked)}
    doubts = list(_doubts(target, averaging, estimates, {k: {} for k in fits}, fits))
    with array_level():
        test = responses.all_zero(estimates)
    doubts += of_contrasts(estimates[0], test)
    tell(doubt.for_tables() for doubt in doubts)
    columns = dict(zip(("statistic", "restrictions", "df", "p_value"), test, strict=True))
    return averaging.relabelled(tidy.with_columns(averaging.keys, columns))


@contextlib.contextmanager
def asking_arrays() -> Iterator[None]:
    """`array_level`, without its warnings, which know no labels."""
    with array_level(), collected():
        yield


@contextlib.contextmanager
def each_warning_once() -> Iterator[None]:
    """For a report, whose several questions may raise the same doubt."""
    with collected() as lines:
        yield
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


def _contrasts(
    averaging: Averaging, estimates: Mapping[int, Estimate]
) -> tuple[pd.DataFrame, dict[int, Any]]:
    """The contrasts' labels, and their answers. An empty group is in none of them."""
    values = np.stack([np.reshape(e.value, (len(averaging.keys), -1)) for e in estimates.values()])
    among, contrast = np.flatnonzero(~np.isnan(values).all(axis=(0, 2))), averaging.contrast
    names = tidy.row_names(averaging.keys.iloc[among])
    if contrast == "zero":
        picks = np.eye(len(averaging.keys))[among]
        tests = {horizon: joint_test(picks, each) for horizon, each in estimates.items()}
        return pd.DataFrame({"contrast": ["zero"]}), tests
    pairs = contrast_pairs(contrast, len(among))
    titles = ["equal"] if contrast == "equal" else [f"{names[b]} - {names[a]}" for a, b in pairs]
    answers = {h: contrasted(each, contrast, among) for h, each in estimates.items()}
    return pd.DataFrame({"contrast": titles}), answers


def _bands(target: Target, averaging: Averaging, estimates: Mapping[int, Any]) -> dict[int, Any]:
    """Over the doses, or else the units or dates, or else the horizons, or else the groups."""
    if averaging.contrast in TESTS:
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
        text = listed(names, 5) if len(averaging.keys.columns) else "the average"
        doses = np.unique(positions % count)
        if target.doses is None or len(doses) == count:
            return text
        values = listed([float(f"{dose:.4g}") for dose in target.doses[doses]], 5)
        return f"{text} at {'the dose' if target.along == 'dose' else target.along} {values}"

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
