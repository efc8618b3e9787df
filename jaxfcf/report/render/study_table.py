"""A study's table for pdflatex. Columns that do not fit an article's line go on below."""

import itertools
import re
import textwrap
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pandas as pd

from jaxfcf.report.render.latex import escaped

_LINE, _GAP, _LETTER = 34.0, 0.8, 0.54  # em: an article's line, between columns, of a character
_HEADINGS = {
    "mse": "MSE",
    "mse_difference": "MSE difference",
    "rejection": "Rejection rate",
    "adjusted_power": "Size-adjusted power",
    "variance_method": "Errors",
}
_TOPICS = ("design", "target", "estimator", "variance_method", "index")


class _Column(NamedTuple):
    heads: tuple[str, ...]  # from the top
    figures: list[str]
    errors: list[str]


def _heading(name: str) -> str:
    measure = name.removesuffix("_mcse")
    heading = _HEADINGS.get(measure, measure.replace("_", " ").capitalize())
    return heading if measure == name else f"{heading}, s.e."


def _label(value: object) -> str:
    return "" if pd.isna(value) else f"{value:g}" if isinstance(value, float) else str(value)


def _columns(table: pd.DataFrame, digits: int, errors: bool) -> list[_Column]:
    def texts(key: tuple, form: str = "{}") -> list[str]:
        places = 0 if key[0] in ("failed", "replications") else digits
        return ["" if pd.isna(v) else form.format(f"{v:z.{places}f}") for v in found[key]]

    found = {key if isinstance(key, tuple) else (key,): values for key, values in table.items()}
    below = {key: (f"{key[0]}_mcse", *key[1:]) for key in found} if errors else {}
    return [
        _Column(
            (_heading(key[0]), *key[1:]),
            texts(key),
            texts(below[key], "({})") if below.get(key) in found else [""] * len(table),
        )
        for key in found
        if key not in below.values()
    ]


def _lines(text: str, letters: int) -> list[str]:
    """A heading breaks between words, and after an underscore or a hyphen."""
    spaced = re.sub(r"_(?=\w)", "_ ", text)
    lines = textwrap.wrap(spaced, letters, break_long_words=False)
    return [line.replace("_ ", "_") for line in lines] or [""]


def _spans(block: Sequence[_Column], level: int) -> Iterator[tuple[int, int, list[str]]]:
    """The headings of one level: the first column, how many it spans, and its lines."""
    start = 0
    for heads, group in itertools.groupby(block, lambda column: column.heads[: level + 1]):
        count = len(list(group))
        yield start, count, _lines(heads[-1], 8 * count if len(block[0].heads) > 1 else 14)
        start += count


def _widths(block: Sequence[_Column]) -> list[float]:
    """Of each column, with the gap before it."""
    widths = [_GAP + _LETTER * max(map(len, each.figures + each.errors)) for each in block]
    for level in reversed(range(len(block[0].heads))):
        for start, count, lines in _spans(block, level):
            needed = _GAP + _LETTER * max(map(len, lines))
            widths[start + count - 1] += max(needed - sum(widths[start : start + count]), 0)
    return widths


def _blocks(columns: list[_Column], room: float) -> tuple[list[list[_Column]], float]:
    """The fewest blocks that fit the room, and their width. A measure is cut only if it must be."""
    measures = [list(group) for _, group in itertools.groupby(columns, lambda c: c.heads[0])]
    for most in range(len(columns), 0, -1):
        blocks: list[list[_Column]] = [[]]
        for measure in measures:
            for start in range(0, len(measure), most):
                if len(blocks[-1]) + len(part := measure[start : start + most]) > most:
                    blocks.append([])
                blocks[-1] += part
        width = sum(map(max, itertools.zip_longest(*map(_widths, blocks), fillvalue=0)))
        if width <= room:
            break
    return blocks, width


def _stacked(lines: list[str]) -> str:
    text = r"\\".join(map(escaped, lines))
    return text if len(lines) == 1 else rf"\begin{{tabular}}[b]{{@{{}}c@{{}}}}{text}\end{{tabular}}"


def _head(block: list[_Column], side: list[str]) -> Iterator[str]:
    levels = len(block[0].heads)
    for level in range(levels):
        spans, is_last = list(_spans(block, level)), level == levels - 1
        cells = [escaped(name) if is_last else "" for name in side]
        rules = []
        for start, count, lines in spans:
            text = _stacked(lines)
            cells.append(text if count == 1 else rf"\multicolumn{{{count}}}{{c}}{{{text}}}")
            if count > 1:
                rules.append(
                    rf"\cmidrule(lr){{{len(side) + start + 1}-{len(side) + start + count}}}"
                )
        yield " & ".join(cells) + r" \\"
        if rules:
            yield "".join(rules)


def _body(
    block: list[_Column], titles: list[str], side: list[list[str]], span: int
) -> Iterator[str]:
    """A row leaves out the labels that it shares with the one above."""
    above: list[str] = []
    for row, (title, labels) in enumerate(zip(titles, side, strict=True)):
        figures, errors = [c.figures[row] for c in block], [c.errors[row] for c in block]
        if not any(figures):
            continue
        names = [title, *labels]
        same = len(list(itertools.takewhile(bool, map(str.__eq__, names, above))))
        if above and (same == 0 or (same == 1 and len(labels) > 2)):
            yield r"\addlinespace"
        if title and not same:
            yield rf"\multicolumn{{{span}}}{{@{{}}l}}{{\emph{{{escaped(title)}}}}} \\"
        shown = ["" if place < same else name for place, name in enumerate(names)][1:]
        yield " & ".join(map(escaped, shown + figures)) + r" \\"
        if any(errors):
            cells = [each and rf"{{\footnotesize {escaped(each)}}}" for each in errors]
            yield " & ".join([""] * len(labels) + cells) + r" \\"
        above = names


def study_table(table: pd.DataFrame, digits: int, errors: bool, note: str) -> str:
    """A tabular for booktabs. With `errors`, each `_mcse` is in parentheses under its figure."""
    rows = table.index.to_frame(index=False)
    in_panels = "target" in rows and len(rows.columns) > 1
    titles = list(rows.pop("target")) if in_panels else [""] * len(rows)
    names = [_heading(name) if name in _TOPICS else name for name in rows]
    side = [list(map(_label, row)) for row in rows.itertuples(index=False)]
    left = sum(_GAP + _LETTER * max(map(len, each)) for each in zip(names, *side, strict=True))
    blocks, width = _blocks(_columns(table, digits, errors), _LINE + _GAP - left)
    count = max(map(len, blocks))
    kinds = ["l"] * len(names) + ["r"] * count
    gap = f"@{{\\hspace{{{_GAP}em}}}}" if count > 3 else ""
    lines = [rf"\begin{{tabular}}{{@{{}}{gap.join(kinds)}@{{}}}}"]
    for block in blocks:
        lines += [r"\midrule" if lines[1:] else r"\toprule", *_head(block, names), r"\midrule"]
        lines += _body(block, titles, side, len(kinds))
    shape = f"@{{}}p{{{0.85 * min(left + width - _GAP, _LINE):.1f}em}}@{{}}"
    footer = rf"\footnotesize\raggedright {escaped(note)}"
    lines += [r"\bottomrule", rf"\multicolumn{{{len(kinds)}}}{{{shape}}}{{{footer}}}"]
    return "\n".join([*lines, r"\end{tabular}"])
