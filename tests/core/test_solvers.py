"""The quick plan gives the exact plan's answers, or says that it cannot be trusted."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfcf as fcf
from jaxfcf.arrays.baselines import BALANCED, BASELINES, quick_outcomes
from jaxfcf.arrays.plans import boldest, quick_fits
from jaxfcf.core.plan import Plan

UNITS, PERIODS = 12, 30


def panel():
    """With an intercept among the controls, which repeats the constant factor."""
    random = np.random.default_rng(0)
    f, (c, z, u) = random.normal(size=PERIODS), random.normal(size=(3, UNITS, PERIODS))
    d = f + random.normal(size=(UNITS, PERIODS))
    x = np.outer(f, np.arange(1, 7)) + random.normal(size=(PERIODS, 6))
    controls = np.stack([np.ones_like(c), c], axis=2)
    return fcf.Sample(d * (1 + z) + c + f + u, d, x, controls, modifiers=z)


def answers(fit):
    found = [fit.ame(), fit.ame("unit"), fit.curve(0.5)]
    return [fit.coef, fit.residuals, *(part for each in found for part in (each.value, each.se))]


def planned(slopes, quick):
    estimator = fcf.Estimator(factors=fcf.PCA(1), augment=True, slopes=slopes)
    plan = boldest(panel(), estimator, 1)._replace(own_controls=False) if quick else Plan()

    @jax.jit
    def run(sample):
        trusted, (fit,) = quick_fits(sample, (estimator,), plan)
        return trusted, answers(fit)

    return run


@pytest.mark.parametrize("slopes", ["unit", "common"])
def test_taking_shared_columns_out_once(slopes):
    sample, quick = panel(), planned(slopes, True)
    trusted, found = quick(sample)
    assert trusted
    exact = fcf.fit(**sample._asdict(), factors=fcf.PCA(1), augment=True, slopes=slopes)
    for got, wanted in zip(found, answers(exact), strict=True):
        assert_allclose(got, wanted, rtol=1e-8, atol=1e-9)

    missing, repeated = sample.y.copy(), sample.controls.copy()
    missing[3, 4], repeated[..., 1] = np.nan, sample.d
    for change in ({"y": missing}, {"controls": repeated}, {"d": np.ones_like(sample.d)}):
        assert not quick(sample._replace(**change))[0]


def test_baselines_on_a_balanced_panel():
    sample, baselines = panel(), tuple(BASELINES.values())
    trusted, found = quick_outcomes(sample, baselines, BALANCED)
    assert trusted
    for outcome, baseline in zip(found, baselines, strict=True):
        exact = baseline(sample)
        assert_allclose(
            [outcome.estimate.value, outcome.estimate.se], [exact.value, exact.se], 1e-8
        )
    y = sample.y.copy()
    y[0, 0] = np.nan
    assert not quick_outcomes(sample._replace(y=y), baselines, BALANCED)[0]
