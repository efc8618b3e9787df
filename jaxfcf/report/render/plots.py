"""Figures of a result."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jaxfcf.checks import LOW_SUPPORT
from jaxfcf.core.validation import require_choice
from jaxfcf.errors import InputError
from jaxfcf.panel import Panel, Transform
from jaxfcf.report import tidy
from jaxfcf.report.factors import factor_frame
from jaxfcf.report.render import canvas
from jaxfcf.report.render.answers import Answers
from jaxfcf.report.render.canvas import COLOURS, GREY, INK, MOST_NAMED, ROW_HEIGHT
from jaxfcf.report.render.forest import draw_forest
from jaxfcf.report.render.neighbours import draw_neighbours
from jaxfcf.report.render.summary import options_by

_STRIP = 0.17  # the share of the height that the histogram of doses takes
_MOST_STRIPS = 12  # of the factors, and again of the extra factors


@dataclass
class _Drawing:
    """One plot's result, horizon and options, and where it is drawn."""

    result: Answers
    panel: Panel
    horizon: int
    options: dict[str, Any]
    axes: Callable[..., Axes]

    def rows(self, frame: pd.DataFrame) -> pd.DataFrame:
        return frame[frame["horizon"] == self.horizon] if "horizon" in frame else frame

    def sum_of(self, what: str) -> str:
        """`what` of the outcome, in words that say how it is transformed and summed."""
        panel, cumulative = self.panel, self.options.get("cumulative")
        outcome = _with_transform(panel.outcome_name, panel.outcome_transform)
        if cumulative == "level" and panel.outcome_transform is not None:
            outcome = f"the level of {panel.outcome_transform.level}"
        elif cumulative:
            what = f"Cumulative {what[0].lower()}{what[1:]}"
        return f"{what} {outcome}" + (f" at horizon {self.horizon}" if self.horizon else "")

    @property
    def treatment(self) -> str:
        return _with_transform(self.panel.treatment_name, self.panel.treatment_transform)

    @property
    def effect(self) -> str:
        what = "Difference in the effect" if self.options.get("contrast") else "Effect"
        return self.sum_of(f"{what} of {self.treatment} on")

    @property
    def level(self) -> str:
        return f"{100 * self.options.get('level', self.result.level):g}%"

    def overall(self) -> float:
        return self.rows(self.result.ame(**options_by(None, self.options)))["estimate"].item()


def _with_transform(name: str, transform: Transform | None) -> str:
    return name if transform is None or name.startswith("diff(") else f"{name} ({transform.words})"


def plot_result(
    result: Answers,
    panel: Panel,
    kind: str,
    ax: Axes | None,
    options: Mapping[str, Any],
    new_figure: canvas.NewFigure = canvas.pyplot_figure,
) -> Figure:
    require_choice("kind", kind, KINDS)
    options = dict(options)
    if kind in ("scree", "factors") and options:
        raise InputError(f"The {kind} plot takes no options, but got {', '.join(options)}.")
    horizon = 0 if kind == "horizon" else options.pop("horizon", result.horizon)
    if kind != "horizon" and horizon not in result.fits:
        raise InputError(f"horizon must be one of {list(result.fits)}, not {horizon!r}.")
    if options.get("contrast") == "equal":
        raise InputError('A test cannot be drawn. Use contrast="reference" or "pairwise".')
    if horizon < 0 and options.get("cumulative"):
        raise InputError("A cumulative effect starts at horizon 0. Draw a later one.")
    options.pop("labels", None)  # the table's own spellings need not be in order

    def axes(height: float = canvas.HEIGHT) -> Axes:
        return canvas.axes_for(ax, height, new_figure)

    return canvas.figure_of(KINDS[kind](_Drawing(result, panel, horizon, options, axes)))


def _by_time(drawing: _Drawing) -> Axes:
    options = dict(drawing.options)
    by = options.pop("by", None)
    if options.get("contrast"):
        raise InputError('Contrasts are drawn by the plots "group", "curve" and "horizon".')
    asked = {"": options}
    if by is not None:
        groups, where = drawing.panel.groups(by), options.get("where")
        where = drawing.panel.mask(where) if isinstance(where, str) else where
        used = np.asarray(drawing.result.fits[drawing.horizon].observed) & (where is None or where)
        asked = {
            name: options | {"where": (groups.codes == code) & (where is None or where)}
            for code, name in enumerate(tidy.row_names(groups.labels))
            if used[groups.codes == code].any()
        }
    canvas.require_few_lines(len(asked))
    lines = {name: drawing.rows(drawing.result.ame("time", **own)) for name, own in asked.items()}
    ax = drawing.axes()
    canvas.lines_in_bands(ax, canvas.along_dates(ax, drawing.panel.dates), lines, drawing.level)
    if by is None:
        overall = drawing.overall()
        ax.axhline(overall, color=COLOURS[1], linestyle="--", linewidth=1, label="Overall")
    ax.axhline(0, color=GREY, linewidth=0.7, zorder=0)
    canvas.name_axes(ax, drawing.panel.time_name, drawing.effect)
    canvas.legend_above(ax)
    return ax


def _by_horizon(drawing: _Drawing) -> Axes:
    if len(drawing.result.fits) < 2:
        raise InputError("This result has one horizon. Estimate it with horizons=range(5), say.")
    lines = _lines(drawing.result.ame(**drawing.options), "horizon")
    ax, horizons = drawing.axes(), next(iter(lines.values()))["horizon"].to_numpy()
    canvas.lines_in_bands(ax, horizons, lines, drawing.level, marker="o")
    ax.axhline(0, color=GREY, linewidth=0.7, zorder=0)
    if horizons[0] < 0:
        ax.axvspan(horizons[0], -0.5, color="0.95", zorder=0, linewidth=0, label="Placebo")
    canvas.whole_ticks(ax)
    canvas.name_axes(ax, f"Horizon ({drawing.panel.time_unit})", drawing.effect)
    canvas.legend_above(ax)
    return ax


def _names(frame: pd.DataFrame) -> list[str]:
    """Each row's group or contrast. It is empty for an overall average."""
    labels = frame.iloc[:, : frame.columns.get_loc("estimate")]
    labels = labels.drop(columns=["horizon", "dose"], errors="ignore")
    return tidy.row_names(labels) or [""] * len(frame)


def _lines(frame: pd.DataFrame, along: str) -> dict[str, pd.DataFrame]:
    """The rows of each group, in order along the horizontal axis."""
    groups = frame.groupby(np.array(_names(frame)), sort=False)
    canvas.require_few_lines(len(groups))
    return {name: rows.sort_values(along) for name, rows in groups}


def _by_group(drawing: _Drawing) -> Axes:
    if drawing.options.get("by") is None:
        raise InputError('The plot of groups needs them, as in plot("group", by="region").')
    effects = drawing.rows(drawing.result.ame(**drawing.options))
    if len(effects) > MOST_NAMED:
        raise InputError(
            f"{len(effects):,} groups are too many to name. Draw {MOST_NAMED} at most."
        )
    ax = drawing.axes(max(1.3 + 1.6 * ROW_HEIGHT * len(effects), 2.2))
    canvas.dots_on_bars(ax, effects[::-1], drawing.level)
    if not drawing.options.get("contrast"):
        overall = drawing.overall()
        ax.axvline(overall, color=COLOURS[1], linestyle="--", linewidth=1, label="Overall")
    canvas.name_rows(ax, range(1, len(effects) + 1), _names(effects)[::-1], 40)
    by = drawing.options["by"]
    names = ", ".join(map(str, by)) if isinstance(by, list | tuple) else str(by)
    canvas.name_axes(ax, drawing.effect, "" if names in _names(effects)[0] else names)
    canvas.legend_above(ax)
    return ax


def _baselines(drawing: _Drawing) -> Axes:
    for name in drawing.options:
        require_choice("An option of the baselines plot", name, ("level",))
    rows = drawing.rows(drawing.result.baselines(**drawing.options))
    own = "augmented" if drawing.result.fit.model.augmented else "paper"
    label = f"{drawing.effect}, with {drawing.level} intervals"
    return draw_forest(drawing.axes(2.6), rows, own, label)


def _robustness(drawing: _Drawing) -> Axes:
    for name in drawing.options:
        require_choice("An option of the robustness plot", name, ("level",))
    rows = drawing.rows(drawing.result.robustness())
    own = drawing.rows(drawing.result.ame(**drawing.options)).iloc[0]
    rows = rows[rows["of"] == drawing.panel.treatment_name].dropna(subset="estimate")
    return draw_neighbours(drawing.axes(2.6), rows, own, drawing.effect)


def _by_unit(drawing: _Drawing) -> Axes:
    if drawing.options.pop("by", None) is not None or drawing.options.get("contrast"):
        raise InputError('The plot of units takes no groups. Use plot("group", by=...), or where=.')
    shrink = drawing.options.pop("shrink", False)
    effects = drawing.rows(drawing.result.ame("unit", shrink=shrink, **drawing.options))
    if shrink:
        raw = drawing.rows(drawing.result.ame("unit", **options_by("unit", drawing.options)))
        effects = effects.assign(raw=raw["estimate"])
    effects = (
        effects.set_axis(drawing.panel.units).dropna(subset="estimate").sort_values("estimate")
    )
    count = len(effects)
    named = count <= MOST_NAMED
    ax = drawing.axes(max(1.3 + ROW_HEIGHT * count, 2.2) if named else 5)
    canvas.dots_on_bars(ax, effects, drawing.level, "Shrunk estimate" if shrink else "Estimate")
    if shrink:
        places, size = range(1, count + 1), 3.5 if named else 2
        ax.plot(effects["raw"], places, "x", color=GREY, ms=size, mew=0.7, label="Before shrinking")
    ax.axvline(drawing.overall(), color=COLOURS[1], linestyle="--", linewidth=1, label="Overall")
    unit = drawing.panel.unit_name or ""
    if named:
        canvas.name_rows(ax, range(1, count + 1), effects.index, 32)
    elif (bounded := effects.dropna(subset="conf_low")).size:
        # A few wide intervals would squeeze all the rest, so those run off the edge.
        dots = effects.filter(["estimate", "raw"]).to_numpy()
        low = min(bounded["conf_low"].quantile(0.05), np.nanmin(dots), 0)
        high = max(bounded["conf_high"].quantile(0.95), np.nanmax(dots), 0)
        ax.set_xlim(low - 0.1 * (high - low), high + 0.1 * (high - low))
    canvas.name_axes(ax, drawing.effect, unit if named else f"{unit}, ranked by estimate")
    canvas.legend_above(ax)
    return ax


def _curve(drawing: _Drawing) -> Axes:
    if drawing.options.get("by") in ("unit", "time"):
        raise InputError(
            "The plot shows the overall curve, or those of groups. Draw others from curve(by=...)."
        )
    lines = _lines(drawing.rows(drawing.result.curve(**drawing.options)), "dose")
    ax, grid = drawing.axes(), next(iter(lines.values()))["dose"].to_numpy()
    canvas.lines_in_bands(ax, grid, lines, drawing.level)
    fit = drawing.result.fits[drawing.horizon]
    doses = drawing.panel.treatment[np.asarray(fit.observed)]
    label = "Extrapolation"
    for start, end in ((grid[0], doses.min()), (doses.max(), grid[-1])):
        if start < end:
            ax.axvspan(start, end, color="0.93", zorder=0, linewidth=0, label=label)
            label = ""

    # The histogram stands on the horizontal axis, in a strip that is kept clear of the curve.
    bottom, top = ax.get_ylim()
    reach = np.quantile(doses, [0.01, 0.99])
    span = min(reach[0], grid[0]), max(reach[1], grid[-1])
    counts, edges = np.histogram(doses, bins=40, range=span)
    strip = ax.get_xaxis_transform()
    heights = _STRIP * counts / counts.max()
    ax.stairs(heights, edges, fill=True, color="0.75", transform=strip, label="Observed doses")
    ax.set(xlim=(edges[0], edges[-1]), ylim=(bottom - 0.22 * (top - bottom), top))
    if not fit.model.common_slopes and not drawing.options.get("contrast"):
        _draw_support(ax, grid, list(lines.values()))
    order = drawing.options.get("derivative", 0)
    what = ("Mean", "Slope of mean")[order] if order < 2 else f"Derivative {order} of mean"
    if drawing.options.get("contrast"):
        what = f"Difference in {what.lower()}"
    local = ", among the units seen at each dose" * bool(drawing.options.get("local"))
    canvas.name_axes(ax, drawing.treatment, drawing.sum_of(what) + local)
    canvas.legend_above(ax, 3)
    return ax


def _draw_support(ax: Axes, grid: np.ndarray, lines: list[pd.DataFrame]) -> None:
    """The share of units seen at each dose, over the histogram, and hatching where it is low."""
    strip = ax.get_xaxis_transform()
    for place, rows in enumerate(lines):
        colour = "0.25" if len(lines) == 1 else COLOURS[place]
        label = "" if place else "Share of units seen at the dose"
        ax.plot(grid, _STRIP * rows["support"], ":", color=colour, transform=strip, label=label)
    side = ax.secondary_yaxis("right")
    side.spines["right"].set_visible(False)
    bottom, top = ax.get_ylim()
    side.set_ticks([bottom, bottom + _STRIP * (top - bottom)], ["0%", "100%"], fontsize="x-small")
    low = np.any([rows["support"] < LOW_SUPPORT for rows in lines], axis=0)
    if low.any() and "units" not in lines[0]:
        style: dict[str, Any] = {"facecolor": "none", "edgecolor": "0.8", "hatch": "//", "lw": 0}
        edges = np.r_[grid[0], (grid[1:] + grid[:-1]) / 2, grid[-1]]
        heights, label = np.where(low, 1, _STRIP), "Most units are extrapolated"
        ax.stairs(heights, edges, baseline=_STRIP, fill=True, transform=strip, label=label, **style)


def _scree(drawing: _Drawing) -> Axes:
    eigenvalues, rank = drawing.result.fit.factors.eigenvalues, drawing.result.rank
    if eigenvalues is None:
        raise InputError("Only principal components have a scree plot. See ranks() instead.")
    shares = np.asarray(eigenvalues) / np.asarray(eigenvalues).sum()
    shares = shares[shares > 1e-14][: max(15, 2 * rank)]
    places, ax = np.arange(1, len(shares) + 1), drawing.axes()
    ax.plot(places, shares, color=GREY, linewidth=0.8)
    ax.plot(places[:rank], shares[:rank], "o", color=INK, label="Used")
    ax.plot(
        places[rank:], shares[rank:], "o", color=GREY, markerfacecolor="white", label="Not used"
    )
    if shares[0] > 100 * shares[-1]:  # the first component of raw data can hide all the others
        ax.set_yscale("log")
    else:
        ax.set_ylim(bottom=0)
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    canvas.whole_ticks(ax)
    ax.set_xlim(0.5, len(shares) + 0.5)
    canvas.name_axes(ax, "Principal component", "Share of the sum of squares")
    canvas.legend_above(ax)
    return ax


def _factors(drawing: _Drawing) -> Axes:
    """Each factor has a strip of its own, since its scale and sign mean nothing."""
    factors = factor_frame(drawing.panel, drawing.result.fit)
    rank = drawing.result.rank
    factors = factors.drop(columns=factors.columns[_MOST_STRIPS:rank])
    factors = factors.iloc[:, : min(rank, _MOST_STRIPS) + _MOST_STRIPS]
    if factors.empty:
        factors = factors.assign(constant=1.0)
    ax = drawing.axes(max(1 + min(0.7 * factors.shape[1], 7), 2.6))
    dates = canvas.along_dates(ax, drawing.panel.dates)
    for place, factor in enumerate(factors.to_numpy().T):
        low, high = np.nanmin(factor), np.nanmax(factor)
        scale = 0.85 / (high - low) if high - low > 1e-9 * abs(high) else 0
        colour = COLOURS[1] if place >= min(rank, _MOST_STRIPS) else INK
        ax.plot(dates, (factor - (low + high) / 2) * scale - place, color=colour, linewidth=0.9)
        if low < 0 < high:
            ax.axhline(-(low + high) / 2 * scale - place, color="0.8", linewidth=0.6, zorder=0)
    canvas.name_rows(ax, range(0, -factors.shape[1], -1), list(factors), 24)
    canvas.name_axes(ax, drawing.panel.time_name, "Factor (each on its own scale)")
    return ax


KINDS: dict[str, Callable[[_Drawing], Axes]] = {
    "time": _by_time,
    "unit": _by_unit,
    "group": _by_group,
    "curve": _curve,
    "horizon": _by_horizon,
    "baselines": _baselines,
    "robustness": _robustness,
    "scree": _scree,
    "factors": _factors,
}
