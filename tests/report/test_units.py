import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jaxfcf as fcf

from .sample import UNITS, YEARS, N, fit, leading_factors, macro, panel

pytestmark = pytest.mark.filterwarnings("ignore::jaxfcf.JaxfcfWarning")


@pytest.fixture(scope="module")
def augmented():
    return fit(panel(), auxiliary=None, controls=[], basis=fcf.Polynomial(1), augment=True)


def test_the_spread_is_that_of_the_estimates_less_their_noise(result):
    found, raw = result.spread().iloc[0], result.ame("unit")["estimate"]
    assert found["raw"] == pytest.approx(raw.std())
    assert found["estimate"] ** 2 == pytest.approx(raw.var() - found["noise"] ** 2)
    assert found["conf_low"] < found["estimate"] < found["conf_high"]
    assert found["units"] == N
    assert result.spread(level=0.5).loc[0, "conf_high"] < found["conf_high"]
    assert f"{found['estimate']:.4f}" in result.summary().partition("net of noise")[2]


def test_shrunk_effects_lie_between_a_units_own_and_the_mean(result):
    raw, shrunk = result.ame("unit")["estimate"], result.ame("unit", shrink=True)
    assert shrunk["place"].tolist() == UNITS
    assert shrunk["own_weight"].between(0, 1, inclusive="neither").all()
    expected = raw.mean() + shrunk["own_weight"] * (raw - raw.mean())
    np.testing.assert_allclose(shrunk["estimate"], expected)

    lines = {line.get_label(): line for line in result.plot("unit", shrink=True).axes[0].lines}
    order = np.argsort(shrunk["estimate"])
    np.testing.assert_allclose(lines["Shrunk estimate"].get_xdata(), shrunk["estimate"][order])
    np.testing.assert_allclose(lines["Before shrinking"].get_xdata(), raw[order])
    pyplot.close("all")


def test_a_unit_outside_where_does_not_count(result):
    shrunk = result.ame("unit", shrink=True, where="size > 2.6")
    assert shrunk["estimate"].isna().tolist() == [True] * 2 + [False] * (N - 2)


@pytest.mark.parametrize(
    ("ask", "reason"),
    [
        (lambda result: result.spread(where="size > 5.6"), "Too few units.*: 3"),
        (lambda result: result.ame("unit", shrink=True, where="size > 5.6"), "Too few units"),
        (lambda result: result.ame("time", shrink=True), "for the effects by unit"),
        (lambda result: result.spread(unit_weights="size"), "Drop unit_weights"),
        (lambda result: result.spread(contrast="equal"), "no contrast"),
    ],
)
def test_refusals(result, ask, reason):
    with pytest.raises(fcf.InputError, match=reason):
        ask(result)


def test_common_slopes_have_no_spread_and_still_have_a_summary(data):
    common = fit(data, slopes="common")
    with pytest.raises(fcf.InputError, match="same slopes by assumption"):
        common.spread()
    assert "net of noise" not in common.summary()


def test_factors_and_loadings_are_the_labelled_decomposition(result):
    factors, loadings, x = result.factors, result.loadings, macro()
    assert (factors.index.name, factors.index.tolist()) == ("year", YEARS)
    assert loadings.index.tolist() == x.columns.tolist()
    vectors = leading_factors(x).to_numpy()
    common = vectors @ vectors.T @ x.to_numpy()
    np.testing.assert_allclose(factors @ loadings[factors.columns].T, common, atol=1e-9)
    np.testing.assert_allclose(loadings["explained"], (common**2).sum(0) / (x**2).sum())


def test_extra_factors_are_named_and_drawn(augmented):
    doses = panel().pivot(index="year", columns="place", values="d")
    expected = leading_factors((doses - doses.mean()) / doses.std())
    names = ["factor_1", "factor_2", "extra_1", "extra_2"]
    assert augmented.factors.columns.tolist() == names
    found = augmented.factors[names[2:]].corrwith(
        pd.DataFrame(expected).set_axis(names[2:], axis=1)
    )
    np.testing.assert_allclose(found.abs(), 1)
    assert augmented.loadings.index.tolist() == [f"d[{unit}]" for unit in UNITS]
    assert [
        tick.get_text() for tick in augmented.plot("factors").axes[0].get_yticklabels()
    ] == names
    pyplot.close("all")
