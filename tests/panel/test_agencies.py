"""Spellings, codes and headings that statistical agencies use."""

import io
import warnings

import numpy as np
import pandas as pd
import pyarrow.feather
import pytest

from .sample import YEARS, Y, assert_clean, assert_refused, build, frame, text

QUARTERS = pd.period_range("1990Q1", periods=14, freq="Q")
HALVES = [(1990 + k // 2, 1 + k % 2) for k in range(14)]
MONDAYS = pd.date_range("2020-01-06", periods=14, freq="7D")


@pytest.mark.parametrize(
    "spelling", ["{y}-T{q}", "Qtr {q} {y}", "{y}K{q}", "{y}-{roman}", "FY{y}Q{q}", "{y}Q{q} (p)"]
)
def test_quarters(save, spelling):
    numerals = ("I", "II", "III", "IV")
    dates = [
        spelling.format(y=each.year, q=each.quarter, roman=numerals[each.quarter - 1])
        for each in QUARTERS
    ]
    assert_clean(build(save(text(frame(dates)))), QUARTERS)


@pytest.mark.parametrize("spelling", ["{1}H{0}", "{0}-B{1}", "{0}.{1}", "{0}:{1}"])
def test_half_years_are_two_quarters_apart(save, spelling):
    panel = build(save(text(frame([spelling.format(*half) for half in HALVES]))))
    assert_clean(panel, pd.period_range("1990Q1", periods=28, freq="Q")[::2])


@pytest.mark.parametrize(
    "dates",
    [
        [f"week {number} 2020" for number in range(2, 16)],
        [f"2020-W{number:02}-1" for number in range(2, 16)],
        MONDAYS.to_period("W").astype(str),
    ],
)
def test_weeks_start_on_their_mondays(save, dates):
    assert_clean(build(save(text(frame(dates)))), MONDAYS)


def test_provisional_years(save):
    dates = [*map(str, YEARS[:-2]), "2002 (p)", "2003*"]
    assert_clean(build(save(text(frame(dates)))))


def test_a_column_is_found_by_the_code_in_its_heading():
    names = {"country": "REF_AREA: Reference area", "y": "Output [NY.GDP]"}
    assert_clean(build(frame().rename(columns=names), unit="REF_AREA", outcome="NY.GDP"))


def test_stacked_rows_on_two_scales_are_reported():
    stacked = frame().melt(["country", "year"], var_name="MEASURE", value_name="OBS_VALUE")
    assert not build(stacked.assign(UNIT_MULT=6)).cautions
    panel = build(stacked.assign(UNIT_MULT=np.where(stacked.country == "NA", 3, 6)))
    assert_clean(panel)
    assert "UNIT_MULT" in panel.cautions[0]


def test_empty_years_at_the_ends_of_a_wide_file_are_no_dates(save):
    stacked = frame().melt(["country", "year"], var_name="series")
    wide = stacked.pivot(index=["country", "series"], columns="year", values="value")
    assert_clean(build(save(text(wide.reindex(columns=range(1960, 2010)).reset_index()))))


@pytest.mark.filterwarnings("ignore:.*Feather")
def test_feather_of_version_1(save):
    stream = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):
        pyarrow.feather.write_feather(frame(), stream, version=1)
    assert_clean(build(save(stream.getvalue(), "panel.feather")))


@pytest.mark.parametrize("mark", ["#WERT!", "#¡DIV/0!", "#NV", ": @c", ": b@C", "(:)"])
def test_marks_of_a_missing_number(save, mark):
    assert_clean(build(save(text(na_rep=mark))))


def test_two_codes_in_one_option():
    coded = frame().fillna({"y": -99})
    assert_clean(build(coded, {"missing": "-999,-99"}))


def test_a_value_label_that_says_missing_is_reported(tmp_path):
    table = frame().assign(country=np.repeat([1, 2, 3], 14), pop=np.arange(42) % 21)
    path = tmp_path / "survey.dta"
    table.to_stata(path, write_index=False, value_labels={"pop": {20: "Refused"}})
    assert "Refused" in " ".join(build(path).cautions)
    assert np.isnan(build(path, {"missing": 20}).controls).sum() == 2


def test_the_lags_of_a_category_are_those_of_its_dummies():
    regime = np.random.default_rng(0).choice(["fixed", "float"], Y.shape)
    panel = build(frame().assign(regime=regime.ravel()), lags={"regime": 1})
    np.testing.assert_array_equal(panel.controls[:, 1:, 1], regime[:, :-1] == "float")


def test_merged_cells_in_stacked_rows_are_refused():
    stacked = frame().melt(["country", "year"], var_name="series")
    stacked["country"] = stacked.country.where(stacked.year == 1990)
    assert_refused(["country", "empty"], stacked)


@pytest.mark.parametrize(
    ("stored", "is_made_from_the_dose"),
    [
        (lambda d, rng: np.sin(2 * d), True),
        (lambda d, rng: d * rng.normal(size=(len(d), 1)), True),
        (lambda d, rng: d * rng.normal(size=d.shape[1]), True),
        (lambda d, rng: d + 0.3 * rng.normal(size=d.shape), False),
    ],
    ids=["any function", "times a unit's trait", "times a date's", "merely correlated"],
)
def test_controls_that_are_stored_functions_of_the_dose(stored, is_made_from_the_dose):
    rng = np.random.default_rng(0)
    y, d = rng.normal(size=(2, 30, 40))
    rows = pd.MultiIndex.from_product([range(30), range(40)], names=["country", "year"])
    table = pd.DataFrame({"y": y.ravel(), "d": d.ravel(), "pop": stored(d, rng).ravel()}, rows)
    assert bool(build(table).controls_from_treatment) == is_made_from_the_dose
