"""What was done to a series' level before it entered the model."""

import re
from typing import NamedTuple

from jaxfcf.panel.expressions import Variable, argument_of
from jaxfcf.panel.fred import TRANSFORMS

# By FRED code. A growth rate, in code 7, is close to a difference of logs.
_DIFFERENCES = {2: 1, 3: 2, 5: 1, 6: 2, 7: 2}
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_SCALED = re.compile(rf"(-? *(?:{_NUMBER} *\* *)?)(.+?)( *[*/] *{_NUMBER})?", re.DOTALL)


class Transform(NamedTuple):
    words: str  # such as "first differences of logs"
    spans: tuple[int, ...]  # for each difference that was taken, over how many dates
    level: str  # the name of the level, such as "log INDPRO"


def transform_of(variable: Variable, fred: dict | None) -> Transform | None:
    """For a FRED series, for differences, and for multiples of those. `fred` is `read_fred`'s."""
    codes = fred["transforms"] if fred and fred["transformed"] else {}
    spans: list[int] = []
    level, before, after = variable.name, "", ""
    while level not in variable.columns:
        if (inner := argument_of("", level)) is not None:
            level = inner
        elif difference := _call("diff", level) or _subtraction(level):
            level, spans = difference[0], [*spans, difference[1]]
        elif multiple := _multiple(level, variable.columns):
            before, level, after = before + multiple[1], multiple[2], (multiple[3] or "") + after
        else:
            break
    code = next((codes[name] for name in codes if name.casefold() == level.casefold()), None)
    if code is None and (not spans or variable.columns & set(codes)):
        return None
    words = ["first differences" if k == 1 else f"differences over {k} dates" for k in spans]
    if code is not None and (code > 1 or not spans):
        words.append(TRANSFORMS[code])
    if (before or after) and not _is_one_term(level, variable.columns):
        level = f"({level})"
    return Transform(
        " of ".join(words).replace("first differences of first", "second"),
        (*spans, *[1] * _DIFFERENCES.get(code or 0, 0)),
        before + (f"log {level}" if (code or 0) >= 4 else level) + after,
    )


def _call(function: str, role: str) -> tuple[str, int] | None:
    """The x and k of a role that is `function(x, k)`, or `function(x)` with k = 1."""
    counted = re.fullmatch(r"(.*), *([0-9]+) *\) *", role, re.DOTALL)
    inner = argument_of(function, f"{counted[1]})" if counted else role)
    dates = int(counted[2]) if counted else 1
    return (inner, dates) if inner and dates else None


def _subtraction(role: str) -> tuple[str, int] | None:
    """The x and k of `x - lag(x, k)`."""
    for minus in re.finditer(r"- *(?=lag *\()", role, re.IGNORECASE):
        first, lagged = role[: minus.start()], _call("lag", role[minus.end() :])
        if lagged and "".join(first.split()) == "".join(lagged[0].split()):
            return lagged
    return None


def _multiple(role: str, columns: frozenset[str]) -> re.Match[str] | None:
    """The three parts of `100 * x` or `x / 4`, where the number scales the whole of x."""
    parts = _SCALED.fullmatch(role)
    return parts if parts and parts[2] != role and _is_one_term(parts[2], columns) else None


def _is_one_term(role: str, columns: frozenset[str]) -> bool:
    calls = (argument_of(r"\w*", role), _call(r"\w+", role))
    return role in columns or any(calls)
