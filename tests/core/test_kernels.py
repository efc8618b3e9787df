import jax
import numpy as np
import pytest
import statsmodels.api as sm
from arch.covariance.kernel import QuadraticSpectral
from numpy.testing import assert_allclose

import jaxfcf as fcf

RANDOM = np.random.default_rng(0)
X, W, Y = (RANDOM.normal(size=shape) for shape in [(20, 7), (4, 20, 3), (4, 20)])


def test_components_are_those_of_the_singular_value_decomposition():
    found, (left, sizes, right) = fcf.kernels.principal_components(X, 2), np.linalg.svd(X)
    assert_allclose(found.factors.T @ found.factors / 20, np.eye(2), atol=1e-12)
    assert_allclose(found.factors @ found.loadings.T, left[:, :2] * sizes[:2] @ right[:2])
    assert_allclose(found.eigenvalues, sizes**2 / X.size)
    assert np.isnan(fcf.kernels.principal_components(np.ones((20, 7)), 2).factors).all()


def test_least_squares_is_statsmodels_with_weights_and_missing_cells():
    y, weights = Y.copy(), np.exp(W[..., 0])
    y[0, :5], y[1, 3:], y[2] = np.nan, np.nan, np.nan
    found = fcf.kernels.least_squares(W, y, weights)
    peer = sm.WLS(y[0], W[0], weights[0], missing="drop").fit()
    assert_allclose(found.coef[0], peer.params)
    assert_allclose(found.residuals[0], np.r_[[np.nan] * 5, peer.resid])
    assert found.status.tolist() == [0, fcf.Status.TOO_FEW_DATES, fcf.Status.NO_DATA, 0]
    assert np.isnan(found.coef[1:3]).all()


def test_the_long_run_variance_is_archs():
    peer = QuadraticSpectral(Y[0], bandwidth=4, center=False).cov.long_run
    assert_allclose(fcf.kernels.long_run_variance(Y, "qs", 4)[0], peer[0, 0])
    assert_allclose(fcf.kernels.long_run_variance(Y[0], "hc"), np.mean(Y[0] ** 2))


def test_the_kernels_compose_under_jit_vmap_and_grad():
    def variance(x):
        factors = fcf.kernels.principal_components(x, 2).factors
        found = fcf.kernels.least_squares(W[..., :1] * factors[None], Y)
        return fcf.kernels.long_run_variance(found.residuals).sum()

    direction, step = RANDOM.normal(size=X.shape), 1e-6
    low, high = jax.jit(jax.vmap(variance))(np.stack([X - step * direction, X + step * direction]))
    slope = np.sum(jax.jit(jax.grad(variance))(X) * direction)
    assert_allclose(slope, (high - low) / (2 * step), rtol=1e-6)


@pytest.mark.parametrize(
    "call",
    [
        lambda: fcf.kernels.principal_components(X, 8),
        lambda: fcf.kernels.principal_components(X[0], 1),
        lambda: fcf.kernels.least_squares(W, Y.T),
        lambda: fcf.kernels.least_squares(W, Y, -np.ones_like(Y)),
        lambda: fcf.kernels.long_run_variance(Y, "tukey"),
    ],
)
def test_bad_input_is_refused(call):
    with pytest.raises(fcf.InputError):
        call()
