"""The stress test plants a known effect in the user's own cells."""

import numpy as np
import pandas as pd
import pytest

import jaxfcf as fcf
from jaxfcf.notices import collected
from jaxfcf.study import stress

from ..core.panels import confounded
from ..report.test_self_check import quietly, table


def test_it_keeps_the_data_and_tells_the_estimators_apart(users_broadcasting):
    y, d, *_ = confounded()
    y[:8, :5] = np.nan
    study = fcf.stress_test(quietly(table(y=y), augment=True), 100, progress=False)

    made_up, truth = study.replay(0, "made-up dose")
    np.testing.assert_allclose(made_up.y - truth["overall"] * made_up.d, y, atol=1e-12)
    made_up, _ = study.replay(0, "made-up outcome")
    np.testing.assert_array_equal(made_up.d, d)
    np.testing.assert_array_equal(np.isnan(made_up.y), np.isnan(y))

    # The control's factor has mean zero. Of 100 intervals at 95%, under 87 cover once in 2,000.
    coverage = study.summary().groupby("estimator")["coverage"]
    assert coverage.max()["paper"] < 0.5
    assert coverage.min()["augmented"] >= 0.87
    assert "cannot show" in str(study)


def test_what_is_not_a_panel_is_refused():
    with pytest.raises(fcf.InputError, match="result of estimate"):
        fcf.stress_test(table())
    with pytest.raises(fcf.InputError, match="at least 5 units"):
        fcf.stress_test(quietly(table().query("id < 4"), augment=True))


def test_it_keeps_weights_and_absorbed_effects_and_refuses_several_treatments(users_broadcasting):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(48, 4)), columns=["y", "d", "other", "c"])
    data = data.assign(unit=np.arange(48) // 8, time=np.arange(48) % 8, w=1 + np.arange(48) // 8)
    plain = {"factors": fcf.PCA(0, constant=True), "augment": False, "slopes": "common"}
    plain |= {"outcome": "y", "unit": "unit", "time": "time", "controls": ["c"]}
    with collected():
        result = fcf.estimate(data, treatment="d", absorb="time", weights="w", **plain)
        several = fcf.estimate(data, treatment=["d", "other"], **plain)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stress, "BASELINES", [])  # each would be a program to compile
        study = fcf.stress_test(result, 2, progress=False)
    sample, _ = study.replay(0, "made-up dose")
    assert sample.shares_effects
    np.testing.assert_allclose(sample.weights[:, 0] / sample.weights[0, 0], np.arange(1, 7))
    with pytest.raises(fcf.InputError, match="one treatment"):
        fcf.stress_test(several)
