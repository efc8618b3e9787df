"""Groups, conditions and categorical controls."""

import numpy as np
import pandas as pd
import pytest

from jaxfcf.errors import InputError

from .sample import POP, D, Y, assert_refused, build, frame, text

assert_equal = np.testing.assert_array_equal
KIND = np.arange(42).reshape(3, 14) % 3
MONTHS = pd.period_range("1999-06", periods=14, freq="M")


def table():
    return frame().assign(
        region=np.repeat(["West", "South", "West"], 14),
        size=np.repeat([10, 9, 100], 14),
        kind=np.array(["low", "mid", "top"])[KIND.ravel()],
    )


def test_groups_know_what_they_split(save):
    panel = build(save(text(table().drop(3).sample(frac=1, random_state=0))))
    regions, sizes, late = (panel.groups(by) for by in ("Region", "size", "year >= 2000"))
    assert (regions.kind, list(regions.of_units)) == ("unit", [1, 0, 1])
    assert regions.labels.to_dict("list") == {"region": ["South", "West"]}
    assert list(sizes.labels["size"]) == [9, 10, 100]
    assert (late.kind, list(late.of_dates)) == ("time", [0] * 10 + [1] * 4)
    assert late.labels.to_dict("list") == {"year >= 2000": [False, True]}
    both = panel.groups(["region", "year >= 2000"])
    assert (both.kind, len(both), list(both.labels.iloc[2])) == ("cell", 4, ["West", False])
    assert_equal(both.codes[2], [2] * 10 + [3] * 4)
    assert panel.groups("y > 0").codes[1, 4] == -1
    assert list(panel.groups(["unit", "kind"]).labels) == ["country", "kind"]


def test_a_category_keeps_its_order():
    ordered = table().astype({"kind": pd.CategoricalDtype(["top", "unused", "mid", "low"])})
    groups = build(ordered).groups("kind")
    assert list(groups.labels["kind"]) == ["top", "mid", "low"]
    assert_equal(groups.codes, 2 - KIND)


def test_a_condition_does_not_hold_where_it_is_missing():
    panel = build(table())
    assert_equal(panel.mask("y > 0 & region == 'south'"), (Y > 0) & [[False], [True], [False]])
    assert_equal(panel.mask("~(y > 0)"), Y <= 0)
    assert panel.mask("y > 0 | d > 0").all()
    with pytest.raises(InputError, match="true or false"):
        panel.mask("pop")
    with pytest.raises(InputError, match="Did you mean 'South'"):
        panel.mask("region == 'Suoth'")


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("year >= 2000", slice(7, 14)),
        ("year <= 1999", slice(0, 7)),
        ("1999 < year", slice(7, 14)),
        ("year == '2000Q1'", slice(7, 10)),
        ("'1999-08' <= year < 200002", slice(2, 8)),
    ],
)
def test_dates_are_compared_as_periods(where, kept):
    panel = build(frame(MONTHS.strftime("%Y%m").astype(int)))
    assert list(panel.dates[panel.mask(where)[0]]) == list(MONTHS[kept])
    assert panel.time_unit == "months"


@pytest.mark.parametrize(
    ("cells", "role"),
    [
        (table()["kind"], "k"),
        (table()["kind"].astype("category"), "k"),
        (pd.Categorical(KIND.ravel() + 1), "k"),
        (KIND.ravel() * 5, "C(k)"),
        (KIND.ravel(), "C(2 * k)"),
    ],
)
def test_a_categorical_control_becomes_dummies(cells, role):
    panel = build(frame().assign(k=cells), controls=[role, "pop"])
    assert_equal(panel.controls, np.stack([KIND == 1, KIND == 2, POP], axis=2))
    assert_equal(panel.auxiliary, POP.T)
    assert "dummy" in panel.notes[0]


def test_a_missing_category_is_missing_in_every_dummy(save):
    data = table()
    data.loc[5, "kind"] = None
    panel = build(save(text(data)), controls="kind")
    assert panel.control_names == ("kind[mid]", "kind[top]")
    assert np.argwhere(np.isnan(panel.controls)).tolist() == [[0, 5, 0], [0, 5, 1]]


def test_what_cannot_be_dummies():
    panel = build(table(), controls=["region", "pop"])
    assert panel.control_names == ("pop",)
    assert "absorbs" in panel.notes[0]
    assert_refused(["date effect", "absorb=['year']"], controls="C(year)")
    assert_refused(["not a number"], frame().assign(k=["5 kg", "7 kg"] * 21), controls="k")


@pytest.mark.parametrize(
    "stored",
    [
        (D**2).round(3),
        (D - D.mean(axis=1, keepdims=True)) ** 2,
        (D**3).astype(np.float32),
        np.log(D),
        D * POP,
        D > 1,
    ],
)
def test_a_stored_function_of_the_treatment_is_found(stored):
    panel = build(frame().assign(k=stored.ravel()), controls=["pop", "k"])
    assert panel.controls_from_treatment == ("k",)


def test_trends_lags_and_close_relatives_are_not_functions_of_the_treatment():
    noise = np.random.default_rng(1).normal(size=(2, 42))
    data = frame().eval("d = 1.1 ** (year - 1990)")
    data = data.assign(d=data.d + 0.01 * noise[0], near=data.d**2 + 0.1 * noise[1])
    controls = ["year", "near", "lag(d)", "year > 1996", "diff(d)"]
    assert build(data, controls=controls).controls_from_treatment == ("diff(d)",)


def test_a_differenced_outcome_knows_its_level():
    assert build(outcome="diff(log(pop))").outcome_transform == (
        "first differences",
        (1,),
        "log(pop)",
    )
    assert build(outcome="diff(diff(y))").outcome_transform == ("second differences", (1, 1), "y")
    assert build(outcome="diff(y) - diff(d)").outcome_transform is None
