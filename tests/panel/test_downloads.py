"""Dates and layouts as downloads have them, and input that must not take long."""

import numpy as np
import pandas as pd
import pytest

from jaxfcf.panel.layout import Layout

from .sample import YEARS, D, assert_clean, assert_refused, build, frame, text

MONTHS = pd.period_range("1999-06", periods=14, freq="M")
QUARTERS = pd.period_range("1984Q1", periods=14, freq="Q")


@pytest.mark.parametrize(
    ("dates", "name", "cells"),
    [
        (MONTHS, "month", MONTHS.month),
        (MONTHS, "part", MONTHS.month.astype(float)),
        (MONTHS, "period", MONTHS.strftime("M%m")),
        (MONTHS, "month", MONTHS.strftime("%B")),
        (QUARTERS, "qtr", QUARTERS.quarter),
        (QUARTERS, "period", QUARTERS.quarter),
        (QUARTERS, "period", QUARTERS.strftime("Q0%q")),
    ],
)
def test_a_year_and_a_part_of_it(dates, name, cells, save):
    table = frame(dates.year).assign(**{name: list(cells) * 3})
    assert_clean(build(table, time=["year", name]), dates=dates)
    assert_clean(build(save(text(table)), time=[name, "year"]), dates=dates)


def test_the_parts_also_date_an_auxiliary_table_and_label_the_answers():
    table = frame(MONTHS.year).assign(month=list(MONTHS.month) * 3)
    wide = table.loc[13::-1, ["year", "month", "d"]].rename(columns={"d": "a"})
    panel = build(table, time=["year", "month"], auxiliary=wide)
    np.testing.assert_array_equal(panel.auxiliary, D[:1].T)
    spelt = panel.with_original_labels(pd.DataFrame({"date": MONTHS}), {"date": "date"})
    assert spelt[["year", "month"]].equals(table.loc[:13, ["year", "month"]])


def test_a_year_a_month_and_a_day():
    days = pd.date_range("1999-12-25", periods=14)
    table = frame(days.year).assign(m=list(days.month) * 3, day=list(days.day) * 3)
    assert_clean(build(table, time=["year", "m", "day"]), dates=days)


def test_the_yearly_means_of_the_bls_are_left_out_and_one_column_points_to_the_other():
    table = frame(MONTHS.year).assign(period=list(MONTHS.strftime("M%m")) * 3)
    table = pd.concat([table, table.head(1).assign(period="M13")])
    assert_clean(panel := build(table, time=["year", "period"]), dates=MONTHS)
    assert "'M13'" in panel.notes[0]
    assert panel.mask("year >= 2000").sum() == 21
    for time in ("year", "year * 100 + period"):
        assert_refused(["time=['year', 'period']"], table, time=time)


@pytest.mark.parametrize(
    ("cells", "dates"),
    [
        (QUARTERS.to_timestamp().strftime("%Y.%m"), QUARTERS),
        (QUARTERS.strftime("%Y.%m").astype(float), QUARTERS),
        (QUARTERS.strftime("%Y.0%q"), QUARTERS),
        (MONTHS.strftime("%Y.%m"), MONTHS),
        ([f"{month.year}.{month.month}" for month in MONTHS], MONTHS),
    ],
)
def test_a_month_after_a_point_means_the_same_in_a_bound(cells, dates):
    assert_clean(panel := build(frame(cells)), dates=dates)
    assert list(build(frame(cells), {"start": cells[2]}).dates) == list(dates[2:])
    assert panel.mask(f"year >= {cells[2]}")[0].sum() == 12


@pytest.mark.parametrize("ancient", [["10,000 BCE", "1 CE"], [-10_000, 0]])
def test_ancient_years_are_dropped_by_start(ancient, save):
    path = save(text(pd.concat([frame().head(2).assign(year=ancient), frame()])))
    assert_clean(build(path, {"start": 1900}))
    assert_refused(["-10000 to 2003", "--start"], path)
    wide = pd.DataFrame({"year": [*ancient, *YEARS], "a": [0, 0, *D[0]]})
    np.testing.assert_array_equal(build(read={"start": 1900}, auxiliary=wide).auxiliary, D[:1].T)


@pytest.mark.parametrize(
    ("heading", "dates"),
    [
        (lambda name, year: f"{name}{year - 1989}", range(1, 15)),
        (lambda name, year: f"{name}_w{year - 1989}", range(1, 15)),
        (lambda name, year: f"{name}{year % 100:02}", YEARS),
    ],
)
def test_columns_that_end_in_a_wave(heading, dates):
    wide = frame().rename(columns={"pop": "co2"}).pivot(index="country", columns="year")
    wide.columns = [heading(*column) for column in wide.columns]
    assert_clean(panel := build(wide.assign(q1=[1, 1, 2], q2=0, q3=0), controls="co2"), dates=dates)
    assert list(panel.groups("q1").of_units) == [0, 0, 1]


def test_stacked_rows_with_arrow_strings():
    assert_clean(build(frame().melt(["country", "year"]).convert_dtypes(dtype_backend="pyarrow")))


@pytest.mark.parametrize("flags", ["b@C", "@N", "ep@C"])
def test_a_number_with_two_flags(flags):
    assert_clean(build(frame().assign(d=[f"{value} {flags}" for value in D.ravel()])))


def test_nested_comparisons_read_their_column_once(monkeypatch):
    reads, column = [], Layout.column
    panel = build()
    monkeypatch.setattr(Layout, "column", lambda *given: reads.append(1) or column(*given))
    values = panel.evaluate("(0 < " * 12 + "1 * d" + " < 1.5)" * 12)
    np.testing.assert_array_equal(values, D < 1.5)
    assert len(reads) == 1


def test_a_long_cell_is_no_date():
    assert_refused(["not a date"], frame(["1" + "," * 10**6 + "a", *YEARS[1:]]))
