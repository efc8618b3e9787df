"""Published regressions on real panels, against pyfixest and known check values."""

import numpy as np
import pandas as pd
import pytest

import jaxfcf as fcf

from .models import CLASSICAL, feols

# The panels are ragged, and each fit names what it leaves out.
pytestmark = pytest.mark.filterwarnings("ignore::jaxfcf.JaxfcfWarning")

DIVORCE = {"outcome": "divorce_rate", "unit": "state", "time": "year", "absorb": "year"}


def assert_agree(frame, values, errors):
    np.testing.assert_allclose(frame["estimate"], values, rtol=0, atol=1e-6)
    np.testing.assert_allclose(frame["std_error"], errors, rtol=0.02)


def test_temperature_and_rain_in_poor_and_rich_countries(data_dir):
    data = pd.read_csv(data_dir / "temperature_shocks.csv")
    result = fcf.estimate(
        data,
        outcome="growth",
        treatment=["temperature", "rain"],
        unit="country",
        time="year",
        modifiers="poor",
        absorb=[("region", "year"), ("poor", "year")],
        **CLASSICAL,
    )
    terms = {
        f"{name}_{poor}": data[name] * (data["poor"] == poor)
        for name in ("temperature", "rain")
        for poor in (0, 1)
    }
    formula = f"growth ~ {' + '.join(terms)} | country + region^year + poor^year"
    peer = feols(formula, data.assign(**terms), "country")
    assert_agree(result.ame("poor"), [0.262415, -1.347122, -0.083081, 0.069814], peer.se())


def test_democracy_with_four_lags_of_income(data_dir):
    data = pd.read_csv(data_dir / "democracy.csv")
    roles = {"outcome": "log_gdp", "treatment": "democracy", "unit": "country", "time": "year"}
    result = fcf.estimate(data, **roles, lags={"log_gdp": 4}, absorb="year", **CLASSICAL)
    lags = {f"lag{k}": data.groupby("country")["log_gdp"].shift(k) for k in range(1, 5)}
    formula = f"log_gdp ~ democracy + {' + '.join(lags)} | country + year"
    peer = feols(formula, data.assign(**lags), "country")
    assert_agree(result.ame(), [0.786553], peer.se()[:1])
    assert_agree(coefficients := result.coefficients(), peer.coef()[1:], peer.se()[1:])
    persistence = coefficients["estimate"].sum()
    assert persistence == pytest.approx(0.962968, abs=1e-6)
    assert result.ame()["estimate"].item() / (1 - persistence) == pytest.approx(21.2396, abs=5e-5)
    assert result.long_run()["estimate"].item() == pytest.approx(21.2396, abs=5e-5)


def test_divorce_by_years_since_the_law(data_dir):
    data = pd.read_csv(data_dir / "divorce.csv")
    model = DIVORCE | CLASSICAL | {"weights": "population"}
    result = fcf.estimate(data, treatment="C(years_since)", **model)
    peer = feols(
        "divorce_rate ~ C(years_since) | state + year", data, "state", weights="population"
    )
    values = [0.255752, 0.189456, 0.165967, 0.165954, -0.095771, -0.308673, -0.434810, -0.456600]
    assert_agree(result.ame(), values, peer.se())


@pytest.mark.parametrize(("weights", "value"), [("population", -0.043602), (None, -0.492635)])
def test_divorce_with_and_without_weights(data_dir, weights, value):
    data = pd.read_csv(data_dir / "divorce.csv")
    result = fcf.estimate(data, treatment="unilateral", weights=weights, **DIVORCE, **CLASSICAL)
    peer = feols("divorce_rate ~ unilateral | state + year", data, "state", weights=weights)
    assert_agree(result.ame(), [value], peer.se())


def test_the_two_way_baseline_keeps_states_that_never_changed_their_law(data_dir):
    model = DIVORCE | CLASSICAL | {"absorb": (), "slopes": "unit"}
    result = fcf.estimate(data_dir / "divorce.csv", treatment="unilateral", **model)
    two_way = result.baselines().set_index("estimator").loc["two_way"]
    assert (result.units_used, two_way["units"]) == (29, 50)
    assert two_way["estimate"] == pytest.approx(-0.492635, abs=1e-6)


def test_a_quadratic_in_temperature_with_each_countrys_trend(data_dir):
    data = pd.read_csv(data_dir / "climate_growth.csv")
    data = data.rename(columns={"growthWDI": "y", "UDel_temp_popweight": "d"})
    result = fcf.estimate(
        data,
        outcome="y",
        treatment="d",
        unit="iso",
        time="year",
        basis=fcf.Polynomial(2),
        absorb=["year", "trend(2)"],
        **CLASSICAL,
    )
    data = data.dropna(subset=["y", "d"]).assign(t=lambda rows: (rows["year"] - 1985) / 25)
    trends = "i(iso, t) + i(iso, t2)"
    peer = feols(f"y ~ d + d2 + {trends} | iso + year", data.eval("d2 = d**2\nt2 = t**2"), "iso")
    assert_agree(result.curve([0], derivative=1), [0.0126804], peer.se()[["d"]])
    bend = result.curve([0], derivative=2)[["estimate", "std_error"]] / 2
    assert_agree(bend, [-0.00049424], peer.se()[["d2"]])
    assert result.peak()["estimate"].item() == pytest.approx(12.828, abs=5e-4)
