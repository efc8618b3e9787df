"""Several treatments, modifiers, absorbed effects and weights, on a ragged table."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy import stats

import jaxfcf as fcf
from jaxfcf.cli import main

from .models import N, estimate, feols, on_dummies, table

MODEL = {"controls": "c", "absorb": [("region", "year")], "weights": "people"}
FIXED = {"scope": "sample"}  # the modifiers' means count as known, as they do for pyfixest
EFFECTS = "id + region^year"


@pytest.fixture(scope="module")
def data():
    return table()


@pytest.fixture(scope="module")
def both(data):
    return estimate(data, **MODEL)


@pytest.fixture(scope="module")
def peer(data):
    return feols(f"y ~ heat + rain + c | {EFFECTS}", data, "id", weights="people")


@pytest.fixture(scope="module")
def modified(data):
    return estimate(data, **MODEL, treatment="heat", modifiers=["poor", "z"])


@pytest.fixture(scope="module")
def event(data):
    return estimate(data, **MODEL, treatment="C(since, -1)")


@pytest.fixture(autouse=True)
def no_figures_left():
    yield
    pyplot.close("all")


def assert_agree(frame, values, errors):
    """Packages differ by a percent or so in their small-sample factors."""
    np.testing.assert_allclose(frame["estimate"], values, rtol=0, atol=1e-6)
    np.testing.assert_allclose(frame["std_error"], errors, rtol=0.02)


def combination(peer, rows):
    rows = np.atleast_2d(rows)
    return rows @ peer.coef().to_numpy(), np.sqrt(np.diag(rows @ peer._vcov @ rows.T))


def test_each_treatment_has_its_row(both, peer):
    frame = both.ame()
    assert frame.iloc[:, 0].tolist() == list(both.treatments) == ["heat", "rain"]
    assert frame.columns[0] == "treatment"
    assert_agree(frame, peer.coef()[:2], peer.se()[:2])
    assert frame["df"].tolist() == pytest.approx([N - 1] * 2)
    assert_agree(both.coefficients(), peer.coef()[2:], peer.se()[2:])
    pd.testing.assert_frame_equal(both.ame(treatment="rain"), frame[1:].reset_index(drop=True))


@pytest.mark.parametrize("cluster", [["state"], ["state", "year"]])
def test_clusters_of_one_and_two_ways(both, data, cluster):
    peer = feols(f"y ~ heat + rain + c | {EFFECTS}", data, "+".join(cluster), weights="people")
    assert_agree(both.ame(cluster=cluster), peer.coef()[:2], peer.se()[:2])


def test_contrasts_and_tests_run_across_treatments(both, peer):
    difference = both.ame(contrast="reference")
    assert difference["contrast"].tolist() == ["rain - heat"]
    assert_agree(difference, *combination(peer, [-1, 1, 0]))
    equal, zero = (both.ame(contrast=each).iloc[0] for each in ("equal", "zero"))
    assert equal["p_value"] == pytest.approx(difference["p_value"].item())
    values = peer.coef().to_numpy()[:2]
    wald = values @ np.linalg.solve(peer._vcov[:2, :2], values)
    assert zero["restrictions"] == 2
    # Hotelling's form has the factor (G − 2)/(G − 1), and a variance may differ by 4%.
    assert zero["statistic"] == pytest.approx(wald / 2, rel=0.07)


def test_a_policy_moves_one_treatment_or_several(both, peer, data):
    alone = both.effect("d + 2", treatment="rain")
    assert alone["treatment"].tolist() == ["rain"]
    assert_agree(alone, *combination(peer, [0, 2, 0]))
    policy = {"heat": "heat - 1", "rain": lambda d: d + 2}
    assert_agree(both.effect(policy), *combination(peer, [-1, 2, 0]))
    cells = both.predict(policy)
    np.testing.assert_allclose(cells["dose_rain"], data["rain"] + 2)
    change = combination(peer, [-1, 2, 0])[0].item()
    np.testing.assert_allclose(cells["prediction"] - cells["fitted"], change, atol=1e-6)


def test_each_treatment_may_have_its_own_basis(data):
    result = estimate(data, **MODEL, basis={"rain": fcf.Polynomial(2)})
    columns = data[["heat", "rain", "c"]].assign(square=data["rain"] ** 2)
    heat, rain, _, square = on_dummies(data, columns, ["id", ["region", "year"]])
    slopes = result.curve([0, 1], derivative=1)
    assert slopes["treatment"].tolist() == ["heat", "heat", "rain", "rain"]
    np.testing.assert_allclose(slopes["estimate"], [heat, heat, rain, rain + 2 * square])
    peak = result.peak(treatment="rain")["estimate"].item()
    assert peak == pytest.approx(-rain / (2 * square))


def test_slopes_by_unit_are_those_of_the_regression_on_dummies(data):
    model = MODEL | {"absorb": ["year", "trend(1)"], "slopes": "unit", "variance": fcf.EWC()}
    own = pd.get_dummies(data["id"]).to_numpy()
    roles = (data["heat"], data["rain"], data["c"], data["year"] - 2012)
    columns = np.column_stack([own * role.to_numpy()[:, None] for role in roles])
    expected = on_dummies(data, columns, ["id", "year"])[: 2 * N]
    np.testing.assert_allclose(estimate(data, **model).ame("unit")["estimate"], expected, atol=1e-7)


def test_modifiers_give_groups_and_a_curve(modified, data):
    formula = f"y ~ heat + heat:poor + heat:z + z + c | {EFFECTS}"
    peer = feols(formula, data, "id", weights="people")
    means = data.groupby("id")[["poor", "z"]].mean()

    def at(poor, z):
        weights = {"heat": 1, "heat:poor": poor, "heat:z": z}
        return [weights.get(name, 0) for name in peer.coef().index]

    groups = [at(poor, z) for poor, z in means.groupby("poor")["z"].mean().items()]
    assert_agree(modified.ame("poor", **FIXED), *combination(peer, groups))
    difference = modified.ame("poor", contrast="reference", **FIXED)
    assert_agree(difference, *combination(peer, np.diff(groups, axis=0)))
    curve = modified.effect_curve([-1, 9], modifier="z", **FIXED)
    assert (curve["z"].tolist(), curve["extrapolation"].tolist()) == ([-1, 9], [False, True])
    assert_agree(curve, *combination(peer, [at(0.5, -1), at(0.5, 9)]))
    line = modified.plot("modifier", modifier="z", grid=[-1, 9]).axes[0].lines[0]
    np.testing.assert_allclose(line.get_xydata(), curve[["z", "estimate"]])


def test_an_event_study_with_its_test_and_plot(event, data):
    levels = [-3, -2, 0, 1, 2]
    dummies = {f"at{k}": 1.0 * (data["since"] == level) for k, level in enumerate(levels)}
    formula = f"y ~ {' + '.join(dummies)} + c | {EFFECTS}"
    peer = feols(formula, data.assign(**dummies), "id", weights="people")
    frame = event.ame()
    assert frame["treatment"].tolist() == [f"since[{level}]" for level in levels]
    assert_agree(frame, peer.coef()[:5], peer.se()[:5])

    test, before = event.placebo().iloc[0], peer.coef().to_numpy()[:2]
    wald = before @ np.linalg.solve(peer._vcov[:2, :2], before)
    assert (test["treatment"], test["restrictions"]) == ("since", 2)
    assert test["statistic"] == pytest.approx(wald / 2, rel=0.07)  # as for two treatments
    assert test["p_value"] == pytest.approx(stats.f.sf(test["statistic"], 2, test["df"]))

    estimates, reference = event.plot("event").axes[0].lines[:2]
    np.testing.assert_allclose(estimates.get_xydata(), np.c_[levels, frame["estimate"]])
    assert reference.get_xydata().tolist() == [[-1, 0]]

    shares = pd.DataFrame(dummies).groupby(data["id"]).mean().mean().to_numpy()
    assert_agree(event.effect(-1), *combination(peer, [*-shares, 0]))


def test_plots_have_a_panel_for_each_treatment(both):
    labels = [ax.get_ylabel() for ax in both.plot("curve").axes]
    assert len(labels) == 2
    assert [ax.get_xlabel() for ax in both.plot("curve", treatment="rain").axes] == ["rain"]


def test_compare_lines_up_treatments_and_says_what_was_absorbed(both, data):
    plain = estimate(data, treatment="rain", absorb="year")
    lines = fcf.compare([plain, both], format="markdown", controls=True).splitlines()
    rows = {
        cells[1].strip(): [c.strip() for c in cells[2:4]]
        for cells in (line.split("|") for line in lines)
        if cells[1:]
    }
    heat, rain = (f"{value:.3f}" for value in both.ame()["estimate"])
    assert rows["heat"] == ["", heat]
    assert rows["rain"] == [f"{plain.ame()['estimate'].item():.3f}", rain]
    assert rows["c"] == ["", f"{both.coefficients()['estimate'].item():.3f}"]
    assert rows["Effects of year"] == ["yes", "no"]
    assert rows["Effects of region by year"] == ["no", "yes"]
    assert (rows["Weights"], rows["Factors"]) == (["", "people"], ["none", "none"])


def test_baselines_have_the_same_treatments_weights_and_effects(both, peer):
    rows = both.baselines().query("estimator == 'two_way'")
    assert rows["treatment"].tolist() == ["heat", "rain"]
    np.testing.assert_allclose(rows["estimate"], peer.coef()[:2], atol=1e-6)


def test_missing_and_zero_weights_leave_cells_out_by_name(data):
    people = data["people"].mask((data["id"] == 3) & (data["year"] < 2005)).mask(data["id"] == 5, 0)
    with pytest.warns(fcf.JaxfcfWarning, match="weight 'people' is missing, in '3'"):
        result = estimate(data.assign(people=people), **MODEL)
    assert any("is zero, in '5'" in note for note in result.notes)
    expected = on_dummies(
        kept := data[people > 0], kept[["heat", "rain", "c"]], ["id", ["region", "year"]]
    )
    np.testing.assert_allclose(result.ame()["estimate"], expected[:2])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"treatment": ["heat", "year * region"]}, "'region by year' explain the treatment 'year"),
        ({"treatment": ["heat", "year * id"], "absorb": "trend(1)"}, r"'trend\(1\)' explain"),
        ({"treatment": ["heat", "sum"]}, "'sum' is explained exactly by 'heat'"),
        ({"treatment": ["heat", "poor"]}, "'poor' never changes within a unit"),
        ({"treatment": ["heat", "1 * heat"]}, "is the same as 'heat'"),
        ({"treatment": []}, "treatment is empty"),
        ({"treatment": "C(heat)"}, "levels, and the most is 200"),
        ({"treatment": "C(since, 7)"}, "no level '7'"),
        ({"treatment": "C(since)", "basis": fcf.Polynomial(2)}, "'since' is categorical"),
        ({"basis": [fcf.Polynomial(2)] * 3}, "one for each of 'heat', 'rain'"),
        ({"basis": "auto"}, "only for one numeric treatment"),
        ({"absorb": [("id", "year")]}, "'id by year' has one cell"),
        ({"absorb": "trend(40)"}, "at most 21"),
        ({"absorb": "regoin#year"}, "Did you mean 'region'"),
        ({"weights": "people - 2"}, "negative .* at id"),
        ({"weights": "0 * people"}, "zero or missing wherever"),
        ({"modifiers": "poor", "slopes": "unit"}, "'poor' never changes within a unit.*common"),
        ({"modifiers": "0 * z"}, "is constant"),
        ({"modifiers": "heat"}, "same as the treatment"),
        ({"controls": "C(year)"}, r"absorb=\['year'\]"),
    ],
)
def test_bad_models_are_refused_by_name(data, model, message):
    data = data.assign(sum=2 * data["heat"] + data["year"] * data["region"])
    with pytest.raises(fcf.InputError, match=message):
        estimate(data, **MODEL | model)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda both, _: both.effect("heat + 1"), "Say which of 'heat', 'rain'"),
        (lambda both, _: both.ame(treatment="snow"), "no treatment 'snow'"),
        (lambda both, _: both.ame("d > 0"), "no column 'd'"),
        (lambda both, _: both.curve(contrast="equal"), "Only ame"),
        (lambda both, _: both.effect_curve(), "no modifier"),
        (lambda both, _: both.placebo(), "negative levels"),
        (lambda both, _: both.plot("event"), "one categorical treatment"),
        (lambda _, event: event.curve(), "categorical, so it has no curve"),
        (lambda _, event: event.effect(0.5), "level '0.5', which it never has"),
        (lambda _, event: event.effect(1, treatment="since[0]"), "cannot move one alone"),
    ],
)
def test_bad_questions_are_refused(both, event, ask, message):
    with pytest.raises(fcf.InputError, match=message):
        ask(both, event)


def test_parts_that_change_nothing_say_so(data):
    model = {"treatment": "heat", "absorb": "region", "weights": "id + 1", "slopes": "unit"}
    with pytest.warns(fcf.JaxfcfWarning, match="'id . 1' change nothing.*unit_weights"):
        result = estimate(data, **model)
    assert any("absorb=[('region', 'year')]" in note for note in result.notes)
    trend = estimate(data, treatment="heat", controls="year")
    assert any('absorb=["trend(1)"]' in note for note in trend.notes)


def test_a_few_heavy_clusters_are_warned_of(data):
    heavy = estimate(data.assign(people=1 + 999 * (data["id"] < 3)), **MODEL)
    with pytest.warns(fcf.JaxfcfWarning, match="about 3 of the 36 clusters"):
        heavy.ame()


def test_the_command_line_gives_the_same(both, data, peer, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXFCF_CACHE", "off")
    monkeypatch.setattr("gc.set_threshold", lambda *_: None)
    data.to_csv("panel.csv", index=False)
    line = (
        "fit panel.csv --unit id --time year --outcome y --treatment heat --treatment rain "
        "--control c --absorb region#year --weights people --factors none --slopes common "
        "--variance clustered --contrast reference --policy heat=d-1 --policy rain=d+2 --json"
    )
    with pytest.raises(SystemExit, match="0"):
        main(line.split())
    record = json.loads(capsys.readouterr().out)
    pd.testing.assert_frame_equal(pd.DataFrame(record["by_treatment"]), both.ame())
    assert_agree(pd.DataFrame(record["contrasts"]), *combination(peer, [-1, 1, 0]))
    assert_agree(pd.DataFrame(record["policy"]), *combination(peer, [-1, 2, 0]))
    assert record["jaxfcf_version"] == fcf.__version__
    assert record["specification"]["Absorbed"] == "region by year"


def test_an_event_study_is_saved_with_its_plot_and_test(event, tmp_path):
    names = {path.name for path in event.save(tmp_path)}
    assert {"event.png", "placebo.csv", "overall.csv"} <= names
    assert not {"curve.csv", "factors.png"} & names
    assert "since[2]" in (tmp_path / "summary.txt").read_text()
