"""Groups, conditions, clusters, contrasts and local curves, from the columns of a table."""

import json

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jaxfcf as fcf

from .sample import UNITS, fit, panel, predictions, slopes

NUMBERS = ["estimate", "std_error", "df"]


def table():
    data = panel()
    place = data["place"].map(UNITS.index)
    return data.assign(
        side=np.where(place % 2, "west", "east"),
        pair=np.minimum(place, 4),
        alone=place == 0,
        world="all",
    )


@pytest.fixture(scope="module")
def grouped():
    yield fit(table())
    pyplot.close("all")


@pytest.fixture(scope="module")
def cells():
    return table().join(slopes(panel()), on=["place", "year"])


def test_a_group_is_the_mean_of_its_cells(grouped, cells):
    cells = cells.assign(**{"year >= 1995": cells["year"] >= 1995, "s > 0": cells["s"] > 0})
    for by in ("side", "year >= 1995", "s > 0"):
        found = grouped.ame(by).set_index(by)["estimate"]
        pd.testing.assert_series_equal(found, cells.groupby(by)["value"].mean(), check_names=False)
    found = grouped.ame("side", where="s > 0")["estimate"]
    np.testing.assert_allclose(found, cells[cells["s > 0"]].groupby("side")["value"].mean())


def test_one_group_of_all_cells_is_the_overall_average(grouped):
    np.testing.assert_allclose(grouped.ame("world")[NUMBERS], grouped.ame()[NUMBERS])


def test_the_columns_of_units_and_dates_mean_those_axes(grouped):
    pd.testing.assert_frame_equal(grouped.ame("year"), grouped.ame("time"))
    pd.testing.assert_frame_equal(grouped.ame(["place"]), grouped.ame("unit"))


def test_a_test_of_two_groups_is_the_t_test_of_their_difference(grouped):
    east, west = grouped.ame("side")["estimate"]
    difference = grouped.ame("side", contrast="reference").iloc[0]
    assert (difference["contrast"], difference["estimate"]) == (
        "west - east",
        pytest.approx(west - east),
    )
    test = grouped.ame("side", contrast="equal").iloc[0]
    assert test["statistic"] == pytest.approx(
        difference["estimate"] ** 2 / difference["std_error"] ** 2
    )
    assert test["p_value"] == pytest.approx(difference["p_value"], rel=1e-6)


def test_groups_without_an_answer_say_why(grouped):
    with pytest.warns(fcf.JaxfcfWarning, match="no interval for 'alone: True': one unit") as caught:
        frame = grouped.ame("alone")
    assert caught[0].filename == __file__
    assert frame[["estimate", "conf_low"]].notna().to_numpy().tolist() == [[1, 1], [1, 0]]
    with pytest.warns(fcf.JaxfcfWarning, match="one unit"):
        assert grouped.ame("alone", contrast="equal")["p_value"].isna().all()
    with pytest.warns(fcf.JaxfcfWarning, match="no estimate for 'west': no cell in use"):
        frame = grouped.ame("side", where="side == 'east'")
    assert frame["estimate"].isna().tolist() == [False, True]


def test_a_local_curve_averages_the_units_that_saw_each_dose(grouped):
    data, grid = panel(), [-1.5, 6.0, 50.0]
    with pytest.warns(fcf.JaxfcfWarning, match="dose '50.0': no unit's range"):
        curve = grouped.curve(grid, local=True)
    ranges = data.groupby("place")["d"].agg(["min", "max"])
    for dose, row in zip(grid[:2], curve.itertuples(), strict=False):
        seen = (ranges["min"] <= dose) & (dose <= ranges["max"])
        assert 1 < row.units == seen.sum() < len(seen)
        expected = predictions(data, dose).groupby("place").mean()[seen].mean()
        assert row.estimate == pytest.approx(expected)
    assert curve["units"][2] == 0


def test_coefficients_are_the_means_of_the_units(result):
    data = panel()
    # Least squares is linear in y: adding a control to it adds one to that coefficient alone.
    moved = fit(data.assign(y=data["y"] + 2 * data["e"])).coefficients()
    frame = result.coefficients()
    assert frame["control"].tolist() == ["c", "e"]
    np.testing.assert_allclose(moved["estimate"] - frame["estimate"], [0, 2], atol=1e-9)
    np.testing.assert_allclose(frame["estimate"], np.mean(result.fit.coef, axis=0)[-2:])


def test_original_labels_merge_onto_the_table():
    data = panel().assign(year=lambda rows: rows["year"].astype(str))
    frame = fit(data).ame("time", labels="original")
    assert data.merge(frame, on="year")["estimate"].notna().sum() == len(data)


def test_plots_and_files_have_the_groups(grouped, cells, tmp_path):
    lines = grouped.plot("time", by="side").axes[0].lines
    assert [line.get_label().strip() for line in lines[:2]] == ["east", "west"]
    west = cells[cells["side"] == "west"].groupby("year")["value"].mean()
    np.testing.assert_allclose(lines[1].get_ydata(), west)
    grouped.save(tmp_path, "side", contrast="reference")
    record = json.loads((tmp_path / "result.json").read_text())
    assert {"by_group.csv", "contrasts.csv", "group.png"} < set(record["files"])
    found = [row["estimate"] for row in record["by_group"]]
    np.testing.assert_allclose(found, cells.groupby("side")["value"].mean())
    assert "west - east" in (tmp_path / "summary.txt").read_text()


def test_the_curve_plot_marks_low_support(result):
    with pytest.warns(fcf.JaxfcfWarning, match="Support is low"):
        ax = result.plot("curve", grid=np.linspace(-30, 10, 41)).axes[0]
    assert "Most units are extrapolated" in ax.get_legend_handles_labels()[1]


def test_an_average_over_few_of_the_clusters_says_so(grouped):
    with pytest.warns(fcf.JaxfcfWarning, match="rests on 4 clusters"):
        grouped.ame(cluster="pair", where="pair > 0")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "side"}, "at least 5 clusters, and cluster .--cluster. gives 2"),
        ({"cluster": "year"}, "must group whole units"),
        ({"cluster": "pair", "by": "unit"}, "does not apply by unit"),
        ({"where": "s > 99"}, "picks no cell"),
        ({"where": np.ones(3, bool)}, "a row for each unit"),
        ({"contrast": "reference"}, "Give by"),
        ({"by": "world", "contrast": "reference"}, "at least two groups"),
        ({"by": "side", "contrast": "all"}, "contrast must be one of"),
        ({"by": "side", "trim": 0.2}, "trim applies to the plain overall average"),
        ({"labels": "mine"}, "labels must be one of"),
    ],
)
def test_bad_groups_are_refused(grouped, options, message):
    with pytest.raises(fcf.InputError, match=message):
        grouped.ame(**options)
