"""A table with a column for each fit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import pandas as pd

from jaxfcf.core import AbstractVariance
from jaxfcf.core.validation import require_choice, require_count, require_flag
from jaxfcf.errors import InputError
from jaxfcf.panel import date_label, quoted
from jaxfcf.report.asking import each_warning_once
from jaxfcf.report.render.answers import Answers
from jaxfcf.report.render.latex import latex_table
from jaxfcf.report.render.markup import Row, Text, markdown_table, number, text_table
from jaxfcf.report.render.specification import ESTIMATOR_TITLES, variance_name
from jaxfcf.report.render.summary import describe_average

_FORMATS = {"text": text_table, "markdown": markdown_table, "latex": latex_table}
_WITH_DETAIL = ("Controls", "Factors", "Augmented", "Dates")
_EFFECTS, _CONTRASTS, _CONTROLS, _BASELINES, _ABSORBED, _MODEL = range(6)  # the sections
_Column = dict[tuple[int, str, str], str]  # (section, group of rows, row's title) -> cell


class Rows(NamedTuple):
    """Which rows the table has, and how they are shown. `compare` documents them."""

    by: Any = None
    controls: bool | str | Sequence[str] = False
    baselines: bool = False
    variances: Mapping[str, AbstractVariance] | None = None
    digits: int = 3


def side_by_side(
    titled: Mapping[str, Answers], format: str, options: Mapping[str, Any], rows: Rows = Rows()
) -> Text:
    require_choice("format", format, _FORMATS)
    require_count("digits", rows.digits)
    require_flag("baselines", rows.baselines)
    if rows.variances and "variance" in options:
        raise InputError("compare takes variance or variances. Give one of them.")
    results = list(titled.values())
    absorbed = _merged([_absorbed(result) for result in results])
    shown = _shown_treatments(results, options.get("treatment"))
    if options.get("contrast") and rows.by is None and max(map(len, shown)) < 2:
        raise InputError("A contrast compares groups or treatments. Give by with it.")
    named = any(result._panel.names_treatments for result in results)
    with each_warning_once():
        columns = [
            _Fit(result, treatments, named, rows, options).column(absorbed)
            for result, treatments in zip(results, shown, strict=True)
        ]
    _require_controls(columns, rows.controls)
    sections: dict[int, list[Row]] = {}
    for key in _merged([list(column) for column in columns]):
        sections.setdefault(key[0], []).append([key[2], *(c.get(key, "") for c in columns)])
    note = "; ".join(["Standard errors in parentheses", *describe_average(options)]) + "."
    if named or rows.by is not None:
        note = f"Average marginal effects. {note}"
    changed = options.keys() - {"level", "labels", "treatment"}
    if rows.baselines and (rows.variances or rows.by is not None or changed):
        note += " The other estimators average all cells, with default standard errors."
    body = [sections[place] for place in sorted(sections)]
    return Text(_FORMATS[format](["", *map(str, titled)], body, note))


def _shown_treatments(results: list[Answers], asked: Any) -> list[list[str]]:
    """Each fit's treatments among those asked for. A name must be that of some fit's."""
    if asked is None:
        return [list(result.treatments) for result in results]
    shown: list[dict[str, None]] = [{} for _ in results]
    for name in asked if isinstance(asked, list | tuple) and asked else [asked]:
        refusals = []
        for result, own in zip(results, shown, strict=True):
            try:
                positions = result._panel.treatment_positions(name)
                own |= {result._panel.treatments[k].name: None for k in positions}
            except InputError as refusal:
                refusals.append(refusal)
        if len(refusals) == len(results):
            raise refusals[0]
    return [list(own) for own in shown]


def _absorbed(result: Answers) -> list[str]:
    return [key.name for key in result._panel.absorbed]


def _names(controls: Any) -> list[str]:
    if isinstance(controls, bool):
        return []
    return [str(name) for name in (controls if isinstance(controls, list | tuple) else [controls])]


def _is_named(control: str, name: str) -> bool:
    return control == name or control.startswith(f"{name}[")


def _require_controls(columns: list[_Column], controls: Any) -> None:
    titles = [key[1] for column in columns for key in column if key[0] == _CONTROLS]
    for name in _names(controls):
        if not any(title.startswith(name) for title in titles):
            raise InputError(f"No fit has the control {quoted(name)}. controls=True shows all.")
    if controls is True and not titles:
        raise InputError("No fit has controls, so there are no coefficients to show.")


class _Fit(NamedTuple):
    """One column. `named` says that the rows of effects carry their treatment's name."""

    result: Answers
    treatments: list[str]
    named: bool
    rows: Rows
    options: Mapping[str, Any]

    def column(self, absorbed: list[str]) -> _Column:
        result, rows = self.result, self.rows
        options = {name: each for name, each in self.options.items() if name != "treatment"}
        contrast = options.pop("contrast", None)
        column: dict[Any, Any] = {}
        if self.treatments:
            asked = options | {"treatment": self.treatments}
            column |= self._estimates(_EFFECTS, result.ame, asked)
            if contrast and (rows.by is not None or len(self.treatments) > 1):
                column |= self._estimates(_CONTRASTS, result.ame, asked | {"contrast": contrast})
        if rows.controls is not False and result._panel.control_names:
            column |= self._estimates(_CONTROLS, self._coefficients, options | {"band": False})
        if rows.baselines and self.treatments:
            column |= self._baselines()
        for name in absorbed:
            title = f"Unit {name}" if name.startswith("trend(") else f"Effects of {name}"
            column[_ABSORBED, "", title] = "yes" if name in _absorbed(result) else "no"
        return column | self._model()

    def _coefficients(self, by: Any, **options: Any) -> pd.DataFrame:
        frame, names = self.result.coefficients(by, **options), _names(self.rows.controls)
        wanted = [not names or any(_is_named(c, n) for n in names) for c in frame.iloc[:, 0]]
        return frame[wanted].rename(columns={frame.columns[0]: ""})

    def _estimates(
        self, section: int, ask: Callable[..., pd.DataFrame], options: dict[str, Any]
    ) -> _Column:
        level = f"{100 * options.get('level', self.result.level):g}%"
        variances = self.rows.variances or {"": options.get("variance", self.result.variance)}
        frames = [ask(self.rows.by, **options | {"variance": each}) for each in variances.values()]
        column: _Column = {}
        for rows in zip(*(frame.to_dict("records") for frame in frames), strict=True):
            title = self._title(rows[0], section)
            for name, row in zip(variances, rows, strict=True):
                cells = _cells(row, title, name, level, self.rows.digits)
                column |= {(section, title, label): cell for label, cell in cells}
        return column

    def _title(self, row: Mapping[Any, Any], section: int) -> str:
        labels = dict(list(row.items())[: list(row).index("estimate")])
        horizon, parts = labels.pop("horizon", None), []
        if section == _CONTROLS:
            parts.append(labels.pop(""))
        elif self.result._panel.names_treatments:
            parts += [labels.pop("treatment")] if "treatment" in labels else []
        elif self.named:
            parts.append(self.treatments[0])
        if section == _CONTRASTS:
            name = labels.pop("contrast")
            name = f"all {name}" if "statistic" in row else name
            by = ", ".join(_names(self.rows.by or False))
            parts.append(name if by in name else f"{by}: {name}")
        parts += [f"{name} = {date_label(label)}" for name, label in labels.items()]
        if not parts:
            return "Average marginal effect" if horizon is None else f"Effect at horizon {horizon}"
        return ", ".join(parts) + (f", horizon {horizon}" if horizon is not None else "")

    def _baselines(self) -> _Column:
        column: _Column = {}
        for row in self.result.baselines(treatment=self.treatments).to_dict("records"):
            title = ESTIMATOR_TITLES[row["estimator"]]
            if self.named:
                title += f", {row.get('treatment', self.treatments[0])}"
            if "horizon" in row:
                title += f", horizon {row['horizon']}"
            estimate, error = (number(row[n], self.rows.digits) for n in ("estimate", "std_error"))
            column[_BASELINES, "", title] = f"{estimate} ({error or 'n/a'})" if estimate else "n/a"
        return column

    def _model(self) -> _Column:
        # What follows a colon is detail, which would make the table too wide for a page.
        facts = {
            topic: text.split(":")[0] if topic in _WITH_DETAIL else text
            for topic, text in self.result.specification.items()
            if topic != "Absorbed" and not (topic == "Treatment" and self.named)
        }
        if not self.rows.variances:
            facts["Variance"] = variance_name(self.options.get("variance", self.result.variance))
        return {(_MODEL, "", topic): text for topic, text in facts.items()}


def _cells(
    row: Mapping[Any, Any], title: str, variance: str, level: str, digits: int
) -> Iterator[tuple[str, str]]:
    """The labels and cells of one estimate, or of one test."""
    if "statistic" in row:
        p_value = "n/a" if pd.isna(row["p_value"]) else f"{row['p_value']:.{digits}f}"
        yield f"{title}, {f'{variance} p-value'.strip()}", p_value
        return
    yield title, number(row["estimate"], digits) or "n/a"
    error = f"{variance} standard error" if variance else "Standard error"
    yield error, f"({number(row['std_error'], digits) or 'n/a'})"
    for kind, words in (("conf", "interval"), ("band", "uniform band")):
        if f"{kind}_low" in row:
            ends = row[f"{kind}_low"], row[f"{kind}_high"]
            yield f"{variance} {level} {words}".strip(), _interval(ends, digits)


def _interval(ends: tuple[float, float], digits: int) -> str:
    if pd.isna(ends[0]) and pd.isna(ends[1]):
        return ""
    if not (larger := number(max(map(abs, ends)), digits)) or "e" in larger:
        return f"[{number(ends[0], digits)}, {number(ends[1], digits)}]"
    return f"[{ends[0]:.{digits}f}, {ends[1]:.{digits}f}]"  # an end near zero is not a small scale


def _merged(orders: list[list[Any]]) -> list[Any]:
    """Every key once, each before the one that follows it where it first appears."""
    merged: list[Any] = []
    for order in orders:
        place = len(merged)
        for key in reversed(order):
            if key in merged:
                place = merged.index(key)
            else:
                merged.insert(place, key)
    return merged
