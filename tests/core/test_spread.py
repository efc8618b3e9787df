import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import jaxfcf as fcf
from jaxfcf.arrays.spread import shrunk, spread, unit_effects
from jaxfcf.core.inference.spread import robust_critical_value

N, T, COUNT = 40, 30, 300


def by_unit(y, d, f):
    fit = fcf.fit(y, d, f, factors=fcf.Observed(constant=True), augment=False)
    effects = unit_effects(fit)
    return spread(effects), shrunk(effects), effects.value


@pytest.fixture(scope="module")
def each_sample():
    return jax.jit(jax.vmap(by_unit))


def least(level):
    return level - 3 * (level * (1 - level) / COUNT) ** 0.5


@pytest.mark.parametrize("size", [0, 0.3])
@pytest.mark.parametrize("shared", [0, 0.6], ids=["independent", "correlated"])
def test_skewed_effects_are_recovered(each_sample, size, shared):
    """`shared` is the correlation between units, of their doses and of their errors."""
    random = np.random.default_rng(0)
    f = random.normal(size=(COUNT, T, 1))
    d, u = (1 - shared) ** 0.5 * random.normal(size=(2, COUNT, N, T))
    d, u = np.stack([d, u]) + shared**0.5 * random.normal(size=(2, COUNT, 1, T))
    truth = 1 + size * (random.exponential(size=(COUNT, N)) - 1)
    y = truth[:, :, None] * d + f.swapaxes(1, 2) + 1.5 * u
    y[:, : N // 4, :8] = y[:, 0] = np.nan
    found, each, raw = jax.device_get(each_sample(y, d, f))

    assert np.mean((found.low <= size) & (size <= found.high)) > least(0.95)
    net = found.raw**2 - found.noise**2
    assert abs(net.mean() - size**2) < 0.1 * np.mean(found.noise**2) + 3 * net.std() / COUNT**0.5
    assert np.isnan([leaf[:, 0] for leaf in each]).all()
    assert np.nanmean((each.value - truth) ** 2) < np.nanmean((raw - truth) ** 2)
    assert np.mean(((each.low <= truth) & (truth <= each.high))[:, 1:]) > least(0.95)


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_the_critical_value_is_exact_for_the_worst_bias(level):
    """A linear programme finds the worst distribution of the bias on a fine grid."""
    squares, bias = np.array([0, 0.05, 1, 4, 100.0]), np.linspace(0, 60, 3001)
    for square, critical in zip(squares, robust_critical_value(squares, level), strict=True):
        missed = scipy.stats.norm.sf(float(critical) + np.stack([-bias, bias])).sum(axis=0)
        worst = scipy.optimize.linprog(-missed, A_eq=[bias**0, bias**2], b_eq=[1, square])
        assert -worst.fun == pytest.approx(1 - level, rel=2e-3)
