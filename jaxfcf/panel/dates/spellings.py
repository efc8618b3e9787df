"""The ways in which people write one date."""

import datetime
import re
from typing import NamedTuple

from jaxfcf.panel.dates.weeks import numbered_week, week_start

EXAMPLES = "Write dates like 1990, 1990Q1, 1990m1, Jan 1990, 1990-W01 or 1990-12-31."
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {"sept": 9} | {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), start=1)
    for length in (3, None)
}
_YEAR, _ANY_YEAR = r"(?P<year>\d{4})", r"(?P<year>\d{4}|\d\d)"
_MONTH, _DAY = r"(?P<month>\d\d?)", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAME, _GAP = r"(?P<name>[a-z]{3,9})", r"[-/.:_, ]{0,2}"
_QUARTER = r"(?:[qtk]|qtr|quarter) ?0?(?P<quarter>[1-4])"  # also a trimestre, and a kvartal
_ROMAN = ("i", "ii", "iii", "iv")
_SPELLINGS = [
    re.compile(pattern)
    for pattern in (
        rf"{_YEAR}[-/.] ?{_MONTH}[-/.] ?{_DAY}",
        rf"{_YEAR}{_GAP}{_QUARTER}",
        rf"{_QUARTER}{_GAP}{_ANY_YEAR}",
        rf"(?P<quarter>[1-4])q{_GAP}{_ANY_YEAR}",
        rf"{_YEAR}[-/:_ ](?P<roman>{'|'.join(_ROMAN)})",
        rf"{_YEAR}{_GAP}[shb](?P<half>[12])",
        rf"(?P<half>[12])h{_GAP}{_ANY_YEAR}",
        rf"[sh](?P<half>[12]){_GAP}{_YEAR}",
        rf"{_YEAR}(?:{_GAP}m|[-/:_]){_MONTH}",
        rf"m?{_MONTH}[-/._ ]{_YEAR}",
        rf"{_NAME}{_GAP}{_ANY_YEAR}",
        rf"{_YEAR}{_GAP}{_NAME}(?:{_GAP}{_DAY})?",
        rf"{_DAY}{_GAP}{_NAME}{_GAP}{_ANY_YEAR}",
        rf"{_NAME}{_GAP}{_DAY}[-/, ]{{1,2}}{_ANY_YEAR}",
    )
]
_THREE_NUMBERS = re.compile(r"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{4}|\d\d?)")
_RANGE_OF_DAYS = re.compile(r"(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d")  # how pandas writes a week
_TIME_OF_DAY = re.compile(r"[ t,]{1,3}(\d\d?):(\d\d)(?::(\d\d)(?:\.0+)?)? ?([ap]m)?z?$")
LONGEST_DATE = 80  # characters
CENTURY_PIVOT = 50  # a two-digit year below it is in the 2000s


class SpeltDate(NamedTuple):
    start: datetime.datetime
    span: str  # "H" for a half-year, "Q", "M", "W" or "D"
    short_year: bool


def needs_order(text: str) -> bool:
    """Whether the text is like 01/02/1990, which does not say what the day is."""
    return _THREE_NUMBERS.match(text) is not None


def bare_year(text: str) -> str:
    """1990 for YR1990, FY 1990, 1990-A1, "1990 [YR1990]" and "1990 (p)", and −500 for 500 BCE.

    Other text loses its tags.
    """
    if era := re.fullmatch(r"([\d,]{1,9}) ?(?:(bce?)|ce|ad)", text):
        return "-" * bool(era[2]) + era[1].replace(",", "")
    text = re.sub(r"(?<=\d) ?(\[yr\w+\]|[(\[][pre][)\]]|\*+)$", "", text)
    year = re.fullmatch(r"(?:yr|fy|cy|y|x|year)[ _]?(\d{4})|(\d{4})-?a1?", text)
    return year[1] or year[2] if year else re.sub(r"^(yr|fy) ?(?=\d{4}[- ]?[qmh])", "", text)


def year_range(text: str) -> tuple[int, int] | None:
    """The first and last year of 1960-61, 1999/00 or 1960-1964."""
    if not (parts := re.fullmatch(r"(?:fy ?)?(\d{4}) ?[-/–_] ?(\d\d|\d{4})", text)):
        return None
    first, length = int(parts[1]), (int(parts[2]) - int(parts[1])) % 10 ** len(parts[2])
    return (first, first + length) if 0 < length <= 10 else None


def read_spelling(text: str, order: str, stata_weeks: bool = False) -> SpeltDate | None:
    """The date that tidy lower-case text spells, if any."""
    if days := _RANGE_OF_DAYS.fullmatch(text):
        text = days[1]
    if week := numbered_week(text):
        try:
            return SpeltDate(week_start(*week, stata_weeks), "W", False)
        except ValueError:
            return None
    clock = [0, 0, 0]
    if time := _TIME_OF_DAY.search(text):
        text, clock = text[: time.start()], [int(part or 0) for part in time.groups()[:3]]
        if time[4]:
            clock[0] = clock[0] % 12 + 12 * (time[4] == "pm")
    if (fields := _fields(text, order)) is None:
        return None
    year, short_year = int(fields["year"]), len(fields["year"]) == 2
    if short_year:
        year += 2000 if year < CENTURY_PIVOT else 1900
    if "quarter" in fields:
        month, span = 3 * int(fields["quarter"]) - 2, "Q"
    elif "roman" in fields:
        month, span = 3 * _ROMAN.index(fields["roman"]) + 1, "Q"
    elif "half" in fields:
        month, span = 6 * int(fields["half"]) - 5, "H"
    else:
        month = _MONTHS.get(fields["name"], 0) if "name" in fields else int(fields["month"])
        span = "D" if fields.get("day") else "M"
    try:
        day = datetime.date(year, month, int(fields.get("day") or 1))
        start = datetime.datetime.combine(day, datetime.time(clock[0], clock[1], clock[2]))
    except ValueError:
        return None
    return SpeltDate(start, span, short_year)


def _fields(text: str, order: str) -> dict[str, str] | None:
    if numbers := _THREE_NUMBERS.fullmatch(text):
        parts = dict(zip(order, numbers.groups(), strict=True))
        fields = {"year": parts["y"], "month": parts["m"], "day": parts["d"]}
        return fields if len(parts["y"]) > 1 else None
    matches = (spelling.fullmatch(text) for spelling in _SPELLINGS)
    return next((match.groupdict() for match in matches if match), None)
