"""A result as a page of text."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxfcf.errors import InputError
from jaxfcf.notices import collected
from jaxfcf.report.render.answers import Answers
from jaxfcf.report.render.markup import Text, frame_text, number, paragraphs, printable, wrapped
from jaxfcf.report.render.specification import variance_name

_OF_OTHER_TABLES = ("by", "contrast", "local")
_INAPPLICABLE = {
    None: ("band", "pooled"),
    "unit": ("band", "pooled", "trim", "unit_weights", "cluster"),
    "time": ("trim",),
    "group": ("band", "pooled", "trim"),
}
_TITLES = {
    "by_group": "By group",
    "contrasts": "Contrasts",
    "placebo": "Placebo test that the effect is zero at all negative horizons",
}
_SCOPES = {"units": "these units", "sample": "these units at these dates"}


def summary_text(result: Answers, options: Mapping[str, Any]) -> Text:
    sections = (
        results_text(result, options),
        paragraphs("Warnings", result.warnings),
        paragraphs("Notes", result.notes),
    )
    return Text("\n\n".join(filter(None, sections)))


def results_text(result: Answers, options: Mapping[str, Any]) -> str:
    """The summary without its warnings and notes."""
    overall = result.ame(**options_by(None, options))
    variance = variance_name(options.get("variance", result.variance))
    level = f"{100 * options.get('level', result.level):g}% interval"
    method = "; ".join([variance, level, *describe_average(options)])
    sections = [
        "\n".join(wrapped(f"{topic:14}", text) for topic, text in result.specification.items()),
        f"{wrapped('', f'Average marginal effect ({method})')}\n{frame_text(overall)}",
    ]
    for name, frame in further_tables(result, options).items():
        sections.append(f"{_TITLES[name]}\n{frame_text(frame.dropna(axis=1, how='all'))}")
    if len(result.fits) == len(result.treatments) == 1:
        # Their intervals are not shown, so doubts about those would only confuse.
        with collected():
            sections += _differences(result, options, level)
    return "\n\n".join(sections)


def further_tables(result: Answers, options: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    """The effects in groups, their contrasts and the placebo test, as far as they apply."""
    tables, by, own = {}, options.get("by"), options_by("group", options)
    if by is not None:
        tables["by_group"] = result.ame(by, **own)
    if contrast := options.get("contrast"):
        tables["contrasts"] = result.ame(by, contrast=contrast, **own)
    if result.has_placebo:
        tables["placebo"] = result.placebo(**options_by(None, options) | {"cumulative": False})
    return tables


def options_by(by: str | None, options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a whole report's options that apply overall, or by "unit", "time" or "group"."""
    left_out = (*_OF_OTHER_TABLES, *_INAPPLICABLE[by])
    return {name: value for name, value in options.items() if name not in left_out}


def describe_average(options: Mapping[str, Any]) -> list[str]:
    """Phrases for the options that change what an average, or its interval, is about."""
    phrases = []
    if scope := _SCOPES.get(options.get("scope", "population")):
        phrases.append(f"inference for {scope}")
    if (weights := options.get("unit_weights")) is not None:
        phrases.append(f"units weighted by {weights}" if isinstance(weights, str) else "weighted")
    if trim := options.get("trim"):
        phrases.append(f"{100 * trim:g}% of units trimmed from each end")
    if (where := options.get("where")) is not None:
        phrases.append(f"where {where}" if isinstance(where, str) else "chosen cells")
    if cluster := options.get("cluster"):
        columns = [cluster] if isinstance(cluster, str) else cluster
        keys = (each if isinstance(each, str) else " by ".join(each) for each in columns)
        phrases.append(f"clustered by {', '.join(keys)}")
    if cumulative := options.get("cumulative"):
        phrases.append("on the outcome's level" if cumulative == "level" else "cumulative")
    return phrases


def _differences(result: Answers, options: Mapping[str, Any], level: str) -> list[str]:
    """How the effect differs between units, net of noise where that can be told, and by date."""
    sections, effects, own = [], {}, options_by("unit", options)
    clustered = own | {name: options[name] for name in ("cluster",) if name in options}
    try:
        spread = result.spread(**clustered)
    except InputError:  # common slopes, or too few units
        if result.units_used > 1:
            effects["by unit"] = result.ame("unit", **own)
    else:
        title = f"Standard deviation of the units' true effects, net of noise ({level})"
        sections.append(f"{title}\n{frame_text(spread)}")
        effects["by unit, shrunk"] = result.ame("unit", shrink=True, **clustered)
    effects["by date"] = result.ame("time", **options_by("time", options))
    ranges = [_range(title, each) for title, each in effects.items() if _differ(each["estimate"])]
    return [*sections, frame_text(pd.DataFrame(ranges))] if ranges else sections


def _differ(values: pd.Series) -> bool:
    """Where the model has one effect for all, rounding alone would name a lowest and a highest."""
    return bool(values.max() - values.min() > 1e-9 * values.abs().max())


def _range(title: str, effects: pd.DataFrame) -> dict[str, Any]:
    values = effects.set_index(effects.columns[effects.columns.get_loc("estimate") - 1])["estimate"]
    return {
        "effects": title,
        "lowest": f"{number(values.min())} ({printable(values.idxmin())})",
        "quartile_1": values.quantile(0.25),
        "median": values.median(),
        "quartile_3": values.quantile(0.75),
        "highest": f"{number(values.max())} ({printable(values.idxmax())})",
    }
