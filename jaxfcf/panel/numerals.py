"""Numbers written as text, with either decimal mark and any thousands separator."""

import string
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from jaxtyping import Bool, Float64

_MISSING = (
    *("", ".", "..", "...", "…", "-", "--", "—", ":", "na", "n/a", "n.a.", "(na)", "<na>"),
    *("(:)", "n.a", "no data", "nat"),
    *("nan", "-nan", "null", "none", r"\N".lower()),
    *(f".{letter}" for letter in string.ascii_lowercase + "_"),  # Stata's and SAS's
)
_MAYBE_ZERO = ("none", "-", "--", "—")
# Eurostat's colon with its flags, and a spreadsheet's errors in any language.
_MISSING_PATTERN = r"^(: ?[a-z]*@?[a-z]+|#[\pL¡¿/0]+[!?]|#(nv|n/[ad])( .*)?)$"
_USUALLY_MISSING = pa.array(["", ".", "..", "NA"])
# Eurostat's letters for provisional, estimated and so on. "m" and "bn" may be millions.
_FLAGS = "[bcdefinprsuvz]{1,4}"
_FLAGGED = rf"\d\s*(\s@?{_FLAGS}|\s({_FLAGS})?@[a-z]|[(\[]{_FLAGS}[)\]])$"
_TRUE, _FALSE = ["true", "wahr", "vrai"], ["false", "falsch", "faux"]
_SAMPLE = 1000
_GROUPING = " \u00a0\u2009\u202f'’"
_OTHER_MARK = {".": ",", ",": "."}


def _number_pattern(decimal: str) -> str:
    separator = f"[{_OTHER_MARK[decimal]}{_GROUPING}]"
    thousands = rf"[1-9]\d{{0,2}}({separator}\d{{3}})+"
    lakhs = rf"[1-9]\d?({separator}\d\d)+{separator}\d{{3}}"
    digits = rf"(\d+|{thousands}|{lakhs})([{decimal}]\d*)?|[{decimal}]\d+"
    return rf"^[+-]?(({digits})(e[+-]?\d+)?|inf|infinity)$"


def plain_numbers(cells: pd.Series, point_is_decimal: bool) -> Float64[np.ndarray, " rows"] | None:
    """What `Numerals` would give, much sooner, if the cells are numbers as programs write them."""
    text = pa.array(cells, from_pandas=True)
    try:
        values = pc.cast(pc.if_else(pc.is_in(text, _USUALLY_MISSING), None, text), pa.float64())
    except pa.ArrowInvalid:
        return None
    is_clear = point_is_decimal or Numerals(cells[:: 1 + len(cells) // _SAMPLE]).misfits(",").any()
    if is_clear or not pc.any(pc.match_substring(text, ".")).as_py():
        return np.array(values, dtype=np.float64)
    return None


class Numerals:
    """A column of text cells, to be tried as numbers under each decimal mark.

    Attributes:
        flagged: The cells whose number is followed by a flag, as in "12.3 p".
        maybe_zero: The cells that count as missing, but that some writers use for zero.
        are_truths: Whether the cells are TRUE and FALSE, which count as 1 and 0.
    """

    def __init__(self, cells: pd.Series, missing: Sequence[str] = (), truths: bool = True) -> None:
        text = pc.fill_null(pa.array(cells, type=pa.large_string(), from_pandas=True), "")
        text = pc.utf8_lower(pc.utf8_trim_whitespace(text))
        for minus in "−–":
            text = pc.replace_substring(text, minus, "-")
        declared = [code.lower() for code in missing]
        doubtful = pa.array([mark for mark in _MAYBE_ZERO if mark not in declared], text.type)
        self.maybe_zero = np.array(pc.is_in(text, doubtful))
        marks = pa.array([*_MISSING, *declared])
        is_missing = pc.or_(pc.is_in(text, marks), pc.match_substring_regex(text, _MISSING_PATTERN))
        text = pc.if_else(is_missing, None, text)

        self.flagged = _matches(text, _FLAGGED)
        if self.flagged.any():
            self.flagged &= ~_matches(text, " bn$")
            text = pc.if_else(
                self.flagged, pc.replace_substring_regex(text, r"[\sa-z()@\[\]]+$", ""), text
            )
        is_word = pc.is_in(text, pa.array(_TRUE + _FALSE))
        is_truth = pc.or_(is_word, pc.is_in(text, pa.array(["0", "1", None])))
        self.are_truths = truths and np.any(is_word) and np.all(is_truth)
        if self.are_truths:
            text = pc.if_else(is_word, pc.if_else(pc.is_in(text, pa.array(_TRUE)), "1", "0"), text)
        self._text = text

    def misfits(self, decimal: str) -> Bool[np.ndarray, " rows"]:
        """The cells that are neither a number under this decimal mark nor missing."""
        fits = pc.match_substring_regex(self._text, _number_pattern(decimal))
        return ~np.asarray(pc.fill_null(fits, True))

    def words(self) -> Bool[np.ndarray, " rows"]:
        """The cells that are not missing, and not a number under either decimal mark."""
        return self.misfits(".") & self.misfits(",")

    def marked(self, marks: str = ".,") -> Bool[np.ndarray, " rows"]:
        """The cells that contain one of these marks."""
        return _matches(self._text, f"[{marks}]")

    def look_grouped(self) -> bool:
        """Whether 950 stands beside 1.000: a program that pads decimals would write 950.000."""
        return bool(
            _matches(self._text, r"[.,]\d\d0$").any() and _matches(self._text, r"^\d{3}$").any()
        )

    def possible_marks(self) -> list[str]:
        """The decimal marks under which every cell is a number or missing."""
        return [mark for mark in ".," if not self.misfits(mark).any()]

    def values(self, decimal: str) -> Float64[np.ndarray, " rows"]:
        """The numbers, given a decimal mark that leaves no misfits."""
        text = pc.replace_substring_regex(self._text, f"[{_OTHER_MARK[decimal]}{_GROUPING}]", "")
        numbers = pc.cast(pc.replace_substring(text, ",", "."), pa.float64())
        return np.array(numbers, dtype=np.float64)


def _matches(text: pa.Array, pattern: str) -> Bool[np.ndarray, " rows"]:
    return np.array(pc.fill_null(pc.match_substring_regex(text, pattern), False))
