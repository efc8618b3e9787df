"""From a study's results to paired differences, adjusted power, tables and plots.

The studies here are made of normal draws, whose answers are known.
"""

import io
import itertools
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from scipy import stats

import jaxfcf as fcf
from jaxfcf.study.storage import Cell, Stored

Z = stats.norm.ppf(0.975)
# An estimator's error is bias + scale × (0.8 shared + 0.6 own), and it claims an s.e. of 1.
ESTIMATORS = {"paper": (0.0, 1.0), "least squares": (0.3, 1.5), "two_way": (-0.2, 1.0)}
RADII = {"hc": 0.8 * Z, "ewc": Z}


def made_study(count=400, effects=(0, 2), sizes=(50, 100), seed=0, estimators=ESTIMATORS):
    """A grid in which two_way has errors of its own, and no estimate of the first date."""
    normal = np.random.default_rng(seed).standard_normal
    bias, scale = np.array(list(estimators.values())).T
    errors = bias + scale * (0.8 * normal((count, 1)) + 0.6 * normal((count, len(bias))))
    radii = np.array([[Z, Z] if name == "two_way" else list(RADII.values()) for name in estimators])
    own = [name for name in estimators if name == "two_way"]
    cells = []
    for units, effect in itertools.product(sizes, effects):
        arrays = dict.fromkeys(("rank", "units_left_out", "status"), np.zeros(errors.shape, int))
        arrays |= dict.fromkeys(("centred", "converged"), np.ones(errors.shape, bool))
        for target in ("first_date", "overall"):
            estimate = effect + errors * (50 / units) ** 0.5
            radius = np.broadcast_to(radii * (50 / units) ** 0.5, (count, *radii.shape))
            fields = {"truth": np.full(count, float(effect)), "estimate": estimate}
            fields |= {"conf_low": estimate[..., None] - radius, "std_error": radius / Z}
            fields |= {"conf_high": estimate[..., None] + radius, "df": np.inf * radius}
            arrays |= {f"{name}:{target}": values[..., None] for name, values in fields.items()}
            arrays[f"band_covers:{target}"] = np.nan * radius
        skipped, parameters = {k: ["first_date"] for k in own}, {"units": units, "effect": effect}
        label = f"{units} and {effect}"
        cells.append(Cell(label, {}, ["first_date", "overall"], arrays, parameters, skipped))
    settings = {"seed": seed, "level": 0.95, "estimators": estimators, "variances": RADII}
    return fcf.Study(Stored(settings | {"own_variance": own}, cells))


@pytest.fixture
def study():
    yield made_study()
    pyplot.close("all")


def test_differences_are_those_of_a_paired_t_test(study):
    study._stored.cells[1].arrays["conf_low:overall"][:30, 1] = np.nan
    draws = study.to_frame().query("design == '50 and 2' and target == 'overall' and not failed")
    draws = (
        draws.assign(
            bias=draws.estimate - 2,
            mse=(draws.estimate - 2) ** 2,
            coverage=1.0 * draws.conf_low.le(2) * draws.conf_high.ge(2),
            rejection=1.0 * (draws.conf_low.gt(0.5) | draws.conf_high.lt(0.5)),
        )
        .set_index(["estimator", "variance_method", "replication"])
        .sort_index()
    )
    rows = study.compare("paper", 0.5).query("design == '50 and 2' and target == 'overall'")
    assert list(rows.replications) == [370, 370, 400, 400]
    assert list(rows.variance_method) == ["hc", "ewc"] * 2
    for row in rows.to_dict("records"):
        variance = "own" if row["estimator"] == "two_way" else row["variance_method"]
        own = draws.xs((row["estimator"], variance))
        other = draws.xs(("paper", row["variance_method"])).loc[own.index]
        for name in ("bias", "mse", "coverage", "rejection"):
            limits = stats.ttest_rel(own[name], other[name]).confidence_interval(0.9)
            margin = stats.t.ppf(0.95, len(own) - 1) * row[f"{name}_difference_mcse"]
            assert row[f"{name}_difference"] + margin == pytest.approx(limits.high)
            assert row[f"{name}_difference"] - margin == pytest.approx(limits.low)
    assert set(study.compare("two_way").target) == {"overall"}


def test_estimators_with_no_replication_in_common_are_refused(study):
    def part(cell):
        for target in cell.targets:
            low = cell.arrays[f"conf_low:{target}"]
            low[::2, 0], low[1::2, 1] = np.nan, np.nan

    part(study._stored.cells[0])
    with pytest.warns(fcf.JaxfcfWarning, match="50 and 0: 'least squares' and 'paper' have rows"):
        assert study.compare("paper").mse_difference.isna().sum() == 4
    for cell in study._stored.cells:
        part(cell)
    with pytest.raises(fcf.InputError, match="'least squares' and 'paper' have no replication"):
        study.compare("paper")
    assert set(study.compare("paper", estimators="two_way").replications) == {200}


def test_adjusted_power_and_its_error_are_right_over_many_studies():
    """|error| / 1.5 has the critical value Z whatever the intervals claim."""
    loose, studies = {"loose": (0.0, 1.5)}, 150
    found = [made_study(1000, (0, 3), (50,), seed, loose).power() for seed in range(studies)]
    rows = pd.concat(found).query("variance_method == 'hc'")
    null, rows = rows[rows.effect == 0], rows[rows.effect == 3]
    assert (null.adjusted_power == 0.05).all()
    np.testing.assert_array_equal(rows["size"], null.rejection)
    spread = rows.adjusted_power.std()
    exact = stats.norm.sf(Z - 2) + stats.norm.cdf(-Z - 2)
    assert rows.adjusted_power.mean() == pytest.approx(exact, abs=4 * spread / studies**0.5)
    # A standard deviation from n studies has a relative error of 1 / √(2n).
    assert rows.adjusted_power_mcse.mean() == pytest.approx(spread, rel=4 / (2 * studies) ** 0.5)


def test_a_design_takes_its_critical_values_from_its_own_null(study):
    rows = study.power().drop_duplicates("design")
    assert list(rows.null_design) == ["50 and 0"] * 2 + ["100 and 0"] * 2
    del study._stored.cells[2]
    with pytest.raises(fcf.InputError, match="'100 and 2' needs one like it"):
        study.power()


def test_the_table_has_parameters_down_and_estimators_across(study):
    table = study.table(["bias", "coverage"], targets="overall", errors=True)
    assert list(table.index) == [(50, 0), (50, 2), (100, 0), (100, 2)]
    assert list(table["bias"]) == [(name, "") for name in ESTIMATORS]
    for row in study.summary().query("target == 'overall'").to_dict("records"):
        found = table.loc[row["units"], row["effect"]]
        assert found["bias", row["estimator"], ""] == row["bias"]
        for name in ("coverage", "coverage_mcse"):
            assert found[name, row["estimator"], row["variance_method"]] == row[name]
    more = study.table(["mse_difference", "adjusted_power"], targets="overall", reference="paper")
    mse = study.table("mse", targets="overall")["mse"].droplevel(1, axis=1)
    np.testing.assert_allclose(more["mse_difference", "two_way", ""], mse.two_way - mse.paper)
    powers = study.power().query("estimator == 'paper' and variance_method == 'hc'")
    np.testing.assert_array_equal(more["adjusted_power", "paper", "hc"], powers.adjusted_power)


@pytest.mark.parametrize("errors", [False, True])
def test_latex_holds_each_figure_once_however_it_is_cut_to_fit(study, errors):
    text, table = study.to_latex(errors=errors), study.table(errors=errors)
    assert text.count("units & effect") > 1
    figures = re.findall(r"(?<![{\d])(-?\d\.\d{3})", text.replace("$-$", "-"))
    assert sorted(figures) == sorted(f"{v:z.3f}" for v in table.to_numpy().ravel() if v == v)
    assert ("(0.0" in text) == errors


@pytest.mark.parametrize(
    ("draw", "titles"),
    [
        (lambda study: study.plot(), ["first_date", "overall"]),
        (lambda study: study.plot(by="units", targets="overall"), ["units = 50", "units = 100"]),
        (lambda study: study.plot_power(adjusted=True), ["units = 50", "units = 100"]),
        (lambda study: study.plot_power(by="estimator"), list(ESTIMATORS)),
        (lambda study: study.plot(Figure().add_subplot()), [""]),
    ],
)
def test_plots_have_panels_and_a_legend_within_the_page(study, draw, titles):
    figure = draw(study)
    assert [ax.get_title() for ax in figure.axes] == titles
    figure.savefig(io.BytesIO(), format="png")
    (legend,) = figure.legends or [figure.axes[0].get_legend()]
    assert len(legend.get_texts()) >= 4
    assert all(figure.bbox.contains(*corner) for corner in legend.get_window_extent().corners())


def test_plots_show_the_figures_under_their_names(study):
    ax = study.plot(by="units", targets="overall").axes[0]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["effect = 0", "effect = 2"]
    chosen = "target == 'overall' and estimator == 'paper' and variance_method == 'ewc'"
    drawn = {bars.get_label().strip(): bars[0] for bars in ax.containers}
    assert list(drawn["paper, ewc"].get_xdata()) == list(study.summary().query(chosen).coverage[:2])
    ax = study.plot_power(adjusted=True).axes[1]
    drawn = {bars.get_label().strip(): bars[0] for bars in ax.containers}
    powers = study.power().query(chosen)[["effect", "adjusted_power"]]
    np.testing.assert_array_equal(drawn["paper, ewc"].get_xydata(), powers[2:])


@pytest.mark.parametrize("x", [None, "truth"])
def test_power_curves_are_told_apart_when_the_truth_is_noisy(study, x):
    study._stored.cells[0].arrays["truth:overall"] += 0.01
    study._stored.cells[1].arrays["truth:overall"] -= 0.01
    assert [ax.get_title() for ax in study.plot_power(x).axes] == ["units = 50", "units = 100"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda study: study.compare("papr"), "reference must be"),
        (lambda _: made_study(estimators={"paper": (0, 1)}).compare("paper"), "no other estimator"),
        (lambda study: study.power(null=1), "is always 1, and the grid has 0"),
        (lambda _: made_study(19).power(), "at least 20 replications"),
        (lambda study: study.table(targets="unit"), "A target must be"),
        (lambda study: study.table([]), "A column must be"),
        (lambda study: study.to_latex("mse_difference"), "reference="),
        (lambda study: study.plot(by="rho"), "by must be"),
        (lambda study: study.plot(Figure().add_subplot(), by="units"), "Leave out ax"),
    ],
)
def test_what_cannot_be_answered_is_refused(study, call, message):
    with pytest.raises(fcf.InputError, match=message):
        call(study)
