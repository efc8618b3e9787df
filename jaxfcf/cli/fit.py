"""`jaxfcf fit`: its flags. What they do is in `fitting`."""

from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any, Literal

import typer

from jaxfcf.cli.choices import RULES
from jaxfcf.cli.startup import collect_garbage_rarely, use_compilation_cache

Variance = Literal["ewc", "hc", "qs", "parzen", "bartlett", "bootstrap", "clustered"]
Word = str | None
Words = list[str] | None
Count = int | None


def _flag(text: str, metavar: str | None = None, **settings: Any) -> Any:
    return typer.Option(help=text, metavar=metavar, **settings)


def _spelled(*names: str, text: str, metavar: str) -> Any:
    return typer.Option(*names, help=text, metavar=metavar)


def _switch(name: str, text: str) -> Any:
    return typer.Option(name, help=text, show_default=False)


def fit(
    file: Annotated[
        Path, typer.Argument(help="CSV, Excel, Stata, Parquet, FRED-MD and more.", readable=False)
    ],
    outcome: Annotated[str, _flag("The variable that responds.", "ROLE")],
    treatment: Annotated[
        list[str], _flag("What has the effect. Repeat for more. C(x) is an event study.", "ROLE")
    ],
    unit: Annotated[Word, _flag("The column of units. Omit it for one series.", "COLUMN")] = None,
    time: Annotated[
        Words, _flag("The column of dates. Give it twice for a year and a month.", "COLUMN")
    ] = None,
    control: Annotated[Words, _flag("A control. Repeat for more.", "ROLE")] = None,
    modifier: Annotated[
        Words,
        _spelled(
            "--modifier", "--modifiers", text="The effect may move with this.", metavar="ROLE"
        ),
    ] = None,
    absorb: Annotated[
        Words, _flag("Effects to take out: year, region#year, or each unit's trend(2).", "KEY")
    ] = None,
    weights: Annotated[Word, _flag("Weigh each cell of the regression by this.", "ROLE")] = None,
    auxiliary: Annotated[
        Words, _flag("A variable that the factors come from. Default: the controls.", "ROLE")
    ] = None,
    auxiliary_file: Annotated[
        Path | None,
        _flag("A wide table by date that the factors come from.", "FILE", readable=False),
    ] = None,
    instrument: Annotated[Words, _flag("An instrument. Repeat for 2SLS.", "ROLE")] = None,
    lag: Annotated[
        Words, _flag("Lags as controls: y=3 is lags 1 to 3, y=1,12 those two.", "ROLE=LAGS")
    ] = None,
    horizon: Annotated[
        Words, _flag("The outcome this far ahead: 4, 0-12, 0,6,12, or with placebos -3-12.", "H")
    ] = None,
    intercept: Annotated[bool, _flag("Give each unit an intercept.")] = True,
    augment: Annotated[
        bool | None,
        _flag("The augmented estimator, for applied work. Default: the paper's, checked by it."),
    ] = None,
    dose_factors: Annotated[
        Word, _flag("Augment with this many of the doses' factors, or auto.", "R")
    ] = None,
    residual_factors: Annotated[
        Word, _flag("Augment with this many factors of the residuals, or auto.", "R")
    ] = None,
    slopes: Annotated[
        Literal["unit", "common"], _flag("Each unit's own, or common ones for a short panel.")
    ] = "unit",
    degree: Annotated[
        Word, _flag("The polynomial's degree, auto, or 2,1 for two treatments. Default: 1.", "J")
    ] = None,
    spline: Annotated[Count, _flag("Use a cubic spline with this many knots.", "KNOTS")] = None,
    factors: Annotated[
        Literal["pca", "averages", "observed", "none"],
        _flag("How the auxiliary series give factors."),
    ] = "pca",
    rank: Annotated[Word, _flag(f"A number, or {RULES}. Default: growth-ratio.", "R")] = None,
    max_rank: Annotated[
        Count, _flag("The most that a rule may choose. Default: 8.", "R", max=1000)
    ] = None,
    standardize: Annotated[
        bool | None, _flag("Centre and scale each series. Default: only for FRED files.")
    ] = None,
    constant: Annotated[bool, _switch("--constant", "Add a constant factor.")] = False,
    max_iterations: Annotated[Count, _flag("Steps of EM for missing series.", "N")] = None,
    lasso: Annotated[bool, _switch("--lasso", "Choose each unit's controls by lasso.")] = False,
    max_selected: Annotated[Count, _flag("The most controls that the lasso keeps.", "N")] = None,
    jackknife: Annotated[
        bool, _switch("--jackknife", "Remove the bias from estimating the factors.")
    ] = False,
    halves: Annotated[
        bool, _switch("--halves", "Remove the bias from few dates, by the half-panel jackknife.")
    ] = False,
    variance: Annotated[Variance, _flag("How standard errors and intervals are made.")] = "ewc",
    bandwidth: Annotated[Word, _flag("For qs, parzen, bartlett: a number or andrews.", "B")] = None,
    cross_correlated: Annotated[
        bool, _switch("--cross-correlated", "Let neighbouring series' errors be correlated.")
    ] = False,
    draws: Annotated[Count, _flag("Bootstrap draws. Default: 999.", "N", max=100_000)] = None,
    seed: Annotated[int, _flag("The seed of the bootstrap and the stress test.", "N")] = 0,
    level: Annotated[float, _flag("The confidence level.", "SHARE")] = 0.95,
    scope: Annotated[
        Literal["population", "units", "sample"],
        _flag("Intervals for units like these, these units, or these units at these dates."),
    ] = "population",
    weight: Annotated[
        Word,
        _spelled(
            "--unit-weights", "--weight", text="Weigh the average over units.", metavar="ROLE"
        ),
    ] = None,
    trim: Annotated[float, _flag("Cut this share of units from each end.", "SHARE")] = 0,
    cluster: Annotated[
        Words, _flag("A column that groups similar units. Twice for two-way.", "COLUMN")
    ] = None,
    by: Annotated[Words, _flag("Also average in groups, by a column or condition.", "ROLE")] = None,
    where: Annotated[Word, _flag("Average only these cells, as in 'year>=1990'.", "ROLE")] = None,
    contrast: Annotated[
        Literal["reference", "pairwise", "equal", "zero"] | None,
        _flag("Compare the groups of --by, or else the treatments."),
    ] = None,
    cumulative: Annotated[
        bool, _switch("--cumulative", "Sum the effects over the horizons from 0.")
    ] = False,
    cumulative_level: Annotated[
        bool, _switch("--cumulative-level", "The response of a differenced outcome's level.")
    ] = False,
    start: Annotated[Word, _flag("The first date to keep.", "DATE")] = None,
    end: Annotated[Word, _flag("The last date to keep.", "DATE")] = None,
    encoding: Annotated[Word, _flag("A text file's encoding, such as cp1250.", "NAME")] = None,
    delimiter: Annotated[Word, _flag("The character between cells, or tab.", "CHAR")] = None,
    decimal: Annotated[Word, _flag("The decimal mark: . or ,", "CHAR")] = None,
    date_order: Annotated[Word, _flag("dmy, mdy or ymd, for 01/02/1990.", "ORDER")] = None,
    sheet: Annotated[Word, _flag("A sheet's name, or its position from 1.", "NAME")] = None,
    header_row: Annotated[Count, _flag("The row of column names, from 1.", "N")] = None,
    missing: Annotated[
        Words, _flag("A code for a missing value: -999, or y=99 for one column.", "CODE")
    ] = None,
    drop_units: Annotated[
        Words, _flag("A unit to leave out, a condition that picks units, or totals.", "UNIT")
    ] = None,
    variable_column: Annotated[
        Words, _flag("The column that names variables stacked in rows.", "COLUMN")
    ] = None,
    value_column: Annotated[Word, _flag("The column of their values.", "COLUMN")] = None,
    keep_outliers: Annotated[
        bool, _switch("--keep-outliers", "Skip the outlier rule of FRED files.")
    ] = False,
    policy: Annotated[
        Words, _flag("Also show the effect of these doses: 'd + 1', or 'rain=d + 1'.", "ROLE")
    ] = None,
    curve: Annotated[bool, _switch("--curve", "Also show the curve and its slope.")] = False,
    effect_curve: Annotated[
        bool, _switch("--effect-curve", "Also show the effect along each modifier.")
    ] = False,
    local: Annotated[
        bool, _switch("--local", "Show the curve of the units that were seen near each dose.")
    ] = False,
    peak: Annotated[bool, _switch("--peak", "Also show where the curve is highest.")] = False,
    long_run: Annotated[
        bool, _switch("--long-run", "Also show the long-run effect. It needs lags.")
    ] = False,
    response: Annotated[
        Count, _flag("Also show the path that the lags imply, this far ahead.", "PERIODS")
    ] = None,
    spread: Annotated[
        bool, _switch("--spread", "Also show how much the units' true effects differ.")
    ] = False,
    shrink: Annotated[
        bool, _switch("--shrink", "Also show each unit's effect, pulled toward the mean.")
    ] = False,
    coefficients: Annotated[
        bool, _switch("--coefficients", "Also show the controls' mean coefficients.")
    ] = False,
    baselines: Annotated[
        bool, _switch("--baselines", "Also show two-way fixed effects, mean group and CCE.")
    ] = False,
    stress_test: Annotated[
        bool, _switch("--stress-test", "Plant an effect in these data, and see who finds it.")
    ] = False,
    replications: Annotated[Count, _flag("Of the stress test. Default: 500.", "N", min=2)] = None,
    ranks: Annotated[bool, _switch("--ranks", "Also show what every rank rule chooses.")] = False,
    robustness: Annotated[
        bool | None, _flag("Show the neighbouring specifications, or skip them. Default: warn.")
    ] = None,
    diagnostics: Annotated[bool, _switch("--diagnostics", "Also test the fit.")] = False,
    labels: Annotated[
        Literal["panel", "original"], _flag("original spells units and dates as the file does.")
    ] = "panel",
    json: Annotated[bool, _switch("--json", "Print one JSON object in place of text.")] = False,
    out: Annotated[
        Path | None, _flag("Write tables and figures here.", "DIR", readable=False)
    ] = None,
) -> None:
    """Estimate average marginal effects from a file.

    FILE has a row for each unit and date. A ROLE is a column, or arithmetic on columns:

    \b
    jaxfcf fit cigar.csv --unit state --time year --outcome "log(sales)" \\
        --treatment "log(price/cpi)" --control "log(ndi/cpi)" --control "log(pimin/cpi)"
    """
    flags = SimpleNamespace(**locals())
    collect_garbage_rarely()
    use_compilation_cache()
    from jaxfcf.cli.fitting import run

    run(flags)
