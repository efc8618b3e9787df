"""Numbers that stand for a missing value, such as −999."""

import re
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float64

from jaxfcf.panel.names import listed, quoted
from jaxfcf.panel.options import option

Column = Float64[np.ndarray, " rows"]

_NINES = r"9{2,}[5-8]?"
_CODE = re.compile(rf"-?({_NINES}|9[78]|([5-8])\2+|3276[78]|214748364[78])|-[178]|-?9|-10{{3,}}")
_LABEL_OF_MISSING = re.compile(
    r"(?i)\b(missing|refus\w+|unknown|(don.?t|do not) know|no (answer|response|data)|niu|n/a|dk|"
    r"inapplicable|not (applicable|available|asked|ascertained|stated|reported|in universe))\b"
)
_HUGE = 1e20  # climate files fill gaps with this and larger numbers
_MOST_CODES = 6


def code_number(code: str) -> float:
    """NaN for a code that is a text."""
    try:
        return float(re.sub(r",(?=\d\d?$)", ".", code.replace("−", "-")))
    except ValueError:
        return np.nan


def has_code(values: Column, code: str) -> Bool[np.ndarray, " rows"]:
    """Where a declared code is, also if it was stored in single precision."""
    number = code_number(code)
    with np.errstate(over="ignore"):
        return (values == number) | (values == np.float32(number))


def caution_on_shared_code(name: str, others: Column, code: str) -> str | None:
    """A code that was given for all columns may be an ordinary value of this one."""
    number = code_number(code)
    has_neighbour = np.isin([number - 1, number + 1], others).any()
    if not (has_neighbour and np.fmin.reduce(others) < number < np.fmax.reduce(others)):
        return None
    return (
        f"The missing code {code} lies among the other values of {quoted(name)}, so it may have "
        f"taken true ones. Give it only to the columns that use it: set {option('missing')} to "
        f"'column={code}' for each."
    )


def caution_on_codes(name: str, values: Column) -> str | None:
    if not (codes := _suspects(values)):
        return None
    shown = [_written(code) for code in codes]
    count = int(np.isin(values, codes).sum())
    return (
        f"Column {quoted(name)} has {' and '.join(shown)} in {count:,} row{'s' * (count > 1)}, far "
        f"from its other values. If that marks a missing value, set {option('missing')} to "
        f"{listed([f'{name}={code}' for code in shown])}: as it is, it counts as a number."
    )


def caution_on_labels(name: str, values: Column, labels: Mapping[float, str]) -> str | None:
    """A survey's file says in its value labels which codes are no answers."""
    codes = [c for c, label in labels.items() if _LABEL_OF_MISSING.search(label) and c in values]
    if not codes:
        return None
    shown = " and ".join(f"{_written(code)} ({quoted(labels[code])})" for code in codes)
    return (
        f"Column {quoted(name)} has {shown}. If that marks a missing value, set "
        f"{option('missing')} to {quoted(f'{name}={_written(codes[0])}')}: as it is, it counts as "
        "a number."
    )


def _suspects(values: Column) -> list[float]:
    """The extremes that look like codes, and that a gap parts from the other values."""
    others = values[~np.isnan(values)]
    extremes: list[float] = []
    while len(others) and len(extremes) < _MOST_CODES:
        ends = [end for end in {others.min(), others.max()} if _looks_like_code(end)]
        if not ends:
            break
        extremes.append(max(ends, key=abs))
        others = others[others != extremes[-1]]
    for count in range(len(extremes), 0, -1):
        if len(others) and others.min() < others.max() and _is_far(extremes[count - 1], others):
            return sorted(code for code in extremes[:count] if _is_far(code, others))
        others = np.concatenate([others, values[values == extremes[count - 1]]])
    return []


def _looks_like_code(value: float) -> bool:
    if abs(value) >= _HUGE or (value % 1 and re.fullmatch("-9{3,}", str(int(value)))):
        return True
    is_small = abs(value) < 9 and value % 1 != 0
    return not is_small and _CODE.fullmatch(_written(value).replace(".", "")) is not None


def _is_far(code: float, others: Column) -> bool:
    low, high = others.min(), others.max()
    gap = max(low - code, code - high)
    if re.fullmatch(f"-{_NINES}", _written(code).replace(".", "")):
        # The only negative number among incomes is far from them, however wide their range.
        return bool(low >= 0 or gap > np.ptp(np.quantile(others, [0.05, 0.95])))
    return bool(gap > (high - low) * (2 if code in (-1, 9) else 1))


def _written(code: float) -> str:
    """Seven digits hide the rounding of single precision."""
    return f"{code:.0f}" if code % 1 == 0 and abs(code) < 1e15 else f"{code:.7g}"
