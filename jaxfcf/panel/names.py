"""Matching the names that users type to the columns of a table."""

import difflib
import re
import unicodedata
from collections.abc import Sequence

from jaxfcf.errors import InputError

LONGEST_NAME = 1_000  # characters, beyond which a text is compared as it stands
_PLAIN = str.maketrans("‘’“”", "''\"\"", "\ufeff\u200b\u200e\u200f\u2060")
_CODED = re.compile(r"([A-Z][A-Z\d_]*): .+|.+ \[([A-Z][\w.]+)\]")


def tidy(text: str) -> str:
    """Text without stray spaces, invisible marks or curled quotes, its accents composed."""
    if len(text) <= LONGEST_NAME:  # composing a run of accents takes quadratic time
        text = unicodedata.normalize("NFC", text)
    return " ".join(text.translate(_PLAIN).split())


def loose(text: str) -> str:
    """The form in which names that differ only in case or stray spaces are equal."""
    return tidy(text).casefold()


def quoted(value: object) -> str:
    """A cell or a name for a message: short, and with control characters escaped."""
    text = str(value)
    return repr(text if len(text) <= 80 else text[:77] + "...")


def ticked(name: str) -> str:
    """A column's name as an expression writes it."""
    return name if name.isidentifier() else f"`{name}`"


def listed(values: Sequence[object], most: int = 12) -> str:
    shown = ", ".join(quoted(value) for value in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def code_in(heading: str) -> str | None:
    """The code in SDMX's "REF_AREA: Reference area" or the World Bank's "GDP [NY.GDP.MKTP.CD]"."""
    found = _CODED.fullmatch(heading)
    return found and (found[1] or found[2])


def match_name(name: str, columns: Sequence[str]) -> str | None:
    """The column called exactly `name`, or else the one that differs in case or spaces.

    Failing those, the one whose heading has this code.
    """
    matches = [column for column in columns if column == name]
    for form in (tidy, loose):
        matches = matches or [column for column in columns if form(column) == form(name)]
    matches = matches or [column for column in columns if code_in(column) == name]
    if len(matches) > 1:
        raise InputError(
            f"{len(matches)} columns answer to the name {quoted(name)}: {listed(matches)}. "
            "Give each column a name of its own."
        )
    return matches[0] if matches else None


def nearest_name(name: str, columns: Sequence[str], cutoff: float = 0.6) -> str | None:
    by_form = {loose(column): column for column in columns}
    close = difflib.get_close_matches(loose(name), by_form, n=1, cutoff=cutoff)
    return by_form[close[0]] if close else None
