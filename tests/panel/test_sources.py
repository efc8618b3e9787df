"""Data frames, and files in binary formats."""

import decimal
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from .sample import UNITS, assert_clean, assert_refused, build, frame, text

FRAMES = {
    "pandas": lambda table: table,
    "multiindex": lambda table: table.set_index(["country", "year"]),
    "named index": lambda table: table.set_index("year"),
    "index that is also a column": lambda table: table.set_index("year", drop=False),
    "shuffled": lambda table: table.sample(frac=1, random_state=0),
    "nullable": lambda table: table.convert_dtypes(),
    "arrow-backed": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda table: table.astype("category"),
    "objects": lambda table: table.astype(object),
    "text": lambda table: table.astype(str),
    "decimals": lambda table: table.assign(d=[decimal.Decimal(str(d)) for d in table.d]),
    "polars": pl.from_pandas,
    "lazy polars": lambda table: pl.from_pandas(table).lazy(),
    "arrow": pa.Table.from_pandas,
    "arrow batch": pa.RecordBatch.from_pandas,
    "dict": lambda table: table.to_dict("list"),
}
WRITERS = {
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "dta": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "old.dta": lambda table, path: table.to_stata(path, write_index=False, version=114),
    "parquet": lambda table, path: table.set_index(["country", "year"]).to_parquet(path),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_each_kind_of_frame_gives_the_clean_arrays(kind):
    assert_clean(build(FRAMES[kind](frame())))


def test_the_users_frame_is_left_alone():
    table = frame()
    table.attrs["origin"] = "survey"
    build(table).treatment[:] = 0
    pd.testing.assert_frame_equal(table, frame())
    assert table.attrs == {"origin": "survey"}


@pytest.mark.parametrize("data", [np.ones((3, 4)), [1, 2], 7])
def test_what_is_no_table_is_refused(data):
    assert_refused(["pandas, Polars or Arrow"], data)


@pytest.mark.parametrize("suffix", WRITERS)
def test_binary_formats_load_whole_and_are_refused_when_cut(suffix, tmp_path, save):
    path = tmp_path / f"panel.{suffix}"
    WRITERS[suffix](frame(), path)
    assert_clean(build(str(path)))
    content = path.read_bytes()
    assert_clean(build(save(content, "wrong extension.csv")))
    for share in (0.05, 0.5, 0.8):
        assert_refused(["cut off"], save(content[: int(share * len(content))], path.name))


def test_text_under_a_workbooks_name_loads(save):
    assert_clean(build(save(text(sep="\t"), "export.xls")))


def test_a_sheet_with_a_title_dates_and_numbers_as_text(tmp_path):
    months = pd.date_range("1990-01-31", periods=14, freq="ME")
    table = frame(months).astype({"d": object, "year": object})
    table.loc[2, ["d", "year"]] = [f" {table.d[2]}", "31/03/1990"]
    with pd.ExcelWriter(tmp_path / "panel.xlsx") as book:
        pd.DataFrame({"About": ["Collected in 2004"]}).to_excel(book, sheet_name="Notes")
        table.to_excel(book, sheet_name="Data", startrow=3, startcol=1, index=False, na_rep=".")
        book.sheets["Data"]["A1"] = "Growth by country"
    assert_clean(build(tmp_path / "panel.xlsx"), dates=months.to_period("M"))


def test_two_tables_in_a_workbook_need_the_option(tmp_path):
    path = tmp_path / "panel.xlsx"
    with pd.ExcelWriter(path) as book:
        frame().assign(d=1).to_excel(book, sheet_name="Draft", index=False)
        frame().to_excel(book, sheet_name="Final", index=False)
    assert_refused(["'Draft', 'Final'", "--sheet"], path)
    assert_refused(["no sheet 'Last'"], path, {"sheet": "Last"})
    for sheet in ("final", 2, "2"):
        assert_clean(build(path, {"sheet": sheet}))


def test_a_stray_cell_far_away_is_refused_before_the_sheet_is_loaded(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["ZZ100000"] = 1
    book.save(tmp_path / "panel.xlsx")
    assert_refused(["70,200,000 cells", "limit"], tmp_path / "panel.xlsx")


def test_stata_labels_name_units_and_leave_other_columns_numeric(tmp_path):
    table = frame(pd.date_range("1990", periods=14, freq="QS"))
    table = table.assign(country=np.repeat([3, 1, 2], 14), dose=np.arange(42) % 2)
    table.to_stata(
        tmp_path / "panel.dta",
        version=118,
        convert_dates={"year": "tq"},
        value_labels={"country": dict(zip([3, 1, 2], UNITS, strict=True)), "dose": {0: "none"}},
    )
    panel = build(tmp_path / "panel.dta", instrument="dose")
    assert_clean(panel, dates=pd.period_range("1990Q1", periods=14, freq="Q"))
    assert list(panel.instruments[0, :3, 0]) == [0, 1, 0]


def test_options_import_no_pandas_and_the_layer_imports_no_jax():
    program = (
        "import sys, jaxfcf; jaxfcf.ReadOptions(); assert 'pandas' not in sys.modules; "
        "import jaxfcf.panel.build; jaxfcf.read_fred; assert 'jax' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True, timeout=60)
