"""An estimate under each neighbouring specification, a row each."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxfcf.report.render import canvas
from jaxfcf.report.render.canvas import COLOURS, GREY, INK


def draw_neighbours(ax: Axes, rows: pd.DataFrame, own: pd.Series, label: str) -> Axes:
    """`rows` are those of `Result.robustness`, and `own` the fit's row of `ame`, drawn as a band.

    A bar is two standard errors of the difference, so it reaches the line if chance explains that.
    """
    places, reach = np.arange(len(rows), 0, -1), 2 * rows["std_error"]
    colours = [COLOURS[1] if moves else INK for moves in rows["moves"]]
    ax.axvspan(own["conf_low"], own["conf_high"], color=GREY, alpha=0.15, linewidth=0)
    ax.axvline(own["estimate"], color=GREY, linewidth=0.7)
    ax.hlines(places, rows["estimate"] - reach, rows["estimate"] + reach, colours, lw=1.4)
    ax.scatter(rows["estimate"], places, 18, colours, zorder=3)
    ax.set_ylim(0.4, len(rows) + 0.6)
    canvas.name_rows(ax, places.tolist(), rows["neighbour"].tolist(), 36)
    canvas.name_axes(ax, label, "")
    return ax
