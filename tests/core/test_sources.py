import jax
import numpy as np
import pytest
import statsmodels.api as sm

import jaxfcf as fcf
from jaxfcf.arrays import extract_factors
from jaxfcf.checks.concerns import CENTRING_TRAP, factor_concerns

UNITS, PERIODS, SERIES = 3, 40, 12
GROUPS = np.tile([7, 2], SERIES // 2)
AVERAGES = fcf.CrossSectionAverages(GROUPS, constant=True)


def sample(missing=0.1):
    rng = np.random.default_rng(0)
    f = 1 + rng.normal(size=(PERIODS, 2))
    x = f @ (rng.random((2, SERIES)) + np.equal.outer([2, 7], GROUPS)) + rng.normal(
        size=(PERIODS, SERIES)
    )
    d = f[:, 0] + rng.normal(size=(UNITS, PERIODS))
    y = f.sum(axis=1) * (1 + d) + rng.normal(size=d.shape)
    return y, d, np.where(rng.random(x.shape) < missing, np.nan, x), f


def means(x, groups=GROUPS):
    columns = [np.nanmean(x[:, groups == group], axis=1) for group in (2, 7)]
    return sm.add_constant(np.column_stack(columns))


def slopes(y, d, f):
    """Each unit's β_i1 by statsmodels."""
    designs = [np.hstack([f, dose[:, None] * f]) for dose in d]
    fits = [sm.OLS(*pair, missing="drop").fit() for pair in zip(y, designs, strict=True)]
    return np.array([fit.params[f.shape[1] :] for fit in fits])


def test_averages_and_their_error_by_date():
    y, d, x, _ = sample()
    f = means(x)
    beta = slopes(y, d, f)
    cells = beta @ f.T
    residuals = np.full(x.shape, np.nan)
    for series, seen in enumerate(~np.isnan(x.T)):
        residuals[seen, series] = sm.OLS(x[seen, series], f[seen]).fit().resid
    variance = cells.var(axis=0) / UNITS
    for column, group in ((1, 2), (2, 7)):
        own = residuals[:, group == GROUPS]
        of_mean = np.nanmean(own**2, axis=1) / np.sum(~np.isnan(own), axis=1)
        variance += beta[:, column].mean() ** 2 * of_mean

    estimate = fcf.fit(y, d, x, factors=AVERAGES).ame("time", fcf.HC())
    np.testing.assert_allclose(estimate.value, cells.mean(axis=0), atol=1e-9)
    np.testing.assert_allclose(estimate.se, np.sqrt(variance), rtol=1e-9)


def test_the_jackknife_splits_within_groups():
    x = sample(missing=0)[2]
    halves = [list(half) for half in AVERAGES.halves(SERIES)]
    assert sorted(halves[0] + halves[1]) == list(range(SERIES))
    assert all(sorted(GROUPS[half]) == [2, 2, 2, 7, 7, 7] for half in halves)
    for half in halves:
        part = jax.jit(lambda x, half=tuple(half): AVERAGES.extract_part(x, half, 2, True))(x)
        assert part.valid
        np.testing.assert_allclose(part.values, means(x[:, half], GROUPS[half]), atol=1e-13)


def test_a_date_without_a_group_is_unavailable():
    x = sample()[2]
    x[5, GROUPS == 2] = np.nan
    factors = extract_factors(AVERAGES, x, False)
    np.testing.assert_array_equal(np.flatnonzero(~factors.available), [5])
    assert not factors.values[5].any()


@pytest.mark.parametrize("kind", ["empty", "demeaned by date"])
def test_a_group_that_says_nothing_is_dropped(kind):
    x = sample(missing=0)[2]
    expected, first = means(x)[:, [0, 2]], GROUPS == 2
    x[:, first] -= np.nan if kind == "empty" else x[:, first].mean(axis=1, keepdims=True)
    factors = extract_factors(AVERAGES, x, False)
    assert factors.rank == 1
    np.testing.assert_allclose(factors.narrowed(1).values, expected, atol=1e-13)


def test_one_group_in_float32_under_vmap():
    panels = np.stack([sample()[2], sample(0)[2]]).astype(np.float32)
    factors = jax.vmap(lambda x: extract_factors(fcf.CrossSectionAverages(), x, False))(panels)
    assert factors.values.dtype == factors.loadings.dtype == np.float32
    np.testing.assert_allclose(factors.values[..., 0], np.nanmean(panels, axis=2), atol=1e-5)


def test_observed_factors_add_no_error_and_a_missing_one_costs_its_date():
    y, d, _, f = sample()
    f[4, 1] = np.nan
    cells = slopes(y, d, sm.add_constant(f)) @ sm.add_constant(f).T
    estimate = fcf.fit(y, d, f, factors=fcf.Observed(constant=True)).ame("time")
    np.testing.assert_allclose(estimate.value, cells.mean(axis=0), atol=1e-9)
    np.testing.assert_allclose(estimate.se, cells.std(axis=0, ddof=1) / UNITS**0.5, rtol=1e-9)
    np.testing.assert_allclose(np.delete(estimate.df, 4), UNITS - 1)


def test_centred_factors_are_a_trap_for_every_source():
    f = sample()[3]
    for source in (fcf.Observed(), fcf.CrossSectionAverages([0, 1])):
        assert factor_concerns(extract_factors(source, f, True)) == []
        assert factor_concerns(extract_factors(source, f - f.mean(axis=0), True)) == [CENTRING_TRAP]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fcf.CrossSectionAverages(2), "whole number for each series"),
        (lambda: fcf.CrossSectionAverages(["gdp", "cpi"]), "whole number for each series"),
        (lambda: fcf.CrossSectionAverages(np.eye(2, dtype=int)), "whole number for each series"),
        (lambda: fcf.fit(*sample()[:3], factors=fcf.CrossSectionAverages([0])), "has 12 series"),
        (lambda: fcf.CrossSectionAverages([0, 0, 1]).halves(3), "every group needs"),
        (lambda: fcf.Observed().halves(2), "does not apply to Observed"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(fcf.InputError, match=message):
        call()
