"""What a file says about its own columns is honoured, or named."""

import io
import struct
import subprocess
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from .sample import POP, UNITS, D, Y, assert_clean, assert_refused, build, frame

assert_equal = np.testing.assert_array_equal
MONTHS = pd.period_range("1999-06", periods=14, freq="M")
QUARTERS = pd.period_range("1958Q2", periods=14, freq="Q")


def words(*numbers):
    return struct.pack(f">{len(numbers)}i", *numbers)


def r_text(text):
    return words(9, -1) if text is None else words(9 | 8 << 12, len(text.encode())) + text.encode()


def r_vector(values, **attributes):
    """R's serialisation of a vector, or of a list of vectors that are serialised already."""
    if isinstance(values[0], bytes):
        kind, body = 19, b"".join(values)
    elif isinstance(values[0], str):
        kind, body = 16, b"".join(map(r_text, values))
    else:
        array = np.asarray(values)
        kind, body = (
            (14, array.astype(">f8")) if array.dtype == float else (13, array.astype(">i4"))
        )
        body = body.tobytes()
    for name, value in attributes.items():
        value = value if isinstance(value, bytes) else r_vector(value)
        body += words(2 | 1 << 10, 1) + r_text(name.removesuffix("_")) + value
    flags = kind | bool(attributes) << 9 | ("class_" in attributes) << 8
    return words(flags, len(values)) + body + words(254) * bool(attributes)


def rds(**changes):
    columns = {name: r_vector(list(cells)) for name, cells in frame().items()} | changes
    about = {"names": list(columns), "class_": ["tbl", "data.frame"], "row.names": [-(2**31), -42]}
    head = b"X\n" + words(3, 0x40300, 0x30500, 5) + b"UTF-8"
    return head + r_vector(list(columns.values()), **about)


def test_r_integers_of_64_bits(save):
    whole = np.array([-(2**63), -5, *range(2**40, 2**40 + 40)])
    panel = build(save(rds(pop=r_vector(whole.view(float), class_=["integer64"]))))
    assert_equal(panel.controls.ravel(), [np.nan, *whole[1:]])


def test_odd_r_columns_do_not_stop_the_others(save):
    path = save(
        rds(
            d=r_vector(D.ravel(), dim=[42, 1]),
            pop=r_vector(POP.ravel(), class_=["units"]),
            pair=r_vector(np.ones(84), dim=[42, 2]),
            nested=r_vector([r_vector([1.0])] * 42),
            never=r_vector(np.full(42, np.inf), class_=["Date"]),
            k=r_vector([1, 2, -(2**31)] * 14, levels=["a", None], class_=["factor"]),
        )
    )
    assert_clean(panel := build(path))
    assert "class 'units'" in panel.notes[0] and "'pair', 'nested'" in panel.notes[1]
    assert_equal(panel.groups("k").codes.ravel(), [0, -1, -1] * 14)


def test_r_keeps_the_labels_and_missing_values_of_spss(save):
    classes = ["haven_labelled_spss", "haven_labelled"]
    labels = r_vector([3.0, 1.0, 2.0], names=UNITS)
    units = r_vector(np.repeat([3.0, 1, 2], 14), labels=labels, class_=classes)
    for declared in ({"na_values": [-9.0]}, {"na_range": [-9.01, -8.99]}):
        y = r_vector(np.nan_to_num(Y.ravel(), nan=-9), class_=classes, **declared)
        assert_clean(build(save(rds(country=units, y=y))))


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "Europe/London", "America/Los_Angeles"])
@pytest.mark.parametrize("is_named", [True, False])
def test_r_midnights_keep_their_month(zone, is_named, save):
    seconds = [time.timestamp() for time in MONTHS.to_timestamp().tz_localize(zone)] * 3
    times = r_vector(seconds, class_=["POSIXct", "POSIXt"], tzone=[zone * is_named])
    assert_clean(panel := build(save(rds(year=times))), dates=MONTHS)
    assert ("no known time zone" in str(panel.notes)) != is_named


def test_midnights_that_were_stored_in_utc_get_a_note():
    times = MONTHS.to_timestamp().tz_localize("Asia/Tokyo").tz_convert("UTC")
    assert "midnights of the next month" in build(frame(times)).notes[0]


@pytest.mark.parametrize(
    ("form", "dates"),
    [
        ("td", pd.date_range("1959-12-25", periods=14)),
        ("tc", pd.date_range("2001-12-31 20:00", periods=14, freq="h")),
        ("tw", pd.date_range("1950-01-08", periods=14, freq="7D")),
        ("tm", MONTHS.to_timestamp()),
        ("tq", QUARTERS.to_timestamp()),
        ("th", pd.date_range("1958-07", periods=14, freq="6MS")),
        ("ty", pd.date_range("1990", periods=14, freq="YS")),
    ],
)
def test_stata_dates_are_those_that_pandas_wrote(form, dates, tmp_path):
    frame(dates).to_stata(tmp_path / "p.dta", version=118, convert_dates={"year": form})
    assert_clean(build(tmp_path / "p.dta"), dates=build(frame(dates)).dates)


def test_a_stata_year_is_a_number(tmp_path):
    table = frame().assign(first=np.repeat([0, 1995, 2000], 14))
    pyreadstat.write_dta(table, tmp_path / "p.dta", variable_format={"year": "%ty", "first": "%ty"})
    panel = build(tmp_path / "p.dta", controls=["year - 1990", "year >= first"])
    assert_equal(panel.controls[0, :, 0], range(14))
    assert_equal(panel.controls[..., 1].sum(axis=1), [14, 9, 4])
    assert_refused(["is a date, and not a number"], frame(MONTHS), controls="year - 1990")


def test_a_readers_warning_reaches_the_user(save):
    frame().to_stata(stream := io.BytesIO(), version=118)
    with pytest.warns(UnicodeWarning):
        build(save(stream.getvalue().replace("São".encode(), b"S\xe3oo")))


@pytest.mark.parametrize("form", ["YYMMD7.", "MMYYS7.", "YYQRC9.", "NLDATE20.", "DTMONYY7."])
def test_every_sas_format_of_dates(form, tmp_path):
    days = (MONTHS.to_timestamp() - pd.Timestamp("1960")).days
    table = frame(days * (86_400.0 if form.startswith("DT") else 1))
    pyreadstat.write_xport(table, tmp_path / "p.xpt", variable_format={"year": form})
    assert_clean(build(tmp_path / "p.xpt"), dates=MONTHS)


def test_a_hidden_sheet_is_named_and_passed_over(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "p.xlsx") as book:
        frame().assign(d=1).to_excel(book, sheet_name="Draft", index=False)
        frame().to_excel(book, sheet_name="Final", index=False)
        book.sheets["Draft"].sheet_state = "hidden"
    assert_clean(build(path))
    for read in ({}, {"sheet": 1}):
        assert "hidden sheets 'Draft'" in build(path, read).notes[-1]


def test_an_index_of_dates_needs_no_name():
    series = frame(MONTHS.to_timestamp().date).head(14).set_index("year").rename_axis(None)
    assert list(build(series, unit=None, time=None).dates) == list(MONTHS)


@pytest.mark.parametrize("writer", ["to_parquet", "to_feather"])
def test_an_index_of_periods_is_read_in_a_fresh_process(writer, tmp_path):
    getattr(frame(MONTHS).set_index(["country", "year"]), writer)(tmp_path / "p")
    program = (
        "import sys; from jaxfcf.panel import build_panel; print(build_panel(sys.argv[1], "
        "outcome='y', treatment='d', unit='country', time='year').dates[0])"
    )
    printed = subprocess.check_output([sys.executable, "-c", program, tmp_path / "p"], timeout=120)
    assert printed.strip() == b"1999-06"
