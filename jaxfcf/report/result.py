"""A fit with its labels, and the questions that it answers as tidy frames."""

import contextlib
import copy
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, Unpack

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from jaxfcf.arrays import Estimator, Fit
from jaxfcf.core import WEAK_BELOW, AbstractVariance
from jaxfcf.core.validation import require_flag
from jaxfcf.errors import InputError
from jaxfcf.panel import Panel
from jaxfcf.report import policies, ratios, remarks, targets, tidy
from jaxfcf.report.asking import (
    Target,
    answer,
    each_warning_once,
    effects,
    for_each_treatment,
    placebo_test,
    tell,
)
from jaxfcf.report.averaging import Averaging, By, Options
from jaxfcf.report.baselines import baseline_rows
from jaxfcf.report.calls import array_level
from jaxfcf.report.cautions import cautions
from jaxfcf.report.diagnostics import diagnose
from jaxfcf.report.dynamics import Dynamics
from jaxfcf.report.factors import factor_frame, loading_frame
from jaxfcf.report.method import has_no_factors, prepared_samples
from jaxfcf.report.omissions import BEFORE_LAGS, describe_omissions, left_out
from jaxfcf.report.ranks import rank_table, table_of_components
from jaxfcf.report.render.markup import Text
from jaxfcf.report.render.specification import specification
from jaxfcf.report.render.summary import summary_text
from jaxfcf.report.robustness import Checks
from jaxfcf.report.setups import Setup, samples_of
from jaxfcf.report.spread import shrunk_table, spread_table
from jaxfcf.runtime import KeepsPrecision

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Doses: TypeAlias = ArrayLike | pd.Series | str | Callable[[np.ndarray], ArrayLike]
Policy: TypeAlias = Doses | Mapping[str, Doses]
Labels: TypeAlias = Literal["panel", "original"]


class Result(KeepsPrecision):
    """What `estimate` returns.

    Every target is averaged overall (`by=None`), for each unit (`by="unit"`), for each date
    (`by="time"`), or for the groups that `by` makes if it is a column, a condition or a list of
    them. It comes as a frame with the columns estimate, std_error, df, p_value, conf_low and
    conf_high, and NaN in the row of a unit or date that was left out. With several treatments the
    first column is `treatment`. The options are:

    - `treatment`: the name, or names, of the only treatments to ask about.
    - `variance`, `level`: in place of those given to `estimate`.
    - `band`: add band_low and band_high, which hold at once at all doses of a curve, or else at
      all units, dates, horizons or groups. It needs a `Bootstrap` variance.
    - `scope`: the truth that intervals are for. "population": units and dates like these.
      "units": these units, over dates like these. "sample": these units at these dates.
    - `unit_weights`: a dict or Series by unit, or a role, whose mean is each unit's weight.
    - `trim`: the share of units cut from each end of the overall average.
    - `pooled`: by date, use the mean coefficients in place of each unit's own.
    - `where`: a condition that picks the cells to average. The fit stays as it is.
    - `cluster`: a column that groups units which may be alike, such as counties in states. With
      `Clustered()`, any one or two columns.
    - `contrast`: "reference" gives each group less the first, "pairwise" each less every earlier
      one, "equal" a test that all are equal, and "zero" that all are zero. With no `by`, it
      compares the treatments.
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
        checks: Checks | None = None,
    ) -> None:
        self._panel, self._by_horizon = panel, by_horizon
        self._estimator, self._intercept, self._checks = estimator, intercept, checks
        self.fits, self.variance, self.level = fits, variance, level
        self._omissions = {horizon: left_out(panel, horizon, fit) for horizon, fit in fits.items()}
        self.specification = specification(panel, self.fit, estimator, intercept)
        self.warnings = tuple(cautions(panel, fits, self._omissions, estimator, self._checks))
        lagged = [each for each in self._omissions[min(fits)] if each.reason == BEFORE_LAGS]
        ahead = ["A horizon of h leaves out the last h dates."] if max(fits) else []
        self.notes = (*notes, *describe_omissions(lagged, panel), *ahead)
        self.notes += tuple(remarks.on_few_dates(variance, self.fit))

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
    def treatments(self) -> tuple[str, ...]:
        """The treatments' names. A categorical one has a name for each level but its reference."""
        return tuple(self._panel.treatments[k].name for k in self._panel.treatment_positions())

    @property
    def modifiers(self) -> tuple[str, ...]:
        """The modifiers' names."""
        return tuple(each.name for each in self._panel.modifiers)

    @property
    def has_placebo(self) -> bool:
        """Whether there are negative horizons, or levels before an event, for `placebo` to test."""
        return min(self.fits) < 0 or any(each.is_before_event for each in self._panel.treatments)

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
    def factors(self) -> pd.DataFrame:
        """The factors by date, and then the extra factors."""
        return factor_frame(self._panel, self.fit)

    @property
    def loadings(self) -> pd.DataFrame:
        """Each auxiliary series' loadings, and the share of it that the factors explain."""
        return loading_frame(self._panel, self.fit)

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

    def ame(
        self, by: By = None, *, shrink: bool = False, **options: Unpack[Options]
    ) -> pd.DataFrame:
        """The average marginal effect: the mean slope of the outcome at the observed doses.

        For a level of a categorical treatment, it is the difference from the reference level.
        `shrink=True`, by unit, pulls each estimate toward the mean by as much as it is noise.
        """
        require_flag("shrink", shrink)
        if shrink:
            return self._each(
                lambda own: shrunk_table(own, self.fits, self._by_horizon), by, options
            )
        with self._asking(by, options) as averaging:
            frame = self._effects(targets.MARGINAL, averaging)
            tell(remarks.on_effects(frame, averaging, self.fit, self._estimator.basis))
            return frame

    def spread(self, **options: Unpack[Options]) -> pd.DataFrame:
        """The standard deviation of the units' true effects, net of noise, with an interval.

        `raw` is that of their estimates, and `noise` that of the estimates' errors.
        """
        return self._each(
            lambda own: spread_table(own, self.fits, self._by_horizon), "unit", options
        )

    def effect_curve(
        self,
        grid: ArrayLike | None = None,
        by: By = None,
        *,
        modifier: str | None = None,
        **options: Unpack[Options],
    ) -> pd.DataFrame:
        """The average marginal effect if every cell had each value of a modifier.

        The values are in a column with the modifier's name. By default they span its middle 90%.
        `modifier` may be omitted if there is only one.
        """
        with self._asking(by, options) as averaging:
            target = targets.along_modifier(self._panel, self.fit, grid, modifier)
            return self._effects(target, averaging)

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
        settings = (self.fit, grid, derivative, controls, local)
        return self._table(lambda panel: targets.curve(panel, *settings), by, options)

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
        settings = (grid, weights, derivative, controls)
        return self._table(lambda panel: targets.integral(panel, *settings), by, options)

    def effect(self, policy: Policy, by: By = None, **options: Unpack[Options]) -> pd.DataFrame:
        """The mean change in the outcome if the policy's doses replaced the observed ones.

        A policy is a number; an expression of columns, in which `d` is the treatment unless a
        column has that name; a function of the (units, dates) array of doses; an array that
        broadcasts to it; or a Series indexed by unit, by date or by both. With several treatments,
        `treatment` names the one that moves, or a dict gives a policy for each that does. For a
        categorical treatment, a policy gives each cell's level.
        """
        moves = policies.moves(policy, options.pop("treatment", None), self._panel, self.fits)
        with self._asking(by, options, about_treatments=False) as averaging:
            self._dynamics(self._panel).say_what_is_held()
            return moves.named(answer(moves.target, averaging, self.fits, self._by_horizon))

    def coefficients(self, by: By = None, **options: Unpack[Options]) -> pd.DataFrame:
        """The mean of each control's coefficient, over the units in which it has one.

        Examples:
            >>> result.coefficients()["control"].tolist()
            ['c', 'e']
        """
        with self._asking(by, options, about_treatments=False) as averaging:
            tell(remarks.on_idle_options(averaging, self.fit))

            def rows(control: int) -> pd.DataFrame:
                target = targets.coefficient(self._panel, control, self._intercept)
                return answer(target, averaging, self.fits, self._by_horizon)

            return targets.of_controls(self._panel, rows)

    def placebo(self, by: By = None, **options: Unpack[Options]) -> pd.DataFrame:
        """An F test that the average marginal effect is zero at every negative horizon.

        In an event study it tests the negative levels of the categorical treatment. A treatment
        cannot move earlier outcomes, so a small `p_value` points to confounding, to anticipation,
        or to a persistent treatment whose lags should be controls.
        """
        with self._asking(by, options) as averaging:
            return placebo_test(targets.MARGINAL, averaging, self.fits)

    def peak(
        self, by: By = None, *, lowest: bool = False, **options: Unpack[Options]
    ) -> pd.DataFrame:
        """The dose at which the curve is highest, or with `lowest=True` lowest.

        The interval holds the doses at which the curve's slope may be zero. A peak outside the
        observed doses, or an end of the interval that is, is NaN, and a warning says so.
        """
        require_flag("lowest", lowest)
        find = functools.partial(ratios.peak, lowest=lowest)

        def rows(averaging: Averaging) -> pd.DataFrame:
            targets.require_dose(averaging.panel, "peak")
            return ratios.table(find, averaging, self.fits, self._by_horizon)

        return self._each(rows, by, options)

    def long_run(self, by: By = None, **options: Unpack[Options]) -> pd.DataFrame:
        """The effect of a lasting change in the treatment, once the outcome has settled.

        It is θ/(1 − ρ), where θ sums the mean effects of the treatment and its lags, and ρ the mean
        coefficients of the outcome's lags, if any. If ρ may be 1 it is NaN, and a warning says so.
        """
        return self._each(lambda own: self._dynamics(own.panel).long_run(own), by, options)

    def response(
        self, periods: int = 10, by: By = None, *, lasting: bool = True, **options: Unpack[Options]
    ) -> pd.DataFrame:
        """The outcome's path that the lags imply, from 0 to `periods` dates after a change.

        The treatment rises by one and stays there, or with `lasting=False` for one date only.
        """
        return self._each(
            lambda own: self._dynamics(own.panel).response(own, periods, lasting), by, options
        )

    def predict(
        self, policy: Policy, *, treatment: str | None = None, labels: Labels = "panel"
    ) -> pd.DataFrame:
        """For each cell in use: the outcome, and the model's value at the old and the new dose."""
        moves = policies.moves(policy, treatment, self._panel, self.fits)
        self._dynamics(self._panel).say_what_is_held()
        cells = self._stacked(moves.predictions)
        return moves.named(self._averaging(None, {"labels": labels}).relabelled(cells))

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
            remarks.require_shown(by, options, in_files=False)
            return summary_text(self, {"by": by, **options})

    def ranks(self, max_rank: int = 8) -> pd.DataFrame:
        """`rank_table` of the auxiliary series, standardised and filled as in the fit."""
        if has_no_factors(self._estimator.factors, self._estimator.augment):
            if not self._panel.series_names:
                raise InputError("This fit has no auxiliary series to count factors in. Give some.")
            return rank_table(self._panel.auxiliary, max_rank=max_rank)
        if self.fit.factors.eigenvalues is None:
            return rank_table(self._panel.auxiliary, max_rank=max_rank)
        return table_of_components(self.fit.factors, max_rank)

    def diagnostics(self) -> pd.DataFrame:
        """Tests of the residuals and the effects, and the units that move the average most.

        Each row has a check, its statistic and p-value, and a line of advice.
        """
        units, checks = self._panel.units, self._checks.found if self._checks else {}
        return self._stacked(lambda horizon, fit: diagnose(fit, units, checks.get(horizon)))

    def robustness(self) -> pd.DataFrame:
        """The overall effect under each neighbouring specification, which changes one thing.

        `difference` is that estimate less this one, and `std_error` and `p_value` are for the
        difference. `moves` marks one that is over half the radius of this fit's interval, and more
        than chance allows. `option` is what to fit then. `of` names the treatment, or the sum of
        the outcome's lags.

        Examples:
            >>> result.robustness()["neighbour"][0]
            'half-panel jackknife'
        """
        if (checks := self._checks) is None:
            with array_level():
                samples = prepared_samples(self._panel, self._estimator, self._intercept)
            settings = (self._estimator, self.variance, self._intercept, samples)
            checks = Checks(self._panel, self.fits, *settings)
        return checks.frame(self._by_horizon)

    def baselines(self, *, level: float | None = None, treatment: By = None) -> pd.DataFrame:
        """The overall marginal effect by seven estimators, on this result's cells and basis.

        `estimator` is two_way, mean_group, cce_mean_group, cce_pooled, paper, augmented or
        interactive. The paper's and the augmented one have this result's settings, and the others
        their customary standard errors.
        `units` counts those in use, and `note` says why any are not.

        Examples:
            >>> result.baselines()["estimator"].tolist()[:2]
            ['two_way', 'mean_group']
        """
        chosen = self.level if level is None else level
        averaging = self._averaging(None, {"level": chosen, "treatment": treatment})
        asked = averaging.treatments
        found = {h: baseline_rows(self._setup(h), self.variance, chosen, asked) for h in self.fits}
        return for_each_treatment(
            averaging,
            lambda own: self._stacked(lambda h, _: found[h][asked.index(own.treatments[0])]),
        )

    def plot(self, kind: str = "time", *, ax: "Axes | None" = None, **options: Any) -> "Figure":
        """Draw a plot in `ax`, or in a new figure.

        The kinds "time", "unit", "group", "curve" and "horizon" take the options of `ame` or
        `curve`, and all but "horizon" can be given one `horizon` to draw in place of the first.
        With `by`, "time", "curve" and "horizon" have a line for each group. "scree" and "factors"
        take no options, and "baselines" takes `level` and `horizon`. Several treatments get a
        panel each, unless `treatment` names one. "event" draws the levels of a categorical
        treatment, and "modifier" draws `effect_curve`.
        """
        from jaxfcf.report.render.treatments import plot_any  # matplotlib is slow to import

        with each_warning_once():
            return plot_any(self, self._panel, kind, ax, options)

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
            remarks.require_shown(by, options, in_files=True)
            settings = {"by": by, "local": local, **options}
            return save_result(self, self._panel, Path(folder).expanduser(), settings)

    def _about(self, position: int) -> "Result":
        """The same fit, as if it had this one treatment: its frames have no column `treatment`."""
        view = copy.copy(self)
        view._panel = self._panel.about(position)
        return view

    def _setup(self, horizon: int) -> Setup:
        sample = samples_of(self._panel, self._intercept)[horizon]
        return Setup(sample, self._estimator, self.fits[horizon])

    def _dynamics(self, panel: Panel) -> Dynamics:
        return Dynamics(panel, self.fits, self._estimator, self._intercept)

    def _averaging(self, by: By, options: Mapping[str, Any], whole: bool = False) -> Averaging:
        defaults = {"variance": self.variance, "level": self.level}
        panel = dataclasses.replace(self._panel, focus=None) if whole else self._panel
        return Averaging(panel, by, {**defaults, **options})

    @contextlib.contextmanager
    def _asking(
        self, by: By, options: Mapping[str, Any], about_treatments: bool = True
    ) -> Iterator[Averaging]:
        """A question's averages. All of its doubts come in one warning, once it is answered."""
        with each_warning_once():
            averaging = self._averaging(by, options, whole=not about_treatments)
            if not about_treatments and "treatment" in options:
                raise InputError("The controls' coefficients belong to no treatment. Drop it.")
            if not about_treatments and averaging.contrast and by is None:
                raise InputError("A contrast compares groups. Give by (--by) with it.")
            yield averaging
            tell(remarks.on_clusters(averaging, self.fit))
            tell(remarks.on_heavy_clusters(averaging, self.fit))
            if self._checks and averaging.axis == "time":
                tell(self._checks.on_dates())

    def _each(
        self, rows: Callable[[Averaging], pd.DataFrame], by: By, options: Mapping[str, Any]
    ) -> pd.DataFrame:
        with self._asking(by, options) as averaging:
            return for_each_treatment(averaging, rows)

    def _table(self, target: Callable[[Panel], Target], by: By, options: Options) -> pd.DataFrame:
        return self._each(
            lambda own: answer(target(own.panel), own, self.fits, self._by_horizon), by, options
        )

    def _effects(self, target: Target, averaging: Averaging) -> pd.DataFrame:
        return effects(target, averaging, self.fits, self._by_horizon)

    def _stacked(self, rows: Callable[[int, Fit], pd.DataFrame]) -> pd.DataFrame:
        frames = {horizon: rows(horizon, fit) for horizon, fit in self.fits.items()}
        return tidy.stacked(frames, self._by_horizon)
