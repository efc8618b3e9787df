"""Checks of a fit, each with what to do about it."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfcf.arrays import Check, Fit, Verdict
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
        "No sign that the effect moves with the factors. The overall average sums it up.",
    ),
}
_ALL_WELL = ("cross-section dependence", "serial correlation")


def diagnose(fit: Fit, units: pd.Index, check: Check | None) -> pd.DataFrame:
    """The residuals of a wrong model can look fine, so only a fit without doubt is told so."""
    sound = fit.model.augmented or (check is not None and check.verdict is Verdict.AGREES)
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
    if check is not None:
        rows.append(("augmented fit", check.statistic, check.pvalue, check.message.for_tables()))
    return pd.DataFrame(rows, columns=["check", "statistic", "p_value", "advice"])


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
