"""Controls that are made from the outcome or the treatment, as their values show."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Bool, Float64

from jaxfcf.panel.expressions import Variable
from jaxfcf.panel.layout import Grid, shift

UNEXPLAINED = 1e-4  # of a control's changes, which allows for columns stored with few digits
_MOST_UNITS, _MOST_DATES = 40, 250  # an identity shows in any part of the panel
_LONGEST_UNTYPED = 24  # the longest lag that is looked for in a column of the table
_MOSTLY = 0.8  # a column that was shifted by rows is wrong after each gap in the dates
_LEAST_CELLS = 5


def lags_among(controls: Sequence[Variable], variable: Variable) -> dict[int, int]:
    """The position of each control that is a lag of the variable, and that lag.

    The values decide, so a column that was shifted before it came here counts too.
    """
    if not controls:
        return {}
    nearest = min((back for _, back in variable.reads), default=0)
    typed = {back - nearest for each in controls for _, back in each.reads}
    periods = variable.values.shape[1]
    lags = sorted(k for k in typed | set(range(_LONGEST_UNTYPED + 1)) if 0 < k < periods)
    rows = _busiest(variable.values)
    own, values = variable.values[rows], np.stack([each.values[rows] for each in controls])
    found: dict[int, tuple[float, int]] = {}
    with np.errstate(all="ignore"):
        moves = _scaled(_changes(values))
        for lag in lags:
            earlier = shift(own, lag)
            alike = moves @ _scaled(_changes(earlier[None]))[0] > 0.3
            for position in map(int, np.flatnonzero(alike)):
                share = _share_equal(values[position], earlier, own)
                if share >= found.get(position, (_MOSTLY,))[0]:
                    found[position] = share + 1e-9, lag  # of equals, the shortest stays
    for position, control in enumerate(controls):
        lag = min((back for _, back in control.reads), default=0) - nearest
        if lag > 0 and np.array_equal(control.values, shift(variable.values, lag), True):
            found[position] = 1, lag
    return {position: found[position][1] for position in sorted(found)}


def _busiest(values: Grid) -> np.ndarray:
    """The rows that change most often."""
    changes = (np.abs(np.diff(values, axis=1)) > 0).sum(axis=1)
    return np.argsort(-changes, kind="stable")[:_MOST_UNITS]


def _share_equal(control: Grid, earlier: Grid, now: Grid) -> float:
    """How often the control equals `earlier`, among the cells at which any of the three differ."""
    known = ~np.isnan(control + earlier + now)
    control, earlier, now = control[known], earlier[known], now[known]
    rounding = np.sqrt(4 * UNEXPLAINED * np.sum((now - earlier) ** 2) / max(len(now), 1))
    equal = np.abs(control - earlier) <= rounding
    telling = ~equal | (np.abs(now - earlier) > rounding)
    return float(equal[telling].mean()) if telling.sum() >= _LEAST_CELLS else 0.0


def at_other_dates(controls: Sequence[Variable], variables: Sequence[Variable]) -> list[int]:
    """The positions of the controls that are made from these variables' past or future.

    So is one that holds the level of a variable in differences, as `lag(y)` does for `diff(y)`.
    """
    found: set[int] = set()
    for variable in variables:
        found |= set(lags_among(controls, variable))
        for position, control in enumerate(controls):
            shared = {read for read in control.reads if read[0] in variable.columns}
            has_all = {column for column, _ in shared} == variable.columns != frozenset()
            is_dated = any(back for _, back in shared | variable.reads)
            if has_all and is_dated and shared != variable.reads:
                found.add(position)
    return sorted(found)


def lag_weights(control: Grid, variable: Grid) -> dict[int, float] | None:
    """The a_k of control_t = Σ_k a_k variable_{t−k} + a constant, or None if it is no such sum.

    A lead has a negative k.
    """
    rows = _busiest(variable)
    own, target = variable[rows], control[rows].ravel()
    for first, last in ((0, 1), (0, 4), (0, _LONGEST_UNTYPED), (-4, 4)):
        lags = range(first, last + 1)
        columns = np.column_stack([shift(own, lag).ravel() for lag in lags] + [target])
        columns = columns[~np.isnan(columns).any(axis=1)]
        if len(columns) < len(lags) + _LEAST_CELLS:
            continue
        columns -= columns.mean(axis=0, keepdims=True)
        weights = np.linalg.lstsq(columns[:, :-1], columns[:, -1])[0]
        errors = columns[:, -1] - columns[:, :-1] @ weights
        if errors @ errors < 1e-16 * np.sum(columns[:, -1] ** 2):
            kept = np.abs(weights) > 1e-7 * np.abs(weights).max()
            return {lags[k]: float(f"{weights[k]:.10g}") for k in np.flatnonzero(kept)}
    return None


def made_from(treatment: Variable, controls: Sequence[Variable]) -> tuple[str, ...]:
    """The controls that move when the treatment is moved at the same date."""
    if not controls:
        return ()
    seen = ~np.isnan(treatment.values)
    units = np.argsort(-seen.sum(axis=1), kind="stable")[:_MOST_UNITS]
    part = np.ix_(units, np.flatnonzero(seen[units].any(axis=0))[:_MOST_DATES])
    doses, values = treatment.values[part], np.stack([each.values[part] for each in controls])
    with np.errstate(all="ignore"):
        found = _are_functions(doses, values) | _are_products(doses, values)
        found |= _follow_closely(doses, values) | _are_interactions(doses, values)
    return tuple(
        control.name
        for control, by_values, grid in zip(controls, found, values, strict=True)
        if by_values or control.reads >= treatment.reads > set() or _is_threshold(doses, grid)
    )


def _changes(grids: Float64[np.ndarray, "K N T"]) -> Float64[np.ndarray, "K changes"]:
    """Any two trends are close to functions of each other, and their changes are not."""
    return np.diff(grids, axis=2).reshape(len(grids), -1)


def _shapes(doses: Grid) -> Iterator[list[Grid]]:
    """Sets of terms, whose combinations are the functions that people store as columns."""
    centred = doses - np.nanmean(doses)
    own_mean = np.nansum(centred, axis=1, keepdims=True) / (~np.isnan(doses)).sum(1, keepdims=True)
    yield [centred, centred**2]
    yield [centred, centred**2, centred**3, centred**4, centred * own_mean]
    yield [doses, np.abs(doses)]
    for term in (np.log(doses), np.log1p(doses), np.arcsinh(doses), np.sqrt(doses), 1 / doses):
        yield [term]
    yield [np.log(doses), np.log(doses) ** 2]
    yield [np.exp(centred), np.exp(2 * centred)]


def _are_functions(doses: Grid, values: Float64[np.ndarray, "K N T"]) -> Bool[np.ndarray, " K"]:
    changes, found = _changes(values), np.zeros(len(values), dtype=bool)
    patterns: dict[bytes, list[int]] = {}  # controls with the same gaps share their regressions
    for position, known in enumerate(np.isfinite(changes)):
        patterns.setdefault(known.tobytes(), []).append(position)
    for shape in _shapes(doses):
        terms = _changes(np.stack(shape))
        for alike in patterns.values():
            known = np.isfinite(changes[alike[0]]) & np.isfinite(terms).all(axis=0)
            if len(np.unique(terms[0, known])) <= 2 * len(terms) + 1:
                continue
            left, right = _scaled(changes[alike][:, known]).T, _scaled(terms[:, known]).T
            errors = ((left - right @ np.linalg.lstsq(right, left)[0]) ** 2).sum(axis=0)
            found[alike] |= left.any(axis=0) & (errors < UNEXPLAINED)
    return found


def _are_products(doses: Grid, values: Float64[np.ndarray, "K N T"]) -> Bool[np.ndarray, " K"]:
    """Whether a control is the treatment times another control."""
    own, products = (_scaled(_changes(each)[:, :2000]) for each in (values, values * doses[None]))
    cosines = own @ products.T
    np.fill_diagonal(cosines, 0)
    return (cosines**2 > 1 - UNEXPLAINED).any(axis=1) & ((own != 0).sum(axis=1) > 10)


def _follow_closely(doses: Grid, values: Float64[np.ndarray, "K N T"]) -> Bool[np.ndarray, " K"]:
    """Any continuous function: each value lies on the line between those at the next doses.

    Those must come from other dates, since at one date all trends have about the same value.
    """
    seen = np.flatnonzero(~np.isnan(doses))
    levels, first = np.unique(doses.ravel()[seen], return_index=True)
    cells = seen[first]
    is_apart = np.abs(np.diff(cells % doses.shape[1])) > 1
    middle = 1 + np.flatnonzero(is_apart[1:] & is_apart[:-1])
    if len(middle) < max(50, len(cells) / 2):
        return np.zeros(len(values), dtype=bool)
    below, own, above = (values.reshape(len(values), -1)[:, cells[middle + k]] for k in (-1, 0, 1))
    share = (levels[middle] - levels[middle - 1]) / (levels[middle + 1] - levels[middle - 1])
    errors = _mean_square(own - below - share * (above - below))
    has_many_values = np.array([len(np.unique(row)) > 20 for row in own])
    return has_many_values & (errors < 10 * UNEXPLAINED * _mean_square(_changes(values)))


def _are_interactions(doses: Grid, values: Float64[np.ndarray, "K N T"]) -> Bool[np.ndarray, " K"]:
    """The treatment times something that depends on the unit alone, or on the date alone."""
    found = np.zeros(len(values), dtype=bool)
    # With doses that are exposures times one shock, so would be exposures times anything.
    squares = np.linalg.svd(np.nan_to_num(np.diff(doses, axis=1)), compute_uv=False) ** 2
    if min(doses.shape) < 5 or not squares[0] < 0.99 * squares.sum():
        return found
    known = ~np.isnan(values + doses)
    own, dose = np.where(known, values, 0), np.where(known, doses, 0)
    for axis in (1, 2):
        slopes = (own * dose).sum(axis, keepdims=True) / (dose**2).sum(axis, keepdims=True)
        rest = np.where(known, own - np.nan_to_num(slopes) * dose, np.nan)
        errors = _mean_square(rest.reshape(len(rest), -1))
        is_tested = np.median((dose != 0).sum(axis), axis=1) >= 5
        found |= is_tested & (errors < UNEXPLAINED * _mean_square(_changes(values)))
    return found


def _mean_square(rows: Float64[np.ndarray, "K n"]) -> Float64[np.ndarray, " K"]:
    return np.nansum(rows**2, axis=1) / (~np.isnan(rows)).sum(axis=1)


def _is_threshold(doses: Grid, values: Grid) -> bool:
    """A dummy for high doses. One that switches only once may merely mark a trend's late dates."""
    switches = (np.abs(np.diff(values, axis=1)) > 0).sum(axis=1)
    known = ~np.isnan(doses + values)
    if switches.max() < 3 or switches.sum() < 20 or len(np.unique(values[known])) != 2:
        return False
    is_high = values[known] == values[known].max()
    high, low = doses[known][is_high], doses[known][~is_high]
    return bool(high.min() > low.max() or low.min() > high.max())


def _scaled(rows: Float64[np.ndarray, "K n"]) -> Float64[np.ndarray, "K n"]:
    """Rows of length one, with zero for what is missing."""
    rows = np.where(np.isfinite(rows), rows, 0)
    rows = np.nan_to_num(rows / np.abs(rows).max(axis=1, keepdims=True, initial=0))
    return np.nan_to_num(rows / np.linalg.norm(rows, axis=1, keepdims=True))
