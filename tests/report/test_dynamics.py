"""Lags however they are typed, the long-run effect and the response over time."""

import re

import numpy as np
import pandas as pd
import pytest

import jaxfcf as fcf
from jaxfcf.notices import collected
from jaxfcf.panel import build_panel

N, T = 12, 40
ROLES = {"outcome": "y", "treatment": "d", "unit": "id", "time": "t"}
PLAIN = {"auxiliary": ["c"], "factors": fcf.PCA(0, constant=True), "augment": False}
NUMBERS = ["estimate", "std_error", "conf_low", "conf_high"]

pytestmark = pytest.mark.filterwarnings("ignore::jaxfcf.JaxfcfWarning")


def table(rho=0.5):
    """y = rho y(-1) + d + 0.5 d(-1)."""
    d, c, noise = np.random.default_rng(0).normal(size=(3, N, T))
    y = d + 0.1 * noise
    for t in range(1, T):
        y[:, t] += rho * y[:, t - 1] + 0.5 * d[:, t - 1]
    rows = pd.MultiIndex.from_product([range(N), range(T)], names=["id", "t"])
    return pd.DataFrame({"y": y.ravel(), "d": d.ravel(), "c": c.ravel()}, rows).reset_index()


@pytest.fixture(autouse=True)
def heard():
    with collected() as lines:
        yield lines


def fit(data=None, **settings):
    return fcf.estimate(table() if data is None else data, **ROLES | PLAIN | settings)


def test_a_lag_is_found_and_kept_from_the_factors_however_it_was_typed():
    data = table().drop(index=[50, 130])
    shifted = data.groupby("id")[["y", "d"]].shift().round(3)  # by rows, so wrong after a gap
    data = data.assign(before=shifted["y"], earlier=shifted["d"])
    expected = build_panel(data, **ROLES, controls=["c"], lags={"y": 1, "d": 1})
    for typed in (["lag(y, 1)", "lag(d)"], ["before", "earlier"]):
        panel = build_panel(data, **ROLES, controls=["c", *typed])
        assert (panel.outcome_lags, panel.treatment_lags) == ({1: 1}, {2: 1})
        np.testing.assert_array_equal(panel.auxiliary, expected.auxiliary)


def test_a_dummy_that_seldom_changes_gets_its_own_lag_and_no_other_dummy_is_one():
    data = table()
    for name, delay in (("d", 0), ("late", 3), ("other", 3 * (data["id"] % 3))):
        data[name] = 1.0 * (data["t"] >= 5 + 2 * data["id"] + delay)
    assert build_panel(data, **ROLES, controls=["other", "late"]).treatment_lags == {1: 3}


def test_other_spellings_of_one_model_have_one_long_run():
    expected = fit(lags={"y": 1, "d": 1}).long_run()
    assert expected["conf_low"].item() < 3 < expected["conf_high"].item()
    for controls in (["100*lag(y)", "diff(d)"], ["lag(y) + 7", "(d + lag(d))/2"]):
        found = fit(controls=controls).long_run()
        np.testing.assert_allclose(found[NUMBERS], expected[NUMBERS], rtol=1e-6)


def test_a_distributed_lag_is_summed():
    """With diff(d) in place of the lag, the treatment's own coefficient is the sum."""
    found = fit(table(rho=0), lags={"d": 1}).long_run()
    direct = fit(table(rho=0), controls=["diff(d)"]).ame()
    np.testing.assert_allclose(found[NUMBERS], direct[NUMBERS])


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        (
            {"outcome": "diff(y)", "treatment": "diff(d)", "controls": ["lag(y)", "lag(d)"]},
            "lag(y)",
        ),
        ({"controls": ["lag(y)", "lag(y)^2"]}, "lag(y)^2"),
        ({"controls": ["lag(y)", "lag(d)*c"]}, "lag(d)*c"),
        ({"controls": ["lag(y)", "d*c"]}, "d*c"),
    ],
)
def test_what_the_sum_would_miss_is_refused(settings, named):
    result = fit(**settings)
    for question in (result.long_run, result.response):
        with pytest.raises(fcf.InputError, match=f"act through '{re.escape(named)}'"):
            question()


def test_the_response_is_the_recursion_and_ends_at_the_long_run():
    result = fit(lags={"y": 1, "d": 1})
    parts = result.fit.ame(), result.fit.coefficient(1), result.fit.coefficient(2)
    third = fcf.delta(lambda now, rho, before: rho**2 * (rho * now + before), *parts)
    once = result.response(60, lasting=False)
    np.testing.assert_allclose(once.loc[3, NUMBERS[:2]], [third.value, third.se])
    lasting = result.response(60)
    np.testing.assert_allclose(lasting["estimate"], once["estimate"].cumsum())
    np.testing.assert_allclose(lasting.loc[60, NUMBERS[:2]], result.long_run().loc[0, NUMBERS[:2]])
    assert result.response(2, "id < 6")["horizon"].tolist() == [0, 1, 2] * 2


def test_a_policy_says_that_it_holds_the_lags_fixed(heard):
    result = fit(lags={"y": 1, "d": 1})
    for question in (result.effect, result.predict):
        heard.clear()
        question("d + 0.1")
        assert "holds the lagged controls fixed" in " ".join(heard)


def test_the_augmented_long_run_makes_no_promise(heard):
    fit(lags={"y": 1, "d": 1}, augment=True).long_run()
    assert "the interval does not allow for it" in " ".join(heard)


@pytest.mark.parametrize(
    ("outcome", "spans", "level"),
    [
        ("diff(y, 1)", (1,), "y"),
        ("100*diff(y)", (1,), "100*y"),
        ("-diff(diff(y + c, 4)) / 2", (1, 4), "-(y + c) / 2"),
        ("100 * (exp(y) - lag(exp(y), 2))", (2,), "100 * exp(y)"),
        ("100*y - lag(y)", None, None),
        ("diff(y) + c*2", None, None),
        ("1/diff(y)", None, None),
    ],
)
def test_a_difference_is_known_in_any_spelling(outcome, spans, level):
    transform = build_panel(table(), **ROLES | {"outcome": outcome}).outcome_transform
    assert (transform and transform[1:]) == (spans and (spans, level))


def test_the_level_of_a_difference_over_two_dates_sums_every_second_horizon():
    data = table()
    data["d"] = data["d"].where(data["t"].between(2, T - 3))  # the same cells at all horizons
    level = fit(data, outcome="diff(y, 2)", horizons=range(3)).ame(cumulative="level")
    direct = fit(data, outcome="lead(y, 2) - lag(y, 2)").ame()
    np.testing.assert_allclose(level[NUMBERS][2:], direct[NUMBERS])
