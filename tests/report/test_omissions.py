"""The reason that is given for a date that was left out."""

import numpy as np
import pandas as pd
import pytest

import jaxfcf as fcf


def test_an_unpublished_outcome_is_not_put_down_to_a_lag():
    rows = pd.MultiIndex.from_product([range(4), range(20)], names=["id", "t"])
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 3)), rows, ["y", "d", "c"])
    table["y"] = table["y"].mask(rows.get_level_values("t").isin([10, 19]))
    roles = {"outcome": "diff(y)", "treatment": "d", "unit": "id", "time": "t", "controls": "c"}
    with pytest.warns(fcf.JaxfcfWarning):
        result = fcf.estimate(table, **roles, horizons=[0, 1], factors=fcf.PCA(1), augment=False)
    reasons = result.left_out.set_index(["horizon", "label"])["reason"]
    assert reasons[0, 10] == reasons[0, 19] == "'y' is missing"
    assert reasons[0, 11] == reasons[1, 10] == "a lag is missing"
    assert reasons[1, 18] == "'y' is missing at the horizon"
