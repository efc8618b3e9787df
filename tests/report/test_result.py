import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jaxfcf as fcf

from .sample import UNITS, YEARS, N, T, assert_matches, averaged, fit, macro, predictions, slopes


@pytest.mark.parametrize("variance", [fcf.EWC(), fcf.HC()])
def test_intervals_and_p_values_are_students(result, variance):
    row = result.ame(variance=variance, level=0.9).iloc[0]
    law = scipy.stats.t(row["df"]) if np.isfinite(row["df"]) else scipy.stats.norm
    radius = law.ppf(0.95) * row["std_error"]
    p_value = 2 * law.sf(abs(row["estimate"]) / row["std_error"])
    expected = [p_value, row["estimate"] - radius, row["estimate"] + radius]
    np.testing.assert_allclose(row[["p_value", "conf_low", "conf_high"]], expected, rtol=1e-10)


def test_a_bootstrap_gives_its_own_intervals_and_a_uniform_band(result):
    bootstrap = fcf.Bootstrap(0, draws=99)
    frame = result.ame("time", variance=bootstrap, band=True)
    estimate = result.fit.ame("time", bootstrap)
    np.testing.assert_array_equal(frame[["conf_low", "conf_high"]].T, estimate.interval(0.95))
    np.testing.assert_array_equal(frame[["band_low", "band_high"]].T, estimate.band(0.95))
    with pytest.raises(fcf.InputError, match="Bootstrap"):
        result.ame("time", band=True)


def test_a_curve_by_unit_keeps_labels_doses_and_flags_together(result, data):
    grid = [0.0, 3.0, 50.0]
    curve = result.curve(grid, "unit")
    ranges = data.groupby("place")["d"].agg(["min", "max"])
    for dose in grid:
        rows = curve[curve["dose"] == dose]
        assert_matches(rows, predictions(data, dose), "unit")
        outside = (dose < ranges["min"]) | (dose > ranges["max"])
        assert rows["extrapolation"].tolist() == outside[rows["place"]].tolist()


def test_the_overall_curve_says_how_many_units_saw_each_dose(result, data):
    with pytest.warns(fcf.JaxfcfWarning, match="Support is low at 35 of 41 doses"):
        curve = result.curve(np.linspace(-30, 10, 41))
    ranges = data.groupby("place")["d"].agg(["min", "max"])
    inside = [((ranges["min"] <= dose) & (dose <= ranges["max"])).mean() for dose in curve["dose"]]
    np.testing.assert_allclose(curve["support"], inside)
    assert curve["extrapolation"].equals(~curve["dose"].between(data["d"].min(), data["d"].max()))
    assert not result.curve()["extrapolation"].any()


def test_an_integral_weighs_the_curve(result, data):
    frame = result.integral([1, 2, 99], [-1, 1, 0])
    assert_matches(frame, predictions(data, 2.0) - predictions(data, 1.0))
    assert not frame["extrapolation"].item()


def policies(data):
    by_cell = data.set_index(["year", "place"])["s"].sample(frac=1, random_state=0)
    by_unit = pd.Series(range(N), pd.Index(UNITS, name="place"))[::-1]
    by_date = pd.Series(np.arange(T) / T, pd.Index(YEARS, name="year"))[::-1]
    return [
        (2, 2.0),
        ("d + s / 2", data["d"] + data["s"] / 2),
        (lambda d: np.maximum(d, 1), np.maximum(data["d"], 1)),
        (np.arange(T) / T, data["year"].map(by_date)),
        (by_cell, data["s"]),
        (by_unit, data["place"].map(by_unit)),
        (by_date, data["year"].map(by_date)),
    ]


def test_a_policy_can_be_given_in_every_form(result, data):
    for policy, doses in policies(data):
        changes = predictions(data, doses) - predictions(data, data["d"])
        assert_matches(result.effect(policy), changes)
    with pytest.warns(fcf.JaxfcfWarning, match="Support is low: as few as 0%"):
        far = result.effect("d + 50")
    assert far[["extrapolation", "support"]].iloc[0].tolist() == [True, 0]
    assert result.effect("d")[["extrapolation", "support"]].iloc[0].tolist() == [False, 1]


def test_d_stands_for_the_treatment_in_a_policy(result, data):
    other = fit(data.rename(columns={"d": "half"}).eval("half = half / 2"), treatment="2 * half")
    np.testing.assert_allclose(
        other.effect("d + 1")["estimate"], result.effect("d + 1")["estimate"]
    )


def test_predictions_are_by_cell(result, data):
    frame = result.predict("d + 1").set_index(["place", "year"])
    np.testing.assert_allclose(frame["prediction"], predictions(data, data["d"] + 1)[frame.index])
    np.testing.assert_allclose(frame["fitted"], predictions(data, data["d"])[frame.index])
    np.testing.assert_array_equal(frame["outcome"], data["y"])
    highest = data.groupby("place")["d"].transform("max")
    np.testing.assert_array_equal(frame["extrapolation"], data["d"] + 1 > highest)


def test_weights_go_by_label_and_trimming_cuts_both_ends(result, data):
    effects, sizes = averaged(slopes(data), "unit"), data.groupby("place")["size"].mean()
    for weights in ("size", sizes[::-1], sizes[::-1].to_dict()):
        found = result.ame(unit_weights=weights)["estimate"]
        np.testing.assert_allclose(found, np.average(effects, weights=sizes))
    np.testing.assert_allclose(result.ame(trim=0.25)["estimate"], np.sort(effects)[2:-2].mean())


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (lambda r: r.ame("region"), "no column 'region'"),
        (lambda r: r.ame(weights="size"), "An option must be one of"),
        (lambda r: r.ame(level=0), "level must be"),
        (lambda r: r.ame(unit_weights={"NA": 1}), r"weight is missing.* for '\$x'"),
        (lambda r: r.ame(unit_weights="size - 1.5"), r"negative for '\$x'\."),
        (lambda r: r.ame(unit_weights=[1] * N), "a dict or Series"),
        (lambda r: r.curve([]), "at least one dose"),
        (lambda r: r.curve("low"), "grid must hold numbers"),
        (lambda r: r.integral([1, 2], [1]), "one weight for each dose"),
        (lambda r: r.effect(np.ones(N)), "does not fit 8 units by 30 dates"),
        (lambda r: r.effect("lag(d)"), r"no finite dose for '\$x' at 1981"),
        (lambda r: r.effect("dose + 1"), "no column 'dose'"),
        (lambda r: r.effect(pd.Series(np.ones(T))), "must be indexed by"),
        (lambda r: r.first_stage(), "no first stage"),
    ],
)
def test_bad_questions_are_refused(result, question, message):
    with pytest.raises(fcf.InputError, match=message):
        question(result)


def test_the_rank_table_has_the_eigenvalues_and_every_rule(result):
    table = fcf.rank_table(macro(), max_rank=4)
    eigenvalues = np.linalg.svd(macro(), compute_uv=False) ** 2 / macro().size
    np.testing.assert_allclose(table["eigenvalue"][1:], eigenvalues[:5])
    np.testing.assert_allclose(table["share"][1:], eigenvalues[:5] / eigenvalues.sum())
    assert len(", ".join(filter(None, table["chosen_by"])).split(", ")) == 11
    assert {"growth-ratio", "ic2", "onatski"} <= set(table.loc[2, "chosen_by"].split(", "))
    for same in (macro().to_numpy(), macro().reset_index(), macro().reset_index(drop=True)):
        pd.testing.assert_frame_equal(fcf.rank_table(same, max_rank=4), table)
    pd.testing.assert_frame_equal(result.ranks(max_rank=4), table)


def test_diagnostics_find_what_was_planted(data):
    data["y"] += 3 * np.sin(data["year"] / 2) + np.where(data["place"] == "_u", 30 * data["d"], 0)
    checks = fit(data).diagnostics().set_index("check")
    for name, advice in (("cross-section dependence", "Add factors"), ("serial correlation", "HC")):
        assert checks.loc[name, "p_value"] < 0.01
        assert advice in checks.loc[name, "advice"]
    effects = averaged(slopes(data), "unit")
    assert checks.index[4] == "influence of _u"
    np.testing.assert_allclose(
        checks["statistic"].iloc[4], effects.drop("_u").mean() - effects.mean()
    )


def test_the_summary_has_the_model_and_the_effect(result, data):
    summary, effects = result.summary(), averaged(slopes(data), "unit")
    for part in ("polynomial of degree 2", "8 of 8", "from 1981 to 2010", "EWC; 95% interval"):
        assert part in summary
    assert f"{effects.mean():.4f}" in summary
    shrunk = result.ame("unit", shrink=True)["estimate"]
    assert effects.mean() < shrunk.max() < effects.max()
    assert f"{shrunk.max():.4f} (" in summary
    assert repr(summary) == str(summary)
