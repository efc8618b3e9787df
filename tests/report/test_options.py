"""Every option of a table is honoured or refused, and few clusters are never passed over."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxfcf as fcf

from .sample import ROLES, UNITS, N, T, fit, panel

PLACE = np.repeat(np.arange(N), T)


@pytest.fixture(scope="module")
def result():
    """The first unit has no weight and no region, like a national total among states."""
    return fit(
        panel().assign(
            half=np.where(PLACE < 4, "north", "south"),
            parity=PLACE % 2,
            region=np.where(PLACE, np.minimum(PLACE, 6), np.nan),
            people=np.where(PLACE, PLACE, np.nan),
            own=PLACE,
        )
    )


def cells(table, title):
    line = next(line for line in table.splitlines() if line.startswith(title))
    return [float(each) for each in re.findall(r"-?\d+\.\d+", line.removeprefix(title))]


def test_compare_shows_each_group_contrast_and_control_under_its_name(result):
    table = fcf.compare(result, by="half", contrast="reference", controls="e", digits=6)
    north, south = result.ame("half")["estimate"]
    slope = result.coefficients("half").set_index(["control", "half"])["estimate"]["e", "south"]
    expected = {"half = north": north, "half = south": south, "half: south - north": south - north}
    for title, value in (expected | {"e, half = south": slope}).items():
        assert cells(table, title) == [pytest.approx(value, abs=1e-6)]
    assert "Average marginal effect " not in table
    assert "c, half" not in table


def test_compare_shows_a_test_and_a_band(result):
    p_value = result.ame("half", contrast="equal")["p_value"].item()
    table = fcf.compare(result, by="half", contrast="equal")
    assert cells(table, "half: all equal, p-value") == [pytest.approx(p_value, abs=5e-4)]
    options = {"by": "year > 1995", "band": True, "variance": fcf.Bootstrap(0, 99)}
    ends = result.ame(**options).loc[0, ["band_low", "band_high"]].tolist()
    assert cells(fcf.compare(result, **options), "95% uniform band") == pytest.approx(
        ends, abs=5e-4
    )


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: fcf.compare(r, contrast="equal"), "Give by"),
        (lambda r: fcf.compare(r, variance=fcf.HC(), variances={"a": fcf.EWC()}), "one of them"),
        (lambda r: fcf.compare(r, controls="size"), "No fit has the control 'size'"),
        (lambda r: fcf.compare(r, treatment="rain"), "no treatment 'rain'"),
        (lambda r: fcf.compare(r, local=True), "An option must be"),
        (lambda r: r.summary(local=True), "An option must be"),
        (lambda r: r.summary(band=True), "shows no band"),
        (lambda r: r.coefficients(treatment="d"), "belong to no treatment"),
        (lambda r: r.ame(cluster=["half", "parity"]), "Two-way.*Clustered.*'half#parity'"),
        (lambda r: r.ame(cluster=["half", "parity", "own"]), "one or two columns"),
        (lambda r: r.ame(cluster="region"), "cluster is missing for"),
        (lambda r: r.ame(unit_weights="people"), "weight is missing"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(result, ask, message):
    with pytest.raises(fcf.InputError, match=message):
        ask(result)


def test_crossed_columns_make_one_key(result):
    expected = result.ame(cluster="own")
    for key in ("half#own", [("half", "own")]):
        np.testing.assert_allclose(result.ame(cluster=key), expected, rtol=1e-12)


def test_units_outside_where_need_no_weight_and_no_cluster(result):
    each, where = result.ame("unit")["estimate"].to_numpy()[1:], f"place != '{UNITS[0]}'"
    weighted = result.ame(where=where, unit_weights="people")["estimate"].item()
    assert weighted == pytest.approx(np.average(each, weights=np.arange(1, N)))
    filled = panel().assign(region=np.clip(PLACE, 1, 6))
    expected = fit(filled).ame(where=where, cluster="region")
    np.testing.assert_allclose(result.ame(where=where, cluster="region"), expected, rtol=1e-10)


@pytest.mark.parametrize("variance", [fcf.HC(), fcf.HAC("qs")])
def test_normal_critical_values_for_few_clusters_are_warned_of(result, variance):
    with pytest.warns(fcf.JaxfcfWarning, match="rests on 8 clusters.*normal critical values"):
        result.ame(cluster="own", variance=variance)


@pytest.mark.parametrize("question", ["ame", "peak"])
def test_a_group_of_few_clusters_is_answered_with_a_warning(result, question):
    with pytest.warns(fcf.JaxfcfWarning, match="rests on 4 clusters"):
        frame = getattr(result, question)("half", cluster="own")
    assert frame["half"].tolist() == ["north", "south"]


def test_a_dummy_counts_only_in_units_that_have_the_reference_level(data):
    party = np.random.default_rng(0).choice(["centre", "left", "right"], N * T)
    party[(PLACE < 3) & (party == "centre")] = "left"
    result = fit(
        data.assign(party=party, y=data["y"] + 20 * (party == "right")),
        controls=["c", "e", "party"],
    )
    found = result.coefficients().set_index("control")["estimate"]
    by_unit = result.coefficients("unit").query("control == 'party[left]'")["estimate"]
    assert by_unit.isna().tolist() == [True] * 3 + [False] * 5
    assert found["party[left]"] == pytest.approx(by_unit.mean())
    # The three units would measure left against right, and pull the mean to -7.5.
    assert abs(found["party[left]"]) < 1
    assert abs(found["party[right]"] - 20) < 1


def test_weights_on_one_common_slope_are_said_to_change_nothing(data):
    result = fit(data, slopes="common", basis=fcf.Polynomial(1))
    with pytest.warns(fcf.JaxfcfWarning, match="unit_weights can change nothing"):
        weighted = result.ame(unit_weights="size")
    assert weighted["estimate"].item() == pytest.approx(result.ame()["estimate"].item())
    assert "by date" in result.summary()
    assert "by unit" not in result.summary()


def test_few_degrees_of_freedom_are_told_of(result):
    unit, year = np.indices((60, 4)).reshape(2, -1)
    d, c = np.random.default_rng(0).normal(size=(2, len(unit)))
    data = pd.DataFrame({"place": unit, "year": year, "d": d, "c": c, "y": d * year})
    model = {"slopes": "common", "factors": fcf.PCA(0, constant=True), "augment": False}
    short = fcf.estimate(data, **ROLES, **model, controls="c")
    assert any("With 4 dates" in note and "Clustered()" in note for note in short.notes)
    assert not any("Clustered()" in note for note in result.notes)
    with pytest.warns(fcf.JaxfcfWarning, match="under three degrees of freedom"):
        assert short.ame()["df"].item() < 3


def test_the_jackknife_says_that_it_depends_on_order(data, result):
    assert any("their order" in note for note in fit(data, correction="jackknife").notes)
    assert not any("their order" in note for note in result.notes)
