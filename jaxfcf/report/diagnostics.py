"""Checks of a fit, each with what to do about it."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfcf.arrays import Fit, Verdict
from jaxfcf.arrays.robustness import Robustness
from jaxfcf.checks import diagnostics
from jaxfcf.panel import quoted
from jaxfcf.report.calls import array_level
from jaxfcf.report.render.markup import number, wrapped

SIGNIFICANCE = 0.05
MOST_INFLUENTIAL = 3


class _Check(NamedTuple):
    test: Any
    if_rejected: str
    otherwise: str


_CHECKS = {
    "cross-section dependence": _Check(
        diagnostics.cross_section_dependence,
        "The units share shocks that the factors miss. Add factors or auxiliary series, and keep "
        "the EWC or bootstrap variance: HC and HAC would be too narrow.",
        "No sign of a shared shock that the factors miss.",
    ),
    "serial correlation": _Check(
        diagnostics.serial_correlation,
        "The errors are correlated over time. Do not use the HC variance, and consider lags of "
        "the outcome as controls.",
        "No sign that the errors are correlated over time.",
    ),
    "equal across units": _Check(
        diagnostics.equal_across_units,
        "The effect differs across units. Report it by unit too, or weight the average.",
        "No sign that the effect differs across units. Do not read much into their ranking.",
    ),
    "equal across dates": _Check(
        diagnostics.equal_across_dates,
        "The effect moves with the factors. Report it by date too.",
        "No sign that the effect moves with the factors. It may still move with something else.",
    ),
}
_ALL_WELL = ("cross-section dependence", "serial correlation")


def diagnose(fit: Fit, units: pd.Index, found: Robustness | None) -> pd.DataFrame:
    """The residuals of a wrong model can look fine, so only a fit without doubt is told so."""
    sound = found is not None and not any(row.moves for row in found.rows)
    if found is not None and found.paper is not None:
        sound &= found.paper.verdict is Verdict.AGREES
    with array_level():
        rows = [_test_row(name, test, fit, sound) for name, test in _CHECKS.items()]
        changes = np.asarray(diagnostics.influence(fit))
    for row in np.argsort(-np.abs(changes))[:MOST_INFLUENTIAL]:
        if not np.isnan(changes[row]):
            advice = (
                f"Without {quoted(units[row])} the average changes by {number(changes[row])}. If "
                "that matters, check its data, or report a trimmed average too."
            )
            rows.append((f"influence of {units[row]}", changes[row], math.nan, advice))
    if found is not None:
        rows += _of_robustness(found)
    return pd.DataFrame(rows, columns=["check", "statistic", "p_value", "advice"])


def _of_robustness(found: Robustness) -> Iterator[tuple[str, float, float, str]]:
    """The test by date and the paper's check, for the first treatment."""
    statistic, pvalue, size = found.movements[0]
    if not math.isnan(pvalue):
        advice = "No sign that the effect moves over the dates with something that the fit lacks."
        if pvalue < SIGNIFICANCE:
            advice = (
                f"The effect moves by about {number(size)} at a typical date in a way that the "
                "effects by date do not show. Name a modifier, or add auxiliary series."
            )
        yield "missed movement by date", statistic, pvalue, advice
    if (paper := found.paper) is not None:
        difference, se, pvalue = (float(each[0]) for each in paper.move)
        ratio = -difference / se if se else math.nan
        yield "augmented fit", ratio, pvalue, paper.message.for_tables()


def diagnostics_text(frame: pd.DataFrame) -> str:
    lines = ["Diagnostics"]
    for row in frame.to_dict("records"):
        name = f"At horizon {row['horizon']}, {row['check']}" if "horizon" in row else row["check"]
        if not math.isnan(row["p_value"]):
            name += f" (statistic {row['statistic']:.2f}, p = {row['p_value']:.3f})"
        lines.append(wrapped("- ", f"{name[0].upper()}{name[1:]}: {row['advice']}"))
    return "\n".join(lines)


def _test_row(name: str, check: _Check, fit: Fit, sound: bool) -> tuple[str, float, float, str]:
    statistic, pvalue = map(float, check.test(fit))
    advice = check.if_rejected if pvalue < SIGNIFICANCE else check.otherwise
    if pvalue >= SIGNIFICANCE and name in _ALL_WELL:
        advice += " Nothing to do." if sound else " That does not show that the estimate is right."
    return (
        name,
        statistic,
        pvalue,
        "It does not apply to this fit." if math.isnan(pvalue) else advice,
    )
