import functools

import jax
import numpy as np
import pytest
import statsmodels.api as sm

import jaxfcf as fcf

UNITS, PERIODS, SERIES = 10, 100, 50
select = functools.partial(fcf.select_degree, factors=fcf.PCA(2))


def sample(seed, degree, noise=1.0, leading=0.5):
    rng = np.random.default_rng(seed)
    f = 0.5 + rng.normal(size=(PERIODS, 2))
    x = f @ rng.uniform(-1, 1, (2, SERIES)) + noise * rng.normal(size=(PERIODS, SERIES))
    d = f[:, 0] + rng.normal(size=(UNITS, PERIODS))
    response = np.polyval([leading, *[0.5] * degree], d)
    return f.sum(axis=1) * response + noise * rng.normal(size=d.shape), d, x


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_known_degree_is_recovered(degree):
    assert np.mean([select(*sample(seed, degree)) == degree for seed in range(30)]) >= 0.9


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_rounding_does_not_raise_the_degree_of_an_exact_fit(degree):
    assert all(select(*sample(seed, degree, noise=0)) == degree for seed in range(5))


def by_statsmodels(y, d, x):
    f, criteria = np.linalg.svd(x)[0][:, :2], np.zeros(4)
    for outcome, dose in zip(y, d, strict=True):
        for degree in range(1, 5):
            design = np.hstack([f * dose[:, None] ** power for power in range(degree + 1)])
            fit = sm.OLS(outcome, design, missing="drop").fit()
            criteria[degree - 1] += fit.nobs * np.log(fit.get_influence().ess_press)
            criteria[degree - 1] += design.shape[1] * (np.log(fit.nobs) - 2)
    return np.argmin(criteria) + 1


def test_close_calls_agree_with_statsmodels_under_vmap():
    samples = [sample(0, 2, leading=leading) for leading in np.linspace(0.05, 0.25, 16)]
    for y, _, _ in samples:
        y[0, :30] = np.nan
    expected = [by_statsmodels(*each) for each in samples]
    assert len(set(expected)) > 1
    np.testing.assert_array_equal(
        jax.vmap(select)(*map(np.stack, zip(*samples, strict=True))), expected
    )


@pytest.mark.parametrize("degree", [1, 2])
def test_instruments_recover_the_degree_of_an_endogenous_treatment(degree):
    chosen = []
    for seed in range(30):
        _, _, x = sample(seed, degree, noise=0)
        f = np.linalg.svd(x)[0][:, 0] * PERIODS**0.5
        instrument, shock = np.random.default_rng(100 + seed).normal(size=(2, UNITS, PERIODS))
        d = instrument + shock
        y = f * (d**degree + shock**2 - 1)
        chosen.append([select(y, d, x), select(y, d, x, instrument=instrument)])
    least_squares, instrumented = np.mean(np.equal(chosen, degree), axis=0)
    assert instrumented >= 0.9
    # E[shock² | d] is quadratic in d, and least squares takes it for an effect.
    assert degree == 2 or least_squares < 0.5


def test_units_that_cannot_reach_the_highest_degree_are_reported():
    y, d, x = sample(0, 2)
    d[0] = d[0] > 0
    with pytest.warns(fcf.JaxfcfWarning, match="1 of 10 units cannot be fitted at degree 4"):
        assert select(y, d, x) == 2
    with pytest.raises(fcf.InputError, match="Lower max_degree"):
        select(y, d > 0, x)
    with pytest.raises(fcf.InputError, match="treatment is constant"):
        select(y, 0 * d, x)
    with pytest.raises(fcf.InputError, match="max_degree must be"):
        select(y, d, x, max_degree=0)
