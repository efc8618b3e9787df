import numpy as np
import pandas as pd
import pytest

import jaxfcf as fcf
from jaxfcf.panel.build import build_panel

from .sample import build, frame

LEVELS = [1, 2, 6, 24, 48]
LOG2, LOG3, LOG4 = np.log([2, 3, 4])


def fred_text(codes="1,2,3,4,5,6,7", levels=LEVELS):
    rows = [f"{k % 12 + 1}/1/{1990 + k // 12}" + f",{x}" * 7 for k, x in enumerate(levels)]
    return "\n".join(["sasdate,A,B,C,D,E,F,G", f"Transform:,{codes}", *rows, ",,,,,,,\n"])


def test_the_seven_transforms_by_hand(save):
    table = fcf.read_fred(save(fred_text()), outliers=False)
    nan = np.nan
    expected = [
        LEVELS,
        [nan, 1, 4, 18, 24],
        [nan, nan, 3, 14, 6],
        np.log(LEVELS),
        [nan, LOG2, LOG3, LOG4, LOG2],
        [nan, nan, LOG3 - LOG2, LOG4 - LOG3, -LOG2],
        [nan, nan, 1, 1, -2],
    ]
    np.testing.assert_allclose(table.T, expected)
    assert list(table.index) == list(pd.period_range("1990-01", periods=5, freq="M"))
    assert list(fcf.read_fred(save(fred_text()), transform=False).G) == LEVELS


def test_a_file_saved_again_by_a_spreadsheet_gives_the_same_table(save):
    path = save(fred_text())
    resaved = pd.read_csv(path).iloc[:, ::-1].to_csv(index=False, sep=";", decimal=",")
    table = fcf.read_fred(save(resaved, "resaved.csv"))
    pd.testing.assert_frame_equal(table, fcf.read_fred(path), check_like=True)


def test_the_range_is_cut_after_the_transform_and_before_the_outlier_rule(save):
    path = save(fred_text("1,2,1,1,1,1,1", [*range(1, 13), 500, 900, 300]))
    assert fcf.read_fred(path).attrs["outliers_by_series"]["A"] == 3
    late = fcf.read_fred(path, start=1991)
    assert (late.attrs["outliers"], list(late.B)) == (0, [488, 400, -600])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (fred_text("1,2,9,4,5,6,7"), "'C' has the unknown transform code '9'"),
        (fred_text("1,2,,4,5,6,7"), "'C' has the unknown transform code ''"),
        (fred_text(levels=[1, 2, -3]), "'D' is -3 in 1990-03"),
        (fred_text("1,1,1,1,1,1,7", [1, 0, 3]), "'G' is 0 in 1990-02"),
        (fred_text(levels=[]), "no rows"),
        ("date,A\n1990,1\n", "not a FRED"),
    ],
)
def test_a_bad_file_is_refused_by_series(content, message, save):
    with pytest.raises(fcf.InputError, match=message):
        fcf.read_fred(save(content))


def test_a_fred_file_as_auxiliary_keeps_its_own_conventions(save):
    path = save(fred_text(levels=[1.5 + k % 5 for k in range(24)], codes="1,1,1,1,1,1,1"))
    table = frame(pd.date_range("1990-03", periods=14, freq="MS").strftime("%d/%m/%Y"))
    panel = build(table, {"date_order": "dmy", "decimal": ","}, auxiliary=path)
    assert panel.series_names == tuple("ABCEFG")  # D is named like the treatment
    assert list(panel.auxiliary[:4, 1]) == [3.5, 4.5, 5.5, 1.5]


def test_the_check_values_of_fred_md(data_dir):
    table = fcf.read_fred(data_dir / "fred_md_2019-09.csv", start="1960:03", end="2014:12")
    assert (table.shape, table.attrs["outliers"]) == ((658, 128), 75)


def test_the_other_files_load_whole(data_dir):
    assert fcf.read_fred(data_dir / "fred_md_2024-06.csv").shape == (786, 126)
    with pytest.warns(fcf.JaxfcfWarning, match="CUSR0000SAS"):
        quarterly = fcf.read_fred(data_dir / "fred_qd.csv")
    assert (quarterly.shape, str(quarterly.index[0])) == ((264, 245), "1959Q1")
    panel = build_panel(data_dir / "fred_qd.csv", outcome="GDPC1", treatment="FEDFUNDS")
    assert list(panel.dropped_series) == ["CUSR0000SAS"]


def test_a_fred_file_or_frame_is_data_and_auxiliary_at_once(data_dir):
    path = data_dir / "fred_md_2019-09.csv"
    raw = pd.read_csv(path)
    changes = raw.UNRATE[1:].diff().to_numpy()[14:672]
    dates = {"start": "1960:03", "end": "2014:12"}
    for data, time in ((path, None), (raw, "sasdate"), (fcf.read_fred(path, **dates), "date")):
        read = fcf.ReadOptions(**dates)
        panel = build_panel(data, outcome="UNRATE", treatment="fedfunds", time=time, read=read)
        np.testing.assert_allclose(panel.outcomes[0][0], changes, atol=1e-12)
        assert panel.auxiliary.shape == (658, 126)
        assert not {"UNRATE", "FEDFUNDS"} & set(panel.series_names)
        assert "UNRATE in first differences" in panel.notes[0]
        assert "FEDFUNDS in first differences" in panel.notes[1]


@pytest.mark.parametrize(("keep", "missing"), [(False, 3), (True, 0)])
def test_outliers_can_be_kept_when_a_file_is_fitted(save, keep, missing):
    path = save(fred_text("1,2,1,1,1,1,1", [*range(1, 13), 500, 900, 300]))
    panel = build_panel(path, outcome="A", treatment="B", read=fcf.ReadOptions(keep_outliers=keep))
    assert np.isnan(panel.outcomes[0]).sum() == missing
    assert panel.auxiliary_is_fred
