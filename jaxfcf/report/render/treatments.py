"""Figures of a fit with several treatments, an event study, or a modifier."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxfcf.core.validation import require_choice
from jaxfcf.errors import InputError
from jaxfcf.notices import collected
from jaxfcf.panel import Category, Panel, listed
from jaxfcf.report import targets, tidy
from jaxfcf.report.render import canvas
from jaxfcf.report.render.answers import Answers
from jaxfcf.report.render.canvas import COLOURS, GREY, INK
from jaxfcf.report.render.plots import KINDS, plot_result

MOST_PANELS = 6
OWN_KINDS = ("event", "modifier")
_OF_THE_FIT = ("scree", "factors")

NewAxes = Callable[[], Axes]


def plot_any(
    result: Answers,
    panel: Panel,
    kind: str,
    ax: Axes | None,
    options: Mapping[str, Any],
    new_figure: canvas.NewFigure = canvas.pyplot_figure,
) -> Figure:
    """`Result.plot`: the plot of one treatment, once for each that is asked about."""
    require_choice("kind", kind, (*KINDS, *OWN_KINDS))
    if kind in _OF_THE_FIT:
        return plot_result(result, panel, kind, ax, options, new_figure)
    options = dict(options)
    positions = panel.treatment_positions(options.pop("treatment", None))

    def draw(position: int, ax: Axes | None) -> Figure:
        view, own = result._about(position), panel.about(position)
        if kind != "modifier":
            return plot_result(view, own, kind, ax, options, new_figure)
        return _along_modifier(
            view, own, options, lambda: canvas.axes_for(ax, new_figure=new_figure)
        )

    if kind == "event":
        category = _category(panel, positions)
        return _event(
            result, panel, category, options, lambda: canvas.axes_for(ax, new_figure=new_figure)
        )
    if len(positions) == 1:
        return draw(positions[0], ax)
    if ax is not None or len(positions) > MOST_PANELS:
        names = [panel.treatments[position].name for position in positions]
        event = ', or draw plot("event")' * any(each.category for each in panel.treatments)
        raise InputError(f"This plot shows one of {listed(names, 5)}. Give treatment={event}.")
    figure = new_figure(figsize=(canvas.WIDTH, 3 * len(positions)), layout="constrained")
    for position, own in zip(positions, figure.subplots(len(positions)), strict=True):
        draw(position, own)
    return figure


def _category(panel: Panel, positions: list[int]) -> Category:
    found = {each.name: each for k in positions if (each := panel.treatments[k].category)}
    if len(found) != 1:
        raise InputError(
            'The plot of an event needs one categorical treatment, such as "C(years_since)". With '
            "several, name it with treatment=."
        )
    return found.popitem()[1]


def _lines(
    result: Answers, ask: Callable[..., pd.DataFrame], options: Mapping[str, Any], along: str
) -> tuple[dict[str, pd.DataFrame], str]:
    """The rows of each group at the chosen horizon, and the level of their intervals in words."""
    options = {name: value for name, value in options.items() if name != "labels"}
    horizon = options.pop("horizon", result.horizon)
    if horizon not in result.fits:
        raise InputError(f"horizon must be one of {list(result.fits)}, not {horizon!r}.")
    if options.get("contrast") and (options["contrast"] != "reference" or not options.get("by")):
        raise InputError('This plot draws contrast="reference" between the groups of by, or none.')
    frame = ask(**options)
    frame = frame[frame["horizon"] == horizon] if "horizon" in frame else frame
    labels = frame.iloc[:, : frame.columns.get_loc("estimate")]
    labels = labels.drop(columns=["horizon", along], errors="ignore")
    groups = frame.groupby(np.array(tidy.row_names(labels) or [""] * len(frame)), sort=False)
    canvas.require_few_lines(len(groups))
    return dict(iter(groups)), f"{100 * options.get('level', result.level):g}%"


def _event(
    result: Answers, panel: Panel, category: Category, options: dict[str, Any], axes: NewAxes
) -> Figure:
    lines, level = _lines(result, result.ame, options | {"treatment": category.name}, "treatment")
    ax, labels = axes(), category.labels
    places = labels.to_numpy(float) if category.is_numeric else np.arange(len(labels), dtype=float)
    is_reference = np.asarray(labels == category.reference)
    gaps = np.diff(places)
    if gaps.max() > 10 * gaps.min():  # a code such as -999 for "never" would squeeze the rest
        places, gaps = np.arange(len(labels), dtype=float), np.ones(1)
    shifts = 0.5 * gaps.min() * ((np.arange(len(lines)) + 0.5) / len(lines) - 0.5)
    for colour, shift, (name, rows) in zip(COLOURS, shifts, lines.items(), strict=False):
        at, first = places[~is_reference] + shift, colour == INK
        if "band_low" in rows:
            label = f"{level} uniform band" * first
            ax.vlines(at, rows["band_low"], rows["band_high"], "0.8", lw=1.6, label=label)
        label = f" {canvas.literal(name, 40)}" if name else "Estimate"
        ax.plot(at, rows["estimate"], "o", color=colour, ms=4.5, label=label, zorder=3)
        label = f"{level} interval" * first
        ax.vlines(at, rows["conf_low"], rows["conf_high"], colour, alpha=0.5, lw=1.6, label=label)
    ax.plot(places[is_reference], 0, "o", color=GREY, mfc="white", ms=4.5, label="Reference")
    ax.axhline(0, color=GREY, linewidth=0.7, zorder=0)
    if category.is_numeric and labels[0] < 0 <= labels[-1]:
        start = places[labels >= 0][0] - gaps.min() / 2
        label = "Before the event" + _test_before(result, category, options)
        ax.axvspan(places[0] - gaps.min() / 2, start, color="0.95", zorder=0, lw=0, label=label)
    step = -(-len(labels) // 20)
    ax.set_xticks(places[::step], [canvas.literal(label, 14) for label in labels[::step]])
    ax.set_xlim(places[0] - gaps.min() / 2, places[-1] + gaps.min() / 2)
    what = "Difference in the effect" if options.get("contrast") else "Effect"
    canvas.name_axes(ax, category.name, f"{what} on {panel.outcome_name}")
    canvas.legend_above(ax)
    return canvas.figure_of(ax)


def _test_before(result: Answers, category: Category, options: Mapping[str, Any]) -> str:
    if len(result.fits) > 1 or options.get("by") or min(category.dummies) >= 0:
        return ""
    own = {name: each for name, each in options.items() if name not in ("band", "horizon")}
    with collected():
        p_value = result.placebo(treatment=category.name, **own)["p_value"].item()
    if np.isnan(p_value):
        return ""
    return f" (all zero: p {'< 0.001' if p_value < 0.001 else f'= {p_value:.3f}'})"


def _along_modifier(
    result: Answers, panel: Panel, options: Mapping[str, Any], axes: NewAxes
) -> Figure:
    modifier = panel.modifiers[targets.modifier_position(panel, options.get("modifier"))]
    column = tidy.column_name(modifier.name)
    lines, level = _lines(result, result.effect_curve, options, column)
    lines = {name: rows.sort_values(column) for name, rows in lines.items()}
    ax, grid = axes(), next(iter(lines.values()))[column].to_numpy()
    canvas.lines_in_bands(ax, grid, lines, level, marker="o" * (len(grid) < 10))
    ax.axhline(0, color=GREY, linewidth=0.7, zorder=0)
    seen = np.unique(modifier.values[np.asarray(result.fit.observed)])
    seen = seen[(grid[0] <= seen) & (seen <= grid[-1])]
    rug = seen[:: max(len(seen) // 300, 1)]
    strip = ax.get_xaxis_transform()
    ax.vlines(rug, 0, 0.03, GREY, lw=0.6, transform=strip, label="Observed values")
    what = "Difference in the effect" if options.get("contrast") else "Effect"
    canvas.name_axes(ax, modifier.name, f"{what} of {panel.treatment_name} on {panel.outcome_name}")
    canvas.legend_above(ax)
    return canvas.figure_of(ax)
