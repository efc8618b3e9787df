"""Ratios, such as a curve's peak. Their intervals invert a test.

The delta method gives their standard errors. Its intervals would look tidy even where the
denominator may be zero.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfcf.arrays import Estimate, Fit, delta
from jaxfcf.checks import LOW_SUPPORT, gaps
from jaxfcf.errors import InputError
from jaxfcf.report import tidy
from jaxfcf.report.asking import asking_arrays, tell
from jaxfcf.report.averaging import Averaging
from jaxfcf.report.support import DoseRanges

POINTS = 41  # as in a default curve; each pass of a search narrows it 40 times


class Row(NamedTuple):
    """The usual columns, and what the user must be told about them."""

    numbers: Sequence[Any] = (math.nan,) * len(tidy.COLUMNS)
    doubt: str = ""


Finder = Callable[[Fit, Mapping[str, Any], float], Row]


def table(
    find: Finder,
    averaging: Averaging,
    fits: Mapping[int, Fit],
    by_horizon: bool,
    steps: pd.DataFrame = tidy.ONE_ROW,
) -> pd.DataFrame:
    """The row that `find` gives for each horizon and group. It may hold one for each step."""
    if averaging.axis or averaging.contrast or averaging.cumulative or averaging.band:
        raise InputError(
            "A peak, a response or a long-run effect is found overall or for groups. It is not "
            "found by unit or by date, and takes no contrast, no cumulative sum and no band."
        )
    frames, doubts = {}, []
    names = tidy.row_names(averaging.keys) if averaging.grouped else [""]
    for horizon, fit in fits.items():
        with asking_arrays():
            rows = list(_rows(find, averaging, fit))
        columns = {
            name: [np.broadcast_to(row.numbers[k], len(steps)) for row in rows]
            for k, name in enumerate(tidy.COLUMNS)
        }
        frames[horizon] = tidy.with_columns(tidy.keys(averaging.keys, steps), columns)
        for name, row in zip(names, rows, strict=True):
            place = ", ".join(filter(None, [f"horizon {horizon}" * (len(fits) > 1), name]))
            doubts += [f"For {place}: " * bool(place) + row.doubt] if row.doubt else []
    tell(doubts)
    return averaging.relabelled(tidy.stacked(frames, by_horizon))


def _rows(find: Finder, averaging: Averaging, fit: Fit) -> Iterator[Row]:
    options, counted = averaging.options(fit), averaging.counted(fit)
    for group in range(len(averaging.keys)):
        own = {"where": (averaging.rows == group) & options.get("where", True)}
        if (counted == group).any():
            yield find(fit, options | own if averaging.grouped else options, averaging.level)
        else:
            yield Row(doubt="There is no estimate: no cell in use belongs there.")


def peak(fit: Fit, options: Mapping[str, Any], level: float, lowest: bool = False) -> Row:
    """The dose at which the mean curve is highest. Its interval is where the slope may be zero."""
    sign, word = (-1, "trough") if lowest else (1, "peak")

    def slope(grid: np.ndarray) -> Estimate:
        return fit.curve(grid, derivative=1, **options)

    def rise(grid: np.ndarray) -> np.ndarray:
        return sign * np.asarray(slope(grid).value)

    def surely(direction: int) -> Callable[[np.ndarray], np.ndarray]:
        return lambda grid: np.min(direction * sign * np.array(slope(grid).interval(level)), axis=0)

    doses_seen = np.asarray(fit.model.design.doses)[options.get("treatment", 0)]
    ranges = DoseRanges(doses_seen, np.asarray(fit.observed))
    units = np.any(np.asarray(fit.observed) & options.get("where", True), axis=1)
    units &= np.asarray(options.get("unit_weights", 1)) > 0
    low, high = ranges.low[units].min(), ranges.high[units].max()
    grid = np.linspace(low, high, POINTS)
    rises = rise(grid)
    heights = np.r_[0, np.cumsum(rises[1:] + rises[:-1])]
    turns = np.flatnonzero((rises[:-1] > 0) & (rises[1:] <= 0))
    # Up to the turn the curve gains rise²/(2 × its fall), in the units of `heights`.
    tops = heights[turns] + rises[turns] ** 2 / (rises[turns] - rises[turns + 1])
    if not len(turns) or tops.max() < max(heights[0], heights[-1]):
        reason = f"it is {'lowest' if lowest else 'highest'} at an end"
        if np.allclose(rises, rises[0], atol=0):
            reason = "it is a straight line. Let it bend, with basis=Polynomial(2) (--degree 2)"
        doses = f"the observed doses, {low:.4g} to {high:.4g}"
        return Row(doubt=f"The curve has no {word} inside {doses}: {reason}.")
    turn = turns[tops.argmax()]
    dose = first_crossing(lambda doses: -rise(doses), grid[turn], grid[turn + 1])
    step = 1e-5 * (high - low)
    near = slope(dose + np.linspace(-step, step, POINTS))
    root = delta(lambda s: dose - s[POINTS // 2] * 2 * step / (s[-1] - s[0]), near)
    if doubt := without_interval(near):
        return Row((dose, *Row().numbers[1:]), doubt)
    ends = first_crossing(surely(1), dose, low), first_crossing(surely(-1), dose, high)
    if np.isnan(ends).any():
        return Row(
            (dose, *Row().numbers[1:4], *ends),
            f"The {word}'s interval is unbounded: on one side or both, the slope may be zero at "
            f"every observed dose, so the curve may have no {word} at all.",
        )
    support = ranges.inside_own(np.array([[dose]]))[units].mean()
    if support < LOW_SUPPORT and not fit.model.common_slopes:
        doubt = (
            f"Support is low: {support:.0%} of the units had a dose like that of the {word}, so it "
            'is extrapolated from their own regressions. Try slopes="common" (--slopes common).'
        )
    return Row((dose, float(root.se), float(root.df), math.nan, *ends), doubt)


def without_interval(estimate: Estimate) -> str:
    return " ".join(doubt.for_tables() for doubt in gaps(estimate, lambda _: "the average"))


def first_crossing(function: Callable[[np.ndarray], np.ndarray], start: float, end: float) -> float:
    """The first point from `start` to `end` at which the function is not negative, or NaN."""
    for _ in range(2):
        grid = np.linspace(start, end, POINTS)
        values = function(grid)
        after = int(np.argmax(values >= 0))
        if after == 0:
            return start if values[0] >= 0 else math.nan
        start, end = grid[after - 1 : after + 1]
    return start + (end - start) * values[after - 1] / (values[after - 1] - values[after])
