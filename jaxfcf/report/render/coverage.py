"""A figure of a study's coverage."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfcf.errors import InputError
from jaxfcf.report.render import canvas, panels
from jaxfcf.report.render.canvas import GREY, MOST_NAMED, ROW_HEIGHT

_TALLEST = 14  # inches of one panel


def plot_coverage(
    summary: pd.DataFrame,
    level: float,
    ax: Axes | None = None,
    rows: Sequence[str] = ("design",),
    series: Sequence[str] = ("variance_method",),
    by: Sequence[str] = (),
) -> Figure:
    """Coverage, with two Monte Carlo errors to either side. The sequences name columns."""
    summary = summary.dropna(subset="coverage").reset_index(drop=True)
    if summary.empty:
        raise InputError("The study has no interval to plot. Give simulate() some variances.")
    heights, labels = pd.factorize(panels.names_of(summary, rows))
    styles, count = panels.styles_of(summary, series), len(labels)
    height = 1.1 + (ROW_HEIGHT + 0.05 * len(styles)) * count
    drawn = panels.panels_for(summary, by, ax, min(max(height, 2.0), _TALLEST))
    for axes, part in drawn:
        for name, own in part.groupby(panels.names_of(part, series), sort=False):
            offset = 0.8 * ((list(styles).index(name) + 0.5) / len(styles) - 0.5)
            look: dict[str, Any] = styles[name] | {"linestyle": ""}
            axes.errorbar(
                own["coverage"],
                heights[own.index] + offset,
                xerr=2 * own["coverage_mcse"],
                markersize=4 if height <= _TALLEST else 2.5,
                elinewidth=0.8,
                **look,
            )
        axes.axvline(level, color=GREY, linestyle="--", linewidth=1, zorder=0)
        axes.set_ylim(count - 0.5, -0.5)
        step = math.ceil(count / (1.5 * MOST_NAMED))  # a long vector has every few entries named
        canvas.name_rows(axes, range(0, count, step), labels[::step], 50)
        for row in range(1, count, 2):
            axes.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=-1)
    x = f"Coverage of {100 * level:g}% intervals"
    return panels.finish([axes for axes, _ in drawn], x, "", ax is None)
