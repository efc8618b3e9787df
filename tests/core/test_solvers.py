"""The quick plan gives the exact plan's answers, or says that it cannot be trusted."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfcf as fcf
from jaxfcf.arrays.baselines import BALANCED, BASELINES, quick_outcomes
from jaxfcf.arrays.plans import quick_fits, usual_shortcut
from jaxfcf.core.regression.solvers import sharing_on_own_dates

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


def planned(sample, slopes):
    """The plan that a pilot of this sample gives, and its program."""
    estimator = fcf.Estimator(factors=fcf.PCA(1), augment=True, slopes=slopes)
    plan, _ = usual_shortcut([estimator.prepared(sample)], estimator)

    @jax.jit
    def run(sample):
        trusted, (fit,) = quick_fits(sample, (estimator,), plan)
        return trusted, answers(fit)

    return plan, run


def assert_exact(run, sample, slopes):
    trusted, found = run(sample)
    assert trusted
    exact = fcf.fit(**sample._asdict(), factors=fcf.PCA(1), augment=True, slopes=slopes)
    for got, wanted in zip(found, answers(exact), strict=True):
        assert_allclose(got, wanted, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("slopes", ["unit", "common"])
def test_taking_shared_columns_out_once(slopes):
    plan, quick = planned(sample := panel(), slopes)
    assert plan.balanced
    assert not plan.own_controls  # the intercept
    assert_exact(quick, sample, slopes)

    missing, repeated = sample.y.copy(), sample.controls.copy()
    missing[3, 4], repeated[..., 1] = np.nan, sample.d
    for change in ({"y": missing}, {"controls": repeated}, {"d": np.ones_like(sample.d)}):
        assert not quick(sample._replace(**change))[0]


def test_a_ragged_plan_notices_each_assumption_that_fails():
    sample = panel()._replace(modifiers=None)
    sample = sample._replace(controls=sample.controls[:, :, 1:])
    sample.y[0, :9], sample.y[1, 20:], sample.y[2], sample.controls[0, 0] = [np.nan] * 4
    plan, quick = planned(sample, "unit")
    assert (plan.solver, plan.ordinary, plan.own_controls) == (sharing_on_own_dates, True, True)
    assert_exact(quick, sample, "unit")

    rare, alone = sample.d.copy(), np.where(np.arange(UNITS)[:, None] == 5, sample.y, np.nan)
    rare[4, 5:] = 0
    shared = np.broadcast_to(sample.controls[3], sample.controls.shape)
    for change in ({"d": rare}, {"y": alone}, {"controls": shared}):
        assert not quick(sample._replace(**change))[0], list(change)
        other, _ = planned(sample._replace(**change), "unit")
        assert not (other.ordinary and other.own_controls), list(change)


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
