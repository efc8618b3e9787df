"""Each diagnostic against its formula written out, and its size and power."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import jaxfcf as fcf
from bench import diagnostics as study
from jaxfcf.checks import diagnostics

from . import panels
from .panels import QUADRATIC, assert_close
from .reference import Reference, cosines

TESTS = list(study.TESTS.values())
RAGGED = panels.ragged(panels.draw())


def cosine_matrix(count):
    return np.cos(np.pi * np.outer(np.arange(0.5, 40) / 40, np.arange(1, count + 1)))


def test_cd_is_pesarans_when_the_factors_have_no_error():
    sample = panels.draw()
    fit = fcf.fit(*sample._replace(x=sample.x[:, :2]), factors=fcf.Observed())
    correlations = np.corrcoef(fit.residuals)[np.triu_indices(panels.UNITS, 1)]
    expected = correlations.sum() * np.sqrt(panels.PERIODS / len(correlations))
    found = diagnostics.cross_section_dependence(fit)
    assert_close(found, (expected, 2 * stats.norm.sf(abs(expected))))


def test_serial_correlation_against_hat_matrices():
    plain = Reference(*RAGGED, degree=2, rank=2)
    w = np.nan_to_num(plain.vectors(plain.powers(RAGGED.d), 1))
    by_date = np.zeros(panels.PERIODS - 1)
    pairs = plain.seen[:, 1:] & plain.seen[:, :-1]
    for i in np.flatnonzero(plain.usable):
        maker, residuals = np.eye(panels.PERIODS) - w[i] @ plain.moves[i].T, plain.residuals[i]
        mean = np.diagonal((maker * residuals * plain.inflated[i]) @ maker.T, 1)
        by_date += pairs[i] * (residuals[1:] * residuals[:-1] - mean) / (residuals @ residuals)
    expected = stats.ttest_1samp(by_date[pairs.any(axis=0)], 0)
    found = diagnostics.serial_correlation(fcf.fit(*RAGGED, **QUADRATIC))
    assert_close(found, (expected.statistic, expected.pvalue))


def test_equal_dates_is_hotellings_test_in_a_fit_with_a_constant_factor():
    sample = panels.draw()
    factors = Reference(*sample, degree=2, rank=2).f
    with_constant = np.c_[np.ones(len(factors)), factors]
    loadings, scores = 0, 0
    for y, d, controls in zip(sample.y, sample.d, sample.controls, strict=True):
        w = np.hstack([with_constant * d[:, None] ** j for j in range(3)] + [controls[:, 1:]])
        moves = np.linalg.pinv(w)
        slopes = moves[4:6] + 2 * d.mean() * moves[7:9]
        loadings += slopes @ y
        scores += slopes * (y - w @ moves @ y) / np.sqrt(1 - np.diag(w @ moves))
    df = cosines(panels.PERIODS)
    projections = scores @ cosine_matrix(df + 1)
    expected = df / 2 * loadings @ np.linalg.solve(2 * projections @ projections.T, loadings)
    found = diagnostics.equal_across_dates(fcf.fit(*sample, **QUADRATIC))
    assert_close(found, (expected, stats.f.sf(expected, 2, df)))


def test_influence_is_the_change_from_fitting_without_the_unit():
    fit = fcf.fit(*RAGGED, **QUADRATIC)
    expected = np.full(panels.UNITS, np.nan)
    for unit in np.flatnonzero(fit.status == 0):
        y = np.where(np.arange(panels.UNITS)[:, None] == unit, np.nan, RAGGED.y)
        expected[unit] = fcf.fit(y, *RAGGED[1:], **QUADRATIC).ame().value - fit.ame().value
    assert_close(diagnostics.influence(fit), expected)


def test_nan_where_a_test_does_not_apply():
    alone = fcf.fit(*panels.only(RAGGED, 3), **QUADRATIC)
    assert [bool(np.isnan(test(alone)).all()) for test in TESTS] == [True, False, True, False]
    assert np.isnan(diagnostics.influence(alone)).all()
    fit = fcf.fit(*RAGGED, **QUADRATIC)
    exact = fcf.fit(RAGGED.y - fit.residuals, *RAGGED[1:], **QUADRATIC)
    assert np.isnan([test(exact) for test in TESTS]).all()


def test_scale_vmap_and_a_padded_rank_change_nothing():
    def results(sample):
        fit = fcf.fit(*sample, basis=fcf.Polynomial(2), factors=fcf.PCA(fcf.GrowthRatio(3)))
        return [test(fit) for test in TESTS]

    scaled = RAGGED._replace(y=1e6 * RAGGED.y, d=RAGGED.d / 50)
    found = jax.jit(jax.vmap(results))(jax.tree.map(lambda *a: np.stack(a), RAGGED, scaled))
    expected = [test(fcf.fit(*RAGGED, **QUADRATIC)) for test in TESTS]
    for batched, (index, eager) in itertools.product(np.moveaxis(found, 2, 0), enumerate(expected)):
        assert_close(batched[index], eager)


@pytest.mark.parametrize(
    ("index", "false"),
    list(enumerate(["common shock", "autocorrelated", "slopes differ", "slopes drift"])),
)
def test_size_and_power(index, false, null_rates):
    """At 2,000 replications, a true 5% is four standard errors from 3% and six from 8%."""
    assert 0.03 <= null_rates[index] <= 0.08
    assert rejections(false, 200)[index] > 0.25


def rejections(design, replications=2000):
    keys = jax.random.split(jax.random.key(0), replications).reshape(-1, 200)
    found = [study.pvalues(batch, study.DESIGNS[design], (20, 40, 40, 1)) for batch in keys]
    return np.mean(np.concatenate(found) < 0.05, axis=0)


@pytest.fixture(scope="module")
def null_rates():
    return rejections("null")
