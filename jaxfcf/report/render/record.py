"""A result as one JSON object."""

import json
import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxfcf import __version__
from jaxfcf.panel import date_label
from jaxfcf.report.render.answers import Answers
from jaxfcf.report.render.specification import variance_name
from jaxfcf.report.render.summary import describe_average, further_tables, options_by

FORMAT_VERSION = 1


def result_record(result: Answers, options: Mapping[str, Any]) -> dict[str, Any]:
    """`overall`, `rank` and `units_used` are those of the first horizon, and treatment."""
    overall = records(result.ame(**options_by(None, options)))
    return {
        "format_version": FORMAT_VERSION,
        "jaxfcf_version": __version__,
        "specification": result.specification,
        "variance": variance_name(options.get("variance", result.variance)),
        "level": options.get("level", result.level),
        "averaging": describe_average(options),
        "rank": result.rank,
        "units_used": result.units_used,
        "overall": next((r for r in overall if r.get("horizon") == result.horizon), overall[0]),
        **({"by_treatment": overall} if result._panel.names_treatments else {}),
        **({"by_horizon": overall} if "horizon" in overall[0] else {}),
        "by_unit": records(result.ame("unit", **options_by("unit", options))),
        "by_time": records(result.ame("time", **options_by("time", options))),
        **{name: records(frame) for name, frame in further_tables(result, options).items()},
        "left_out": records(result.left_out),
        "warnings": result.warnings,
        "notes": result.notes,
    }


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    return [{name: _plain(v) for name, v in row.items()} for row in frame.to_dict("records")]


def json_text(record: Mapping[str, Any]) -> str:
    return json.dumps(record, indent=2, allow_nan=False)


def _plain(value: object) -> object:
    """JSON has no NaN, no infinity and no dates."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int | str) else date_label(value)
