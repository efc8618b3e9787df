"""A figure of a study's power."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfcf.report.render import panels
from jaxfcf.report.render.canvas import GREY, HEIGHT

_TITLES = {"rejection": "Rejection rate", "adjusted_power": "Size-adjusted power"}


def plot_power(
    figures: pd.DataFrame,
    level: float,
    ax: Axes | None,
    x: str,
    y: str,
    series: Sequence[str],
    by: Sequence[str],
) -> Figure:
    """The column y along x, with two Monte Carlo errors to either side."""
    styles = panels.styles_of(figures, series)
    drawn = panels.panels_for(figures, by, ax, 2.7 if by else HEIGHT)
    for axes, part in drawn:
        for name, rows in part.groupby(panels.names_of(part, series), sort=False):
            rows = rows.sort_values(x)
            errors = 2 * rows[f"{y}_mcse"]
            axes.errorbar(rows[x], rows[y], errors, markersize=4, elinewidth=0.8, **styles[name])
        axes.axhline(1 - level, color=GREY, linestyle="--", linewidth=1, zorder=0)
        axes.set_ylim(-0.02, 1.02)
    names = ("True effect" if x == "truth" else x, f"{_TITLES[y]} at {100 * (1 - level):.3g}%")
    return panels.finish([axes for axes, _ in drawn], *names, ax is None)
