"""A fit with its labels, and the questions that it answers as tidy frames."""

import dataclasses
import functools
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, Unpack

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from jaxfcf.arrays import Check, Fit
from jaxfcf.core import WEAK_BELOW, AbstractVariance, Estimator
from jaxfcf.core.validation import require_flag, require_level
from jaxfcf.errors import InputError
from jaxfcf.panel import Panel, quoted
from jaxfcf.report import inputs, ratios, tidy
from jaxfcf.report.asking import Target, answer, each_warning_once, placebo_test
from jaxfcf.report.averaging import Averaging, By, Options
from jaxfcf.report.baselines import baseline_rows
from jaxfcf.report.calls import array_level
from jaxfcf.report.cautions import cautions
from jaxfcf.report.diagnostics import diagnose
from jaxfcf.report.omissions import BEFORE_LAGS, describe_omissions, left_out
from jaxfcf.report.ranks import rank_table, table_of_components
from jaxfcf.report.render.markup import Text
from jaxfcf.report.render.specification import specification
from jaxfcf.report.render.summary import summary_text
from jaxfcf.report.setups import Setup, samples_of
from jaxfcf.report.support import DoseRanges

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Policy: TypeAlias = ArrayLike | pd.Series | str | Callable[[np.ndarray], ArrayLike]
Labels: TypeAlias = Literal["panel", "original"]

_MARGINAL = Target(lambda fit, by, core: fit.ame(by, **core))


class Result:
    """What `estimate` returns.

    Every target is averaged overall (`by=None`), for each unit (`by="unit"`), for each date
    (`by="time"`), or for the groups that `by` makes if it is a column, a condition or a list of
    them. It comes as a frame with the columns estimate, std_error, df, p_value, conf_low and
    conf_high, and NaN in the row of a unit or date that was left out. The options are:

    - `variance`, `level`: in place of those given to `estimate`.
    - `band`: add band_low and band_high, which hold at once at all doses of a curve, or else at
      all units, dates, horizons or groups. It needs a `Bootstrap` variance.
    - `scope`: the truth that intervals are for. "population": units and dates like these.
      "units": these units, over dates like these. "sample": these units at these dates.
    - `unit_weights`: a dict or Series by unit, or a role, whose mean is each unit's weight.
    - `trim`: the share of units cut from each end of the overall average.
    - `pooled`: by date, use the mean coefficients in place of each unit's own.
    - `where`: a condition that picks the cells to average. The fit stays as it is.
    - `cluster`: a column that groups units which may be alike, such as counties in states.
    - `contrast`: "reference" gives each group less the first, "pairwise" each less every earlier
      one, and "equal" a test that all are equal.
    - `cumulative`: True sums the effects over the horizons from 0. "level" gives the response of
      the level of an outcome that is a FRED series or `diff(...)`.
    - `labels`: "original" spells units and dates as the table does, so that frames merge onto it.

    Examples:
        >>> result.ame("year >= 2005").shape
        (2, 7)
        >>> change = result.ame("year >= 2005", contrast="reference")

    Attributes:
        fits: The array-level fit for each horizon.
        variance: The default variance.
        level: The default confidence level.
        specification: The model in words, by topic.
        warnings: What was left out, and the reasons for doubt.
        notes: How the data were read, and the dates that lags and horizons cost.
    """

    def __init__(
        self,
        panel: Panel,
        fits: dict[int, Fit],
        estimator: Estimator,
        variance: AbstractVariance,
        level: float,
        intercept: bool,
        by_horizon: bool,
        notes: list[str],
        checks: Mapping[int, Check] | None = None,
    ) -> None:
        self._panel, self._by_horizon = panel, by_horizon
        self._estimator, self._intercept, self._checks = estimator, intercept, checks or {}
        self.fits, self.variance, self.level = fits, variance, level
        self._omissions = {horizon: left_out(panel, horizon, fit) for horizon, fit in fits.items()}
        self.specification = specification(panel, self.fit, estimator, intercept)
        self.warnings = tuple(cautions(panel, fits, self._omissions, estimator, self._checks))
        lagged = [each for each in self._omissions[min(fits)] if each.reason == BEFORE_LAGS]
        ahead = ["A horizon of h leaves out the last h dates."] if max(fits) else []
        self.notes = (*notes, *describe_omissions(lagged, panel), *ahead)

    def __repr__(self) -> str:
        return (
            f"<Result: {self._panel.treatment_name} on {self._panel.outcome_name}, "
            f"units {self.units_used}, rank {self.rank}. See summary().>"
        )

    @property
    def fit(self) -> Fit:
        """The array-level fit, at the first horizon. Its rows are `units`, its columns `dates`."""
        return self.fits[self.horizon]

    @property
    def horizon(self) -> int:
        """The first horizon that is not a placebo, or else the first."""
        return min(self.fits, key=lambda horizon: horizon < 0)

    @property
    def units(self) -> pd.Index:
        """All units, used or not."""
        return self._panel.units

    @property
    def dates(self) -> pd.Index:
        """All dates from the first to the last, used or not."""
        return self._panel.dates

    @property
    def rank(self) -> int:
        """The number of factors, not counting a constant one."""
        return int(self.fit.rank)

    @property
    def units_used(self) -> int:
        """How many units have an estimate, at the first horizon."""
        return int(np.asarray(self.fit.observed).any(axis=1).sum())

    @property
    def left_out(self) -> pd.DataFrame:
        """The kind ("unit", "date" or "series"), label and reason of all that was left out."""
        return self._stacked(
            lambda horizon, _: pd.DataFrame(
                self._omissions[horizon],
                columns=["kind", "label", "reason"],
                dtype=object,
            )
        )

    def ame(self, by: By = None, **options: Unpack[Options]) -> pd.DataFrame:
        """The average marginal effect: the mean slope of the outcome at the observed doses."""
        return self._table(_MARGINAL, by, options)

    def curve(
        self,
        grid: ArrayLike | None = None,
        by: By = None,
        derivative: int = 0,
        *,
        controls: bool = True,
        local: bool = False,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The mean outcome, or a derivative of it, if every cell had each dose of the grid.

        The default grid spans the middle 90% of the doses. `controls=False` sets the controls to
        zero, and the intercept too unless a constant factor holds it. `extrapolation` marks a dose
        outside the observed range, and `support` is the share of units whose own range holds it.
        Below a half, it warns. `local=True` averages only those units, and counts them in `units`.
        They change with the dose, so read that curve's slope (`derivative=1`), and not its level.

        Examples:
            >>> slope = result.curve([0.5, 1.0], derivative=1, local=True)
            >>> slope["units"].shape
            (2,)
        """
        if grid is None:
            seen = self._panel.treatment[np.asarray(self.fit.observed)]
            low, high = np.quantile(seen, [0.05, 0.95])
            grid = (
                np.linspace(low, high, 41) if low < high else np.linspace(min(seen), max(seen), 41)
            )
        doses = np.atleast_1d(inputs.numbers("grid", grid))
        target = Target(
            lambda fit, by, core: fit.curve(
                doses, by, derivative, controls=controls, local=local, **core
            ),
            lambda support: support.of_grid(doses, local),
            doses,
        )
        if local:
            target = dataclasses.replace(target, empty="no unit's range of doses holds it")
        return self._table(target, by, options)

    def integral(
        self,
        grid: ArrayLike,
        weights: ArrayLike,
        by: By = None,
        derivative: int = 0,
        *,
        controls: bool = True,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The sum of the curve at the grid's doses, each times its weight."""
        doses = np.atleast_1d(inputs.numbers("grid", grid))
        masses = np.atleast_1d(inputs.numbers("weights", weights))
        target = Target(
            lambda fit, by, core: fit.integral(
                doses, masses, by, derivative, controls=controls, **core
            ),
            lambda support: support.of_mixture(doses[masses != 0]),
        )
        return self._table(target, by, options)

    def effect(self, policy: Policy, by: By = None, **options: Unpack[Options]) -> pd.DataFrame:
        """The mean change in the outcome if the policy's doses replaced the observed ones.

        A policy is a number; an expression of columns, in which `d` is the treatment unless a
        column has that name; a function of the (units, dates) array of doses; an array that
        broadcasts to it; or a Series indexed by unit, by date or by both.
        """
        doses = self._doses(policy)
        target = Target(
            lambda fit, by, core: fit.effect(doses, by, **core),
            lambda support: support.of_policy(doses),
        )
        return self._table(target, by, options)

    def coefficients(self, by: By = None, **options: Unpack[Options]) -> pd.DataFrame:
        """The mean of each control's coefficient, over the units in which it has one.

        Examples:
            >>> result.coefficients()["control"].tolist()
            ['c', 'e']
        """
        if not self._panel.control_names:
            raise InputError("This fit has no controls, so it has no coefficients to report.")
        frames = []
        for position, name in enumerate(self._panel.control_names, self._intercept):
            target = Target(
                lambda fit, by, core, k=position: fit.coefficient(k, by, **core),
                empty=f"{quoted(name)} repeats other regressors there, or no cell is in use",
            )
            frames.append(frame := self._table(target, by, options))
            frame.insert(0, "variable" if "control" in frame else "control", name)
        return pd.concat(frames, ignore_index=True)

    def placebo(self, by: By = None, **options: Unpack[Options]) -> pd.DataFrame:
        """An F test that the average marginal effect is zero at every negative horizon.

        A treatment cannot move earlier outcomes, so a small `p_value` points to confounding, to
        anticipation, or to a persistent treatment whose lags should be controls.
        """
        return placebo_test(_MARGINAL, self._averaging(by, options), self.fits)

    def peak(
        self, by: By = None, *, lowest: bool = False, **options: Unpack[Options]
    ) -> pd.DataFrame:
        """The dose at which the curve is highest, or with `lowest=True` lowest.

        The interval holds the doses at which the curve's slope may be zero. A peak outside the
        observed doses, or an end of the interval that is, is NaN, and a warning says so.
        """
        require_flag("lowest", lowest)
        averaging = self._averaging(by, options)
        find = functools.partial(ratios.peak, lowest=lowest)
        return ratios.table(find, averaging, self.fits, self._by_horizon)

    def long_run(self, by: By = None, **options: Unpack[Options]) -> pd.DataFrame:
        """The effect of a lasting change in the treatment, once the outcome has settled.

        It is θ/(1 − ρ), where θ sums the mean effects of the treatment and its lags, and ρ the mean
        coefficients of the outcome's lags. If ρ may be 1 it is NaN, and a warning says so.
        """
        panel = self._panel
        if not panel.outcome_lags or 0 not in self.fits:
            raise InputError(
                "A long-run effect needs the horizon 0, and a lag of the outcome as a control. "
                f"Estimate with lags={{{quoted(panel.outcome_name)}: 1}} (--lag)."
            )
        find = functools.partial(
            ratios.long_run,
            outcome_lags=[position + self._intercept for position in panel.outcome_lags],
            treatment_lags=[position + self._intercept for position in panel.treatment_lags],
        )
        return ratios.table(find, self._averaging(by, options), {0: self.fits[0]}, False)

    def predict(self, policy: Policy, *, labels: Labels = "panel") -> pd.DataFrame:
        """For each cell in use: the outcome, and the model's value at the old and the new dose."""
        panel, doses = self._panel, self._doses(policy)

        def cells(horizon: int, fit: Fit) -> pd.DataFrame:
            observed = np.asarray(fit.observed)
            with array_level():
                fitted, prediction = (fit.predict(each) for each in (panel.treatment, doses))
            columns = {
                "dose": doses,
                "outcome": panel.outcomes[horizon],
                "fitted": fitted,
                "prediction": prediction,
                "extrapolation": ~DoseRanges(panel.treatment, observed).inside_own(doses),
            }
            frame = tidy.keys(tidy.labels(panel, "unit"), tidy.labels(panel, "time"))
            return tidy.with_columns(frame, columns)[observed.ravel()]

        return self._averaging(None, {"labels": labels}).relabelled(self._stacked(cells))

    def first_stage(self, *, labels: Labels = "panel") -> pd.DataFrame:
        """Each unit's Cragg–Donald F statistic, and whether its instruments are weak."""

        def strengths(_: int, fit: Fit) -> pd.DataFrame:
            with array_level():
                strength = np.asarray(fit.first_stage)
            frame = tidy.labels(self._panel, "unit")
            return frame.assign(f_statistic=strength, weak=strength < WEAK_BELOW)

        return self._averaging(None, {"labels": labels}).relabelled(self._stacked(strengths))

    def summary(self, by: By = None, **options: Unpack[Options]) -> Text:
        """The model, the average marginal effect, and all warnings and notes, as text.

        `by` adds the effects in groups, and `contrast` compares them.
        """
        with each_warning_once():
            return summary_text(self, {"by": by, **options})

    def ranks(self, max_rank: int = 8) -> pd.DataFrame:
        """`rank_table` of the auxiliary series, standardised and filled as in the fit."""
        if self.fit.factors.eigenvalues is None:
            return rank_table(self._panel.auxiliary, max_rank=max_rank)
        return table_of_components(self.fit.factors, max_rank)

    def diagnostics(self) -> pd.DataFrame:
        """Tests of the residuals and the effects, and the units that move the average most.

        Each row has a check, its statistic and p-value, and a line of advice.
        """
        units, checks = self._panel.units, self._checks
        return self._stacked(lambda horizon, fit: diagnose(fit, units, checks.get(horizon)))

    def baselines(self, *, level: float | None = None) -> pd.DataFrame:
        """The overall marginal effect by six estimators, on this result's cells and with its basis.

        `estimator` is two_way, mean_group, cce_mean_group, cce_pooled, paper or augmented. The
        first four have their customary standard errors, and the last two this result's variance
        and other settings. `units` counts those in use, and `note` says why any are not.

        Examples:
            >>> result.baselines()["estimator"].tolist()[:2]
            ['two_way', 'mean_group']
        """
        chosen = self.level if level is None else level
        require_level(chosen)
        return self._stacked(lambda h, _: baseline_rows(self._setup(h), self.variance, chosen))

    def plot(self, kind: str = "time", *, ax: "Axes | None" = None, **options: Any) -> "Figure":
        """Draw a plot in `ax`, or in a new figure.

        The kinds "time", "unit", "group", "curve" and "horizon" take the options of `ame` or
        `curve`, and all but "horizon" can be given one `horizon` to draw in place of the first.
        With `by`, "time", "curve" and "horizon" have a line for each group. "scree" and "factors"
        take no options, and "baselines" takes `level` and `horizon`.
        """
        from jaxfcf.report.render.plots import plot_result  # matplotlib is slow to import

        with each_warning_once():
            return plot_result(self, self._panel, kind, ax, options)

    def save(
        self,
        folder: str | os.PathLike[str],
        by: By = None,
        *,
        local: bool = False,
        **options: Unpack[Options],
    ) -> list[Path]:
        """Write the tables and figures into a folder, and return their paths.

        `by` adds the effects in groups, `contrast` compares them, and `local` is for the curve.
        """
        from jaxfcf.report.render.export import save_result  # matplotlib is slow to import

        with each_warning_once():
            settings = {"by": by, "local": local, **options}
            return save_result(self, self._panel, Path(folder).expanduser(), settings)

    def _setup(self, horizon: int) -> Setup:
        sample = samples_of(self._panel, self._intercept)[horizon]
        return Setup(sample, self._estimator, self.fits[horizon])

    def _doses(self, policy: Policy) -> np.ndarray:
        in_use = np.any([np.asarray(fit.observed) for fit in self.fits.values()], axis=0)
        return inputs.policy_doses(policy, self._panel, in_use)

    def _averaging(self, by: By, options: Mapping[str, Any]) -> Averaging:
        defaults = {"variance": self.variance, "level": self.level}
        return Averaging(self._panel, by, {**defaults, **options})

    def _table(self, target: Target, by: By, options: Options) -> pd.DataFrame:
        return answer(target, self._averaging(by, options), self.fits, self._by_horizon)

    def _stacked(self, rows: Callable[[int, Fit], pd.DataFrame]) -> pd.DataFrame:
        frames = {horizon: rows(horizon, fit) for horizon, fit in self.fits.items()}
        return tidy.stacked(frames, self._by_horizon)
