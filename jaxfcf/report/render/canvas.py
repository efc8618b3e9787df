"""What all plots share: their look, their marks, and labels that stay text."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxfcf.errors import InputError
from jaxfcf.report.render.markup import printable

# Okabe and Ito's colours, which readers with any common colour blindness tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
INK, GREY = COLOURS[0], "0.55"
WIDTH, HEIGHT = 6.5, 3.7  # inches: the text block of a paper
MOST_NAMED = 60  # more names than this cannot be read on a page
ROW_HEIGHT = 0.14

NewFigure = Callable[..., Figure]


def pyplot_figure(**settings: Any) -> Figure:
    """A figure that a notebook, or `pyplot.show`, displays."""
    from matplotlib import pyplot  # importing it picks a backend, which files do not need

    return pyplot.figure(**settings)


def axes_for(
    ax: Axes | None, height: float = HEIGHT, new_figure: NewFigure = pyplot_figure
) -> Axes:
    if ax is None:
        ax = new_figure(figsize=(WIDTH, height), layout="constrained").add_subplot()
    elif not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def figure_of(ax: Axes) -> Figure:
    return ax.figure.figure


def literal(label: object, most: int = 120) -> str:
    """Text that matplotlib does not read as mathematics, with its middle cut if it is long."""
    text = printable(label)
    if len(text) > most:
        text = f"{text[: most - most // 3 - 1]}…{text[-(most // 3) :]}"
    return text.replace("$", r"\$")


def name_rows(ax: Axes, places: Sequence[int], names: Sequence[object], most: int) -> None:
    """Long names are cut, unless that would make two of them alike."""
    cut = [literal(name, most) for name in names]
    labels = [
        short if cut.count(short) == 1 else textwrap.fill(literal(name, 2 * most), most)
        for name, short in zip(names, cut, strict=True)
    ]
    ax.set_yticks(places, labels, fontsize="small", linespacing=0.8)
    ax.tick_params(axis="y", length=0)


def name_axes(ax: Axes, x: str, y: str) -> None:
    ax.set_xlabel(textwrap.fill(literal(x, 150), 75, break_long_words=False))
    ax.set_ylabel(textwrap.fill(literal(y), 42, break_long_words=False))


def legend_above(ax: Axes, columns: int = 4) -> None:
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        frameon=False,
        fontsize="small",
        borderaxespad=0.2,
        columnspacing=1.4,
    )


def along_dates(ax: Axes, dates: pd.Index) -> np.ndarray:
    """The positions of dates on the horizontal axis."""
    if isinstance(dates, pd.PeriodIndex):
        return dates.to_timestamp().to_numpy()
    if dates.dtype.kind == "i":
        whole_ticks(ax)
    return dates.to_numpy()


def whole_ticks(ax: Axes) -> None:
    ax.xaxis.set_major_locator(MaxNLocator(nbins="auto", integer=True, steps=[1, 2, 5, 10]))
    ax.ticklabel_format(axis="x", useOffset=False, style="plain")


def require_few_lines(count: int) -> None:
    if count > len(COLOURS):
        raise InputError(
            f"{count:,} lines are too many to tell apart. Draw {len(COLOURS)} groups at most."
        )


def lines_in_bands(
    ax: Axes, x: np.ndarray, lines: Mapping[str, pd.DataFrame], level: str, marker: str = ""
) -> None:
    """Each frame's estimates as a line inside its intervals. The keys name them in the legend."""
    width = 1.5 if len(x) < 200 else 0.7
    bands = {"conf": (0.22, f"{level} interval"), "band": (0.1, f"{level} uniform band")}
    ax.margins(x=0.02 if marker else 0)
    for colour, (name, rows) in zip(COLOURS, lines.items(), strict=False):
        label = f" {literal(name, 40)}" if name else "Estimate"  # the legend would hide "_name"
        ax.plot(x, rows["estimate"], color=colour, lw=width, marker=marker, ms=4, label=label)
    for colour, rows in zip(COLOURS, lines.values(), strict=False):
        for kind, (alpha, label) in bands.items():
            if f"{kind}_low" in rows:
                low, high = rows[f"{kind}_low"], rows[f"{kind}_high"]
                label = label if colour == INK else ""
                ax.fill_between(x, low, high, color=colour, alpha=alpha, linewidth=0, label=label)
        # A value between two gaps has no line to either side.
        known = rows["estimate"].notna().to_numpy()
        if (alone := known & ~np.r_[False, known[:-1]] & ~np.r_[known[1:], False]).any():
            ax.plot(x[alone], rows["estimate"][alone], "o", color=colour, markersize=3)
            ax.vlines(
                x[alone], rows["conf_low"][alone], rows["conf_high"][alone], colour, alpha=0.3
            )
            ax.margins(x=0.02)


def dots_on_bars(ax: Axes, rows: pd.DataFrame, level: str, name: str = "Estimate") -> None:
    """Each row's estimate on its interval, at the heights 1, 2 and so on."""
    count, places = len(rows), np.arange(1, len(rows) + 1)
    width, size = (1.4, 3.5) if count <= MOST_NAMED else (min(200 / count, 1.4), 1.5)
    if "band_low" in rows:
        label = f"{level} uniform band"
        ax.hlines(places, rows["band_low"], rows["band_high"], "0.8", lw=width, label=label)
    label = f"{level} interval"
    ax.hlines(places, rows["conf_low"], rows["conf_high"], INK, alpha=0.45, lw=width, label=label)
    ax.plot(rows["estimate"], places, "o", color=INK, markersize=size, label=name)
    ax.axvline(0, color=GREY, linewidth=0.7, zorder=0)
    ax.set_ylim(0.5 - count / 100, count + 0.5 + count / 100)
