"""Labels stay apart, and a missing value is what the file's writer or the user says it is."""

import csv

import numpy as np
import pandas as pd
import pytest

from jaxfcf.panel.totals import named_totals

from .sample import POP, D, Y, assert_clean, assert_refused, build, frame, text

assert_equal = np.testing.assert_array_equal
KIND = np.arange(42).reshape(3, 14) % 3


def with_kinds(*labels):
    return frame().assign(k=np.array(labels, dtype=object)[KIND.ravel()])


@pytest.mark.parametrize(
    "labels",
    [
        ("1.1", "1.10", "1.2"),
        ("1", "2", "None"),
        ("+1", "1", "2"),
        ("10", "1e1", "2"),
    ],
)
def test_texts_that_differ_are_different_groups_and_dummies(labels, save):
    for data in (with_kinds(*labels), save(text(with_kinds(*labels)))):
        panel = build(data, controls=["C(k)"])
        assert list(panel.groups("k").labels["k"]) == list(labels)
        assert_equal(panel.controls, np.stack([KIND == 1, KIND == 2], axis=2))
        assert_equal(panel.mask(f"k == '{labels[1]}'"), KIND == 1)
        spelt = panel.with_original_labels(panel.groups("k").labels, {"k": "k"})
        assert list(spelt["k"]) == list(labels)


@pytest.mark.parametrize("labels", [["007", "008"], ["FALSE", "TRUE"], ["1.10", "1.9"]])
def test_codes_keep_their_spelling_and_na_is_none_of_them(labels):
    assert list(build(with_kinds(*labels, "NA")).groups("k").labels["k"]) == labels


def test_a_number_does_not_pick_two_codes():
    table = with_kinds("1.1", "1.10", "1.2")
    assert_refused(["'1.1', '1.10'", "between quotes"], table, controls="k == 1.10")
    assert_equal(build(table).mask("k == 1.2"), KIND == 2)


def test_unused_columns_may_hold_anything():
    odd = {"a": [np.ones(2)] * 42, "b": [[1]] * 42, "c": [{}, "NA"] * 21, "name": [[0]] * 42}
    assert_clean(build(frame().assign(**odd, e=pd.cut(D.ravel(), 3), f=[b"x", "NA"] * 21)))


def test_spellings_of_a_whole_number_are_one_group_and_na_among_numbers_is_none():
    groups = build(with_kinds("1", "1.0", "NA")).groups("k")
    assert list(groups.labels["k"]) == [1]
    assert_equal(groups.codes, np.where(KIND == 2, -1, 0))


def test_a_cell_that_may_mean_zero_is_not_dropped_in_silence():
    assert "'None', which were taken as missing (14" in str(
        build(with_kinds("1", "2", "None"), controls="k").notes
    )
    assert "hold '-'" in build(with_kinds("1", "2", "-"), controls="C(k)").cautions[0]


@pytest.mark.parametrize("slip", ["WEST", "West.", "Ｗｅｓｔ", "Wést"])
def test_labels_that_look_alike_are_kept_apart_and_named(slip):
    panel = build(with_kinds("East", "West", slip), controls="k")
    assert len(panel.control_names) == 2
    assert repr(slip) in panel.cautions[0] and "East" not in panel.cautions[0]


def test_two_codes_with_one_label_stay_apart(tmp_path):
    labels = {"k": {0: "Kent", 1: "Kent", 2: "Essex"}}
    frame().assign(k=KIND.ravel()).to_stata(
        path := tmp_path / "p.dta", version=118, value_labels=labels
    )
    panel = build(path, controls="k")
    assert panel.control_names == ("k[Kent (code 1)]", "k[Essex]")
    assert_equal(panel.groups("k").codes, KIND)
    assert_equal(panel.mask("k == 'Kent'"), KIND < 2)
    assert_equal(panel.mask("k == 'Kent (code 1)'"), KIND == 1)


def as_r_writes(table):
    written = text(table.astype(object).where(table.notna(), "@"), quoting=csv.QUOTE_NONNUMERIC)
    return written.replace('"@"', "NA")


@pytest.mark.parametrize(
    ("written", "labels", "note"),
    [
        (as_r_writes(with_kinds("High", "Low", None)), ["High", "Low"], "is missing"),
        (as_r_writes(with_kinds("EU", "NA", None)), ["EU", "NA"], "is missing"),
        (text(with_kinds("High", "Low", None), na_rep="NA"), ["High", "Low"], "is missing"),
        (text(with_kinds("AS", "EU", "NA"), na_rep="NA"), ["AS", "EU", "NA"], None),
        (text(with_kinds("Asia", "Europe", "NA")), ["Asia", "Europe", "NA"], "as a label"),
        (text(with_kinds("A, b", "Europe", "NA")), ["A, b", "Europe", "NA"], "as a label"),
    ],
    ids=["R", "R with both", "readr", "codes", "unclear", "quotes for a comma"],
)
def test_na_among_labels_is_what_its_writer_meant(written, labels, note, save):
    assert_clean(panel := build(save(written)))  # so the unit NA keeps its name
    assert list(panel.groups("k").labels["k"]) == labels
    assert_equal(panel.groups("k").codes, np.where(len(labels) > KIND, KIND, -1))
    assert note in panel.notes[0] if note else not panel.notes


@pytest.mark.parametrize("missing", [{"Y": 99}, {"y": [99, -1]}, "y=99", ["y=99, 98", "x"]])
def test_a_code_for_one_column_spares_the_others(missing, save):
    index = 97.0 + np.arange(42) % 5
    table = frame().fillna({"y": 99}).assign(pop=index)
    for data in (table, save(text(table))):
        panel = build(data, {"missing": missing})
        assert_equal(panel.outcomes[0], Y)
        assert_equal(panel.controls.ravel(), index)
        assert (panel.notes, panel.cautions) == (("The missing code 99 took 1 cell of 'y'.",), ())
    shared = build(table, {"missing": 99})
    assert "99 took 8 cells of 'pop'" in shared.notes[1]
    assert "among the other values of 'pop'" in shared.cautions[0]


@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_code_removes_a_label_from_its_own_column(dtype):
    table = with_kinds("a", "b", "refused").astype({"k": dtype}).assign(j=lambda t: t.k)
    panel = build(table, {"missing": {"k": "refused"}})
    assert (len(panel.groups("k")), len(panel.groups("j"))) == (2, 3)


def test_codes_for_a_column_that_no_table_has_are_reported():
    assert "no column 'yy'" in build(read={"missing": {"yy": 99}}).cautions[0]
    wide = pd.DataFrame({"year": range(1990, 2004), "a": [99, *D[0, 1:]]})
    panel = build(read={"missing": {"a": 99}}, auxiliary=wide)
    assert (np.isnan(panel.auxiliary).sum(), panel.cautions) == (1, ())


def with_totals(*names):
    total = frame().groupby("year", as_index=False)[["y", "d", "pop"]].sum()
    others = (total.assign(country=name, region="Aggregates") for name in names)
    return pd.concat([frame().assign(region="Africa"), *others], ignore_index=True)


@pytest.mark.parametrize("drop", ["totals", "world", "region == 'Aggregates'", ["World", "totals"]])
def test_a_total_is_named_and_can_be_left_out(drop):
    (caution,) = build(with_totals("World")).cautions
    assert "'World'" in caution and "--drop-units" in caution
    assert_clean(panel := build(with_totals("World"), {"drop_units": drop}))
    assert_equal(panel.auxiliary, POP.T)
    assert (panel.notes, panel.cautions) == (
        ("Units left out by drop_units: 1 of 4, 'World'.",),
        (),
    )


def test_a_coded_total_is_known_by_its_name_in_another_column():
    table = with_totals("World").assign(code=np.arange(56) // 14)
    assert "'3 (World)'" in build(table, unit="code").cautions[0]
    assert_clean(build(table, {"drop_units": "totals"}, unit="code"), units=range(3))


def test_a_total_of_any_name_shows_in_its_sums():
    assert "'Rest' is the sum of all the others" in build(with_totals("Rest")).cautions[0]
    assert not build(with_totals("Rest"), treatment="y ^ 2", controls=()).cautions


@pytest.mark.parametrize(
    ("members", "totals"),
    [
        (["South Africa", "Central African Republic", "American Samoa"], ["Euro area", "Africa"]),
        (["USA", "FRA", "ZAF"], ["HIC", "SSF"]),
        (["DE", "FR", "EL"], ["EU27_2020", "EA19"]),
        (["Texas", "Ohio", "Utah"], ["United States", "Great Lakes"]),
        (["United States", "France"], ["Latin America & Caribbean", "Low & middle income"]),
        (["ALL", "SAS", "PRE", "MIC"], []),
    ],
)
def test_agencies_totals_are_told_from_their_members(members, totals):
    assert named_totals([*members, *totals, *"abcd"]) == totals
    assert named_totals(["Africa", "Asia", "Europe", "Oceania", "World"]) == ["World"]


def test_units_that_are_left_out_need_not_be_sound():
    table = pd.concat([frame(), frame().assign(country="Other", y="?", year="all")])
    assert_clean(build(table, {"drop_units": "Other"}))
    assert_refused(["no unit 'Othre'", "mean 'Other'"], table, {"drop_units": "Othre"})
    assert_refused(["No unit is left"], read={"drop_units": "d > 0"})
