"""A study's table for pdflatex. Columns that do not fit an article's line go into a further one."""

import itertools
import math
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import pandas as pd

from jaxfcf.report.render.latex import escaped

_LINE, _GAP = 34.0, 0.8  # em: an article's line, and the space between columns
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


def _width(texts: Iterable[str]) -> float:
    """Of a column, with its gap, in Computer Modern at 10 points."""

    def of(letter: str) -> float:
        if letter in " ().,_fijlrst":
            return 0.35
        return 0.8 if letter in "-mw" or letter.isupper() else 0.53

    return _GAP + max(sum(map(of, text)) for text in texts)


def _block_width(block: Sequence[_Column]) -> float:
    widths = [_width(column.figures + column.errors) for column in block]
    for level in reversed(range(len(block[0].heads))):
        for start, count, lines in _spans(block, level):
            widths[start + count - 1] += max(_width(lines) - sum(widths[start : start + count]), 0)
    return sum(widths)


def _blocks(columns: list[_Column], room: float) -> list[list[_Column]]:
    """Runs of columns that fit the room. A measure that must be cut is cut between estimators."""
    blocks: list[list[_Column]] = []
    for _, measure in itertools.groupby(columns, lambda column: column.heads[0]):
        groups = [list(g) for _, g in itertools.groupby(measure, lambda column: column.heads[:2])]
        for cuts in range(1, len(groups) + 1):
            size = math.ceil(len(groups) / cuts)
            parts = [
                list(itertools.chain(*groups[k : k + size])) for k in range(0, len(groups), size)
            ]
            if max(map(_block_width, parts)) <= room:
                break
        for part in parts:
            if blocks and _block_width(blocks[-1] + part) <= room:
                blocks[-1] += part
            else:
                blocks.append(part)
    return blocks


def _stacked(lines: list[str]) -> str:
    if len(lines) == 1:
        return escaped(lines[0])
    return r"\shortstack{" + r"\\".join(escaped(line) + r"\strut" for line in lines) + "}"


def _head(block: list[_Column], side: list[str]) -> Iterator[str]:
    levels = sum(map(any, zip(*(column.heads for column in block), strict=True)))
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
    left = sum(map(_width, zip(names, *side, strict=True))) - _GAP
    blocks, tabulars = _blocks(_columns(table, digits, errors), _LINE - left), []
    for block in blocks:
        kinds = ["l"] * len(names) + ["r"] * len(block)
        width = left + _block_width(block)
        is_tight = width + (1.2 - _GAP) * len(kinds) > _LINE  # with LaTeX's own gaps
        gap = rf"@{{\hspace{{{_GAP}em}}}}" if is_tight else ""
        lines = [rf"\begin{{tabular}}{{@{{}}{gap.join(kinds)}@{{}}}}", r"\toprule"]
        lines += [*_head(block, names), r"\midrule", *_body(block, titles, side, len(kinds))]
        lines.append(r"\bottomrule")
        if block is blocks[-1]:
            shape = f"@{{}}p{{{0.9 * min(width, _LINE):.1f}em}}@{{}}"
            footer = rf"\footnotesize\raggedright {escaped(note)}"
            lines.append(rf"\multicolumn{{{len(kinds)}}}{{{shape}}}{{{footer}}}")
        tabulars.append("\n".join([*lines, r"\end{tabular}"]))
    return "\n\\par\\bigskip\\noindent\n".join(tabulars)
