"""A small panel whose arrays are known before any table is made from them."""

import numpy as np
import pandas as pd
import pytest

from jaxfcf.errors import InputError
from jaxfcf.panel.build import build_panel
from jaxfcf.panel.options import ReadOptions

UNITS = ["Côte d'Ivoire", "NA", "São Tomé"]
YEARS = list(range(1990, 2004))
_random = np.random.default_rng(0)
Y = (3000 * _random.normal(size=(3, 14))).round(2)
Y[1, 4] = np.nan
D = _random.uniform(0.1, 2, size=(3, 14)).round(3)
POP = _random.integers(1000, 999_999, size=(3, 14)).astype(float)
ROLES = {"outcome": "y", "treatment": "d", "unit": "country", "time": "year", "controls": ["pop"]}


def frame(dates=YEARS):
    return pd.DataFrame(
        {
            "country": np.repeat(UNITS, 14),
            "year": list(dates) * 3,
            "y": Y.ravel(),
            "d": D.ravel(),
            "pop": POP.ravel().astype(int),
        }
    )


def text(table=None, **options):
    return (frame() if table is None else table).to_csv(index=False, lineterminator="\n", **options)


def build(data=None, read=None, **roles):
    data = frame() if data is None else data
    return build_panel(data, **(ROLES | roles), read=ReadOptions(**(read or {})))


def assert_clean(panel, dates=YEARS, units=UNITS):
    np.testing.assert_array_equal(panel.outcomes[0], Y, strict=True)
    np.testing.assert_array_equal(panel.treatment, D, strict=True)
    np.testing.assert_array_equal(panel.controls, POP[..., None], strict=True)
    assert list(panel.units) == list(units)
    assert list(panel.dates) == list(dates)


def assert_refused(words, data=None, read=None, **roles):
    with pytest.raises(InputError) as caught:
        build(data, read, **roles)
    for word in words:
        assert word in str(caught.value)
