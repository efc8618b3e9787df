import time

import numpy as np
import pandas as pd
import pytest

from .sample import YEARS, D, assert_clean, assert_refused, build, frame, text

QUARTERS = pd.period_range("1998Q3", periods=14, freq="Q")
MONTHS = pd.period_range("1999-06", periods=14, freq="M")
DAYS = pd.date_range("1990-12-25", periods=14)
WEEKS = pd.date_range("1990-12-25", periods=14, freq="7D")
WEEKDAYS = pd.bdate_range("1990-12-24", periods=14)
HOURS = pd.date_range("1990-12-31 20:00", periods=14, freq="h")
FIRSTS, LASTS = MONTHS.to_timestamp(), MONTHS.to_timestamp(how="end").normalize()

SPELT = {
    **{
        form: ([form.format(year) for year in YEARS], YEARS)
        for form in ("{}.0", "{},00", "{:,}", "{}-01-01", "31/12/{}", "12/31/{}", "01/07/{}")
    },
    **{
        form: ([form.format(q.year, q.quarter) for q in QUARTERS], QUARTERS)
        for form in ("{}Q{}", "{}q{}", "{}-Q{}", "{}:Q{}", "Q{1} {0}", "{}{}", "{}:{}", "{}0{}")
    },
    **{
        form: ([form.format(m.year, m.month) for m in MONTHS], MONTHS)
        for form in ("{}m{}", "{}M{:02}", "{}-{:02}", "{}:{:02}", "{}{:02}", "{1}/{0}", "{1}/1/{0}")
    },
    **{
        f"first {form}": (FIRSTS.strftime(form), MONTHS)
        for form in ("%b %Y", "%B %Y", "%b-%y", "%d/%m/%Y", "%d%b%Y", "%m/%d/%y", "%Y-%m-%d %H:%M")
    },
    **{
        f"last {form}": (LASTS.strftime(form), MONTHS)
        for form in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%B %d, %Y", "%d-%b-%y")
    },
    "quarters as fractions": ([q.year + (q.quarter - 1) / 4 for q in QUARTERS], QUARTERS),
    "months as fractions": ([round(m.year + (m.month - 1) / 12, 3) for m in MONTHS], MONTHS),
    "quarter ends": (QUARTERS.strftime("%Y-%m-%d"), QUARTERS),
    "local midnights": (FIRSTS.tz_localize("Europe/Paris").astype(str), MONTHS),
    "a counter as text": ([str(t) for t in range(1, 15)], range(1, 15)),
    "every five years": (range(1950, 2020, 5), range(1950, 2020, 5)),
    "days": (DAYS.strftime("%d/%m/%Y"), DAYS),
    "weeks": (WEEKS.strftime("%Y-%m-%d"), WEEKS),
    "weekdays": (WEEKDAYS.strftime("%Y-%m-%d"), WEEKDAYS),
    "hours": (HOURS.strftime("%m/%d/%Y %I:%M %p"), HOURS),
    "hours with an offset": (HOURS.strftime("%Y-%m-%dT%H:%M:%S+00:00"), HOURS),
}


@pytest.mark.parametrize("spelling", SPELT)
def test_each_spelling_gives_the_same_dates_in_any_row_order(spelling, save):
    written, expected = SPELT[spelling]
    shuffled = frame(written).sample(frac=1, random_state=0)
    assert_clean(build(save(text(shuffled))), dates=expected)


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        (MONTHS, MONTHS),
        (QUARTERS, QUARTERS),
        (pd.period_range("1990", periods=14, freq="Y"), YEARS),
        (LASTS, MONTHS),
        (LASTS.date, MONTHS),
        (pd.date_range("1999-06", periods=14, freq="BME"), MONTHS),
        (FIRSTS.tz_localize("Asia/Tokyo"), MONTHS),
        (DAYS.as_unit("ns"), DAYS),
    ],
)
def test_stored_dates(stored, expected):
    assert_clean(build(frame(stored)), dates=expected)
    assert_clean(build(frame(stored).convert_dtypes(dtype_backend="pyarrow")), dates=expected)


def test_day_and_month_that_read_both_ways_need_the_option():
    table = frame().head(12).assign(year=[f"{k}/1/1990" for k in range(1, 13)])
    assert_refused(["'2/1/1990'", "1990-01-02", "1990-02-01", "--date-order"], table)
    assert str(build(table, {"date_order": "mdy"}).dates[-1]) == "1990-12"
    assert build(table, {"date_order": "dmy"}).dates[-1] == pd.Timestamp("1990-01-12")


def test_an_order_chosen_for_its_regularity_is_noted():
    assert "order dmy" in build(frame(FIRSTS.strftime("%d/%m/%Y"))).notes[0]


@pytest.mark.parametrize(
    ("dates", "words"),
    [
        ([*YEARS[:-1], "soon"], ["'soon'", "row 14"]),
        ([*YEARS[:-1], None], ["no date", "row 14"]),
        ([*YEARS[:-1], 20030], ["fill only 14", "mistyped"]),
        ([*YEARS[:-1], 2002.3], ["2002.3", "row 14"]),
        ([*YEARS[:-1], np.inf], ["inf", "row 14"]),
        ([*LASTS.strftime("%d/%m/%Y")[:-1], "07/31/2000"], ["'07/31/2000'", "--date-order"]),
        ([*LASTS.strftime("%Y-%m-%d")[:-1], "2000-02-30"], ["'2000-02-30'", "not a date"]),
        ([*QUARTERS.astype(str)[:-1], "2002m1"], ["'2002m1'", "mixes"]),
        ([*range(93, 100), *range(7)], ["century"]),
        ((LASTS - pd.Timestamp("1899-12-30")).days, ["day numbers"]),
        ([f"Jan-{year}" for year in range(43, 57)], ["century"]),
    ],
)
def test_bad_dates_are_named(dates, words):
    assert_refused(["'year'", *words], frame(dates))


@pytest.mark.parametrize(
    ("dates", "start", "end", "kept"),
    [
        (YEARS, 1992, "1995", slice(2, 6)),
        (YEARS, None, "1995-12-31", slice(0, 6)),
        (MONTHS, "1999:08", 1999, slice(2, 7)),
        (MONTHS, "2000Q1", "2000Q1", slice(7, 10)),
        (QUARTERS, 1999, pd.Timestamp("1999-08-15"), slice(2, 5)),
        (QUARTERS, "1999:2", "1999:4", slice(3, 6)),
        (DAYS, "27/12/1990", "Dec 1990", slice(2, 7)),
    ],
)
def test_a_range_includes_both_ends(dates, start, end, kept):
    panel = build(frame(dates), {"start": start, "end": end})
    assert list(panel.dates) == list(dates[kept])
    np.testing.assert_array_equal(panel.treatment, D[:, kept])


def test_a_range_with_no_dates_shows_the_tables_range():
    assert_refused(["2010", "1990 to 2003"], read={"start": 2010})


@pytest.mark.parametrize("kind", ["irregular", "irregular text", "regular", "sparse"])
def test_an_enormous_grid_is_refused_quickly(kind):
    rows = 5_000 if kind == "sparse" else 50_000
    seconds = np.arange(rows)
    if kind.startswith("irregular"):
        seconds = np.random.default_rng(0).integers(10**9, size=rows)
    stamps = pd.to_datetime(seconds, unit="s")
    table = pd.DataFrame({"country": np.arange(rows), "year": stamps, "y": 1, "d": 2, "pop": 3})
    started = time.process_time()
    assert_refused(["limit", "regular"], table.astype(str) if "text" in kind else table)
    assert time.process_time() - started < 5


def test_one_long_series_is_within_the_limits():
    hours = pd.date_range("2000", periods=100_000, freq="h")
    values = np.random.default_rng(0).normal(size=(100_000, 3))
    panel = build(pd.DataFrame(values, hours, ["y", "d", "pop"]), unit=None, time=None)
    np.testing.assert_array_equal(panel.treatment, values[None, :, 1])
    assert (panel.dates == hours).all()
