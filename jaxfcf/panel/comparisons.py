"""A column compared with a number, a label or a date."""

import ast
import re
from collections.abc import Callable

import numpy as np

from jaxfcf.errors import InputError
from jaxfcf.panel.categories import categories
from jaxfcf.panel.dates.bounds import as_in_table, bound
from jaxfcf.panel.layout import Grid, Layout
from jaxfcf.panel.names import listed, match_name, nearest_name, quoted, ticked

COMPARISONS: dict[type, Callable[..., np.ndarray]] = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
MIRRORED: dict[type, type] = dict(
    zip(COMPARISONS, (ast.Eq, ast.NotEq, ast.Gt, ast.GtE, ast.Lt, ast.LtE), strict=True)
)


def compare_with_literal(layout: Layout, column: str, sign: type, literal: str | float) -> Grid:
    """1 where the comparison holds, 0 where it does not, and NaN where the column is missing."""
    if column == layout.dates.name:
        sides = _sides_of_date(layout, literal)
    elif isinstance(literal, str):
        sides = _sides_of_label(layout, column, sign, literal)
    else:
        values = layout.column(column)
        if layout.table.frame[column].dtype == np.float32:  # Stata's 0.1 is not the double 0.1
            with np.errstate(over="ignore"):
                literal = float(np.float32(literal))
        sides = np.sign(values - literal)
        if sign in (ast.Eq, ast.NotEq) and literal % 1:
            _refuse_merged_codes(layout, column, sides == 0)
    return np.where(np.isnan(sides), np.nan, COMPARISONS[sign](sides, 0))


def _refuse_merged_codes(layout: Layout, column: str, equal: np.ndarray) -> None:
    cells = layout.table.frame[column][equal.reshape(-1)[layout.cells]]
    if len(texts := sorted({str(cell).strip() for cell in cells.unique()})) > 1:
        raise InputError(
            f"Column {quoted(column)} has {listed(texts, 3)}, which are one number. To pick one "
            f"code, put it between quotes. To pick them all, compare 1 * {ticked(column)}."
        )


def _sides_of_date(layout: Layout, date: str | float) -> Grid:
    """−1 before the period, 0 within it and 1 after it: every month of 1990 equals 1990."""
    dates, order = layout.dates, layout.table.options.date_order
    if isinstance(date, float) and date % 1 and dates.dtype.kind == "i":
        return np.broadcast_to(np.sign(dates.to_numpy() - date), layout.shape)
    what = f"a comparison with {quoted(dates.name)}"
    own = as_in_table(date, layout.table, dates[layout.cells % len(dates)])
    first, last = (bound(own, side, dates, order, what) for side in ("start", "end"))
    return np.broadcast_to(1.0 * (dates > last) - (dates < first), layout.shape)


def _sides_of_label(layout: Layout, column: str, sign: type, label: str) -> Grid:
    if sign not in (ast.Eq, ast.NotEq):
        raise InputError(
            f"Column {quoted(column)} can be compared with the text {quoted(label)} only by == or "
            "!=. Write a number without quotes."
        )
    codes, labels = categories(layout, column)
    texts = [str(each) for each in labels]
    if column in layout.table.value_labels and label not in texts:  # one label of several codes
        texts = [re.sub(r" \(code [^()]+\)$", "", text) for text in texts]
    if (found := match_name(label, list(dict.fromkeys(texts)))) is None:
        nearest = nearest_name(label, texts)
        advice = f"Did you mean {quoted(nearest)}?" if nearest else f"It has {listed(texts)}."
        raise InputError(f"Column {quoted(column)} never has {quoted(label)}. {advice}")
    return np.where(codes < 0, np.nan, (np.array(texts) != found)[codes])
