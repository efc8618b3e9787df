"""What the plots of a study share: a panel for each value of a column, and one legend for all."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfcf.errors import InputError
from jaxfcf.report.render import canvas
from jaxfcf.report.render.canvas import COLOURS, WIDTH, literal

_SPEAK_FOR_THEMSELVES = ("design", "target", "estimator", "variance_method")
_MARKERS, _DASHES = "osD^v<>PX*", ("-", "--", ":", "-.")
_MOST_ACROSS, _MOST_PANELS = 3, 24
_LETTER, _HANDLE, _LINE = 0.075, 0.65, 0.2  # inches in a legend


def names_of(rows: pd.DataFrame, columns: Sequence[str]) -> pd.Series:
    """Each row in words, such as "paper, rho = 0.5"."""

    def word(column: str, value: Any) -> str:
        text = f"{value:g}" if isinstance(value, float) else str(value)
        return text if column in _SPEAK_FOR_THEMSELVES else f"{column} = {text}"

    names = [
        ", ".join(word(name, row[name]) for name in columns if pd.notna(row[name]))
        for row in rows.to_dict("records")
    ]
    return pd.Series(names, rows.index)


def styles_of(rows: pd.DataFrame, columns: Sequence[str]) -> dict[str, dict[str, Any]]:
    """A look for each series, by its name: colour tells the first column, and shape the others."""
    names = names_of(rows, columns)
    colours = pd.factorize(names_of(rows, columns[:1]))[0]
    others = pd.factorize(names_of(rows, columns[1:]))[0]
    shapes = others + (others.max() + 1) * (colours // len(COLOURS))
    return {
        name: {
            "color": COLOURS[colour % len(COLOURS)],
            "marker": _MARKERS[(shape if len(columns) > 1 else colour) % len(_MARKERS)],
            "linestyle": _DASHES[shape % len(_DASHES)],
            "label": f" {literal(name, 70)}",  # a legend hides a label that starts with "_"
        }
        for name, colour, shape in zip(names, colours, shapes, strict=True)
    }


def panels_for(
    rows: pd.DataFrame, by: Sequence[str], ax: Axes | None, height: float
) -> list[tuple[Axes, pd.DataFrame]]:
    """Axes of this height, each with its rows."""
    parts = list(rows.groupby(names_of(rows, by), sort=False))
    if len(parts) > (_MOST_PANELS if ax is None else 1):
        remedy = "Choose another column for by." if ax is None else "Leave out ax, or by."
        raise InputError(f"There is no room for {len(parts)} panels. {remedy}")
    if len(parts) == 1:
        return [(canvas.axes_for(ax, height), rows)]
    down = math.ceil(len(parts) / _MOST_ACROSS)
    across = math.ceil(len(parts) / down)
    figure = canvas.pyplot_figure(figsize=(WIDTH, height * down), layout="constrained")
    grid = figure.subplots(down, across, sharex=True, sharey=True, squeeze=False).ravel()
    for place in range(len(parts), len(grid)):
        grid[place].remove()
        grid[place - across].tick_params(labelbottom=True)
    for axes, (title, _) in zip(grid, parts, strict=False):
        axes.set_title(literal(title, 90 // across).replace(", ", "\n"), fontsize="medium")
    return [(canvas.axes_for(axes), part) for axes, (_, part) in zip(grid, parts, strict=False)]


def finish(axes: Sequence[Axes], x: str, y: str, is_ours: bool) -> Figure:
    """Name the axes, and put the legend where saving cannot cut it off."""
    figure = canvas.figure_of(axes[0])
    if len(axes) == 1:
        canvas.name_axes(axes[0], x, y)
    else:
        figure.supxlabel(literal(x), fontsize="medium")
        figure.supylabel(literal(y), fontsize="medium")
    drawn = (zip(*reversed(each.get_legend_handles_labels()), strict=True) for each in axes)
    series = {label: handle for pairs in drawn for label, handle in pairs}
    if len(series) < 2:
        return figure
    look: dict[str, Any] = {"handles": list(series.values()), "fontsize": "small", "frameon": False}
    if not is_ours:  # only the inside of a user's axes is sure to be saved
        axes[0].legend(**look)
        return figure
    most = max(int(WIDTH / (_LETTER * max(map(len, series)) + _HANDLE)), 1)
    lines = math.ceil(len(series) / most)
    figure.set_figheight(figure.get_figheight() + _LINE * lines)
    figure.legend(loc="outside upper center", ncols=-(-len(series) // lines), **look)
    return figure
