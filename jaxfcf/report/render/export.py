"""A result as a folder of tables and figures."""

import io
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from jaxfcf.panel import Panel
from jaxfcf.report.render.answers import Answers
from jaxfcf.report.render.files import csv_bytes, require_writable, write_files
from jaxfcf.report.render.plots import KINDS
from jaxfcf.report.render.record import json_text, result_record
from jaxfcf.report.render.side_by_side import side_by_side
from jaxfcf.report.render.summary import further_tables, options_by, summary_text
from jaxfcf.report.render.treatments import MOST_PANELS, OWN_KINDS, plot_any

RECORD = "result.json"
_FIGURE_FORMATS = ("png", "pdf")
_OPTIONAL_TABLES = ("curve", "effect_curve", "first_stage", "by_group", "contrasts", "placebo")
_OPTIONAL = {f"{name}.csv" for name in _OPTIONAL_TABLES} | {
    f"{kind}.{ending}" for kind in (*KINDS, *OWN_KINDS) for ending in _FIGURE_FORMATS
}


def save_result(
    result: Answers, panel: Panel, folder: Path, options: Mapping[str, Any]
) -> list[Path]:
    require_writable(folder)
    contents = dict(_tables(result, panel, options)) | dict(_figures(result, panel, options))
    record = result_record(result, options) | {"files": [*contents, RECORD]}
    contents[RECORD] = f"{json_text(record)}\n".encode()
    outdated = _OPTIONAL.intersection(_saved_before(folder)).difference(contents)
    return write_files(folder, contents, outdated)


def _tables(
    result: Answers, panel: Panel, options: Mapping[str, Any]
) -> Iterator[tuple[str, bytes]]:
    overall = options_by(None, options)
    frames = {
        "overall": result.ame(**_of_horizons(result, options)),
        "by_unit": result.ame("unit", **options_by("unit", options)),
        "by_time": result.ame("time", **options_by("time", options)),
        **_curves(result, panel, options),
        "left_out": result.left_out,
        **further_tables(result, options),
    }
    if panel.instruments is not None:
        frames["first_stage"] = result.first_stage(labels=options.get("labels", "panel"))
    for name, frame in frames.items():
        yield f"{name}.csv", csv_bytes(frame)
    yield "summary.txt", f"{summary_text(result, options)}\n".encode()
    for ending, format in (("md", "markdown"), ("tex", "latex")):
        table = side_by_side({"(1)": result}, format, overall)
        yield f"table.{ending}", f"{table}\n".encode()


def _figures(
    result: Answers, panel: Panel, options: Mapping[str, Any]
) -> Iterator[tuple[str, bytes]]:
    for kind, settings in _kinds(result, panel, options).items():
        # A figure made without pyplot needs no display, and is not kept after use.
        figure = plot_any(result, panel, kind, None, settings, new_figure=Figure)
        for ending in _FIGURE_FORMATS:
            image = io.BytesIO()
            figure.savefig(image, format=ending, dpi=200)
            yield f"{kind}.{ending}", image.getvalue()


def _kinds(result: Answers, panel: Panel, options: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The plots that apply, with their options."""
    kinds = {"time": options_by("time", options), "curve": _of_curve(options)}
    if result.units_used > 1:
        kinds["unit"] = options_by("unit", options)
    if len(result.fits) > 1:
        kinds["horizon"] = _of_horizons(result, options)
    if options.get("by") is not None:
        kinds["group"] = options_by("group", options) | {"by": options["by"]}
    if len(panel.modifiers) == 1:
        kinds["modifier"] = _of_bands(options)
    doses = _doses(panel, options)[:MOST_PANELS]
    kinds = {kind: own | {"treatment": doses} for kind, own in kinds.items() if doses}
    asked = (panel.treatments[k] for k in panel.treatment_positions(options.get("treatment")))
    if events := [each.role for each in asked if each.category is not None]:
        kinds["event"] = _of_bands(options) | {"treatment": events[0]}
    if result.specification["Factors"] != "none":
        kinds["factors"] = {}
        if result.fit.factors.eigenvalues is not None:
            kinds["scree"] = {}
    return kinds


def _curves(result: Answers, panel: Panel, options: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    curves = {}
    if doses := _doses(panel, options):
        curves["curve"] = result.curve(**_of_curve(options) | {"treatment": doses})
    if len(panel.modifiers) == 1:
        curves["effect_curve"] = result.effect_curve(**_of_bands(options))
    return curves


def _doses(panel: Panel, options: Mapping[str, Any]) -> list[str]:
    """The treatments asked about that are numbers."""
    asked = (panel.treatments[k] for k in panel.treatment_positions(options.get("treatment")))
    return [each.name for each in asked if each.category is None]


def _of_bands(options: Mapping[str, Any]) -> dict[str, Any]:
    return options_by(None, options) | {"band": options.get("band", False)}


def _of_curve(options: Mapping[str, Any]) -> dict[str, Any]:
    return _of_bands(options) | {"local": options.get("local", False)}


def _of_horizons(result: Answers, options: Mapping[str, Any]) -> dict[str, Any]:
    return options_by(None, options) | {"band": options.get("band", False) and len(result.fits) > 1}


def _saved_before(folder: Path) -> list[str]:
    try:
        return [str(name) for name in json.loads((folder / RECORD).read_bytes())["files"]]
    except (OSError, ValueError, KeyError, TypeError):
        return []
