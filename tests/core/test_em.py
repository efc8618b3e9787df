import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfcf as fcf
from jaxfcf.arrays import extract_factors
from jaxfcf.core.factors.em import Common, fill_by_em

PERIODS, SERIES = 30, 12
SOURCE = fcf.PCA(fcf.EigenvalueRatio(4), standardize=True)


def panel(seed=0, missing=0.1):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(PERIODS, 2)) @ rng.normal(size=(2, SERIES))
    x += 0.3 * rng.normal(size=x.shape) + rng.normal(size=SERIES)
    return np.where(rng.random(x.shape) < missing, np.nan, x)


def factors_of(x, source=SOURCE):
    return extract_factors(source, x, False)


def common(factors):
    return factors.values @ factors.loadings.T


def reference(x, standardize, rank=None):
    """McCracken and Ng's loop in NumPy, and then the decomposition of the filled panel."""

    def decompose(filled):
        centre, scale = (filled.mean(axis=0), filled.std(axis=0)) if standardize else (0, 1)
        u, s, vt = np.linalg.svd((filled - centre) / scale, full_matrices=False)
        k = rank or np.argmax(s[:4] / s[1:5]) + 1
        product = u[:, :k] * s[:k] @ vt[:k]
        return product, np.where(np.isnan(x), centre + scale * product, x)

    previous, filled = decompose(np.where(np.isnan(x), np.nanmean(x, axis=0), x))
    while True:
        product, filled = decompose(filled)
        if np.sum((product - previous) ** 2) <= 1e-6 * np.sum(previous**2):
            return decompose(filled)[0]
        previous = product


@pytest.mark.parametrize(("source", "rank"), [(SOURCE, None), (fcf.PCA(3), 3)])
def test_em_agrees_with_a_plain_loop(source, rank):
    factors = factors_of(panel(), source)
    assert factors.converged
    expected = reference(panel(), source.standardize, rank)
    np.testing.assert_allclose(common(factors), expected, atol=1e-10)


def test_empty_dates_and_empty_or_constant_series_change_nothing():
    x = panel()
    x[[0, 7]], x[:, 3], x[:, 5] = np.nan, np.nan, np.where(np.isnan(x[:, 5]), np.nan, 0.1)
    x[[0, 7], 5] = 0.1
    factors = factors_of(x)
    dates, series = np.delete(np.arange(PERIODS), [0, 7]), np.delete(np.arange(SERIES), [3, 5])
    np.testing.assert_array_equal(np.flatnonzero(factors.available), dates)
    expected = np.zeros(x.shape)
    expected[np.ix_(dates, series)] = reference(x[np.ix_(dates, series)], True)
    np.testing.assert_allclose(common(factors), expected, atol=1e-10)
    assert factors.eigenvalues.sum() == pytest.approx(1)


def test_a_date_with_fewer_series_than_factors_is_unavailable():
    x = panel(missing=0)
    x[4, 1:], x[5, 2:] = np.nan, np.nan
    factors = factors_of(x)
    assert factors.rank == 2
    np.testing.assert_array_equal(np.flatnonzero(~factors.available), [4])


def test_a_complete_panel_takes_no_step():
    x = panel(missing=0)
    poison = Common(
        *(np.full(shape, np.nan) for shape in ((PERIODS, 1), (1, SERIES), SERIES, SERIES))
    )
    decompose = jax.tree_util.Partial(lambda common, _: common, poison)
    fill = jax.jit(lambda x: fill_by_em(x, x == x, x != x, decompose, 1, 5))
    data, iterations, converged = fill(x)
    assert (iterations, converged) == (0, True)
    np.testing.assert_array_equal(data, x)


def test_a_batch_gives_each_panel_its_own_result():
    panels = np.stack([panel(missing=0), panel(1), panel(2, 0.3)])
    batched = jax.vmap(factors_of)(panels)
    expected = [reference(x, True) for x in panels]
    np.testing.assert_allclose(jax.vmap(common)(batched), expected, atol=1e-10)
    # Centred factors have no mean to take their signs from.
    complete = extract_factors(SOURCE, panels[0], True)
    np.testing.assert_allclose(batched.values[0], complete.values, atol=1e-13)


def test_float32_stays_float32():
    result = common(factors_of(panel().astype(np.float32)))
    assert result.dtype == np.float32
    # Rounding of 1e-7 on entries of size 3, through some ten decompositions.
    np.testing.assert_allclose(result, reference(panel(), True), atol=1e-4)


def test_no_convergence_is_reported():
    factors = factors_of(panel(), fcf.PCA(3, max_iterations=2))
    assert not factors.converged
    y, d = np.random.default_rng(0).normal(size=(2, PERIODS))
    with pytest.warns(fcf.JaxfcfWarning, match="did not converge"):
        fcf.fit(y, d, panel(), factors=fcf.PCA(3, max_iterations=2))
    with pytest.raises(fcf.InputError, match="max_iterations must be"):
        fcf.PCA(max_iterations=0)


def test_gradients_match_finite_differences():
    rng = np.random.default_rng(0)
    weights, direction = rng.normal(size=(2, PERIODS, SERIES))
    panels = np.stack([panel(), panel(missing=0)])
    panels[0, 3], panels[0, :, 2] = np.nan, np.nan

    def summary(x):
        return jnp.sum(weights * common(factors_of(x)))

    step = 1e-5
    expected = [
        (summary(x + step * direction) - summary(x - step * direction)) / (2 * step) for x in panels
    ]
    gradients = jax.jit(jax.vmap(jax.grad(summary)))(panels)
    assert np.isfinite(gradients).all()
    assert not gradients[np.isnan(panels)].any()
    np.testing.assert_allclose(np.tensordot(gradients, direction), expected, rtol=1e-6)
    forward = jax.jit(lambda x: jax.jvp(summary, (x,), (direction,))[1])(panels[0])
    np.testing.assert_allclose(forward, expected[0], rtol=1e-6)


def test_the_jackknife_fills_each_half_at_the_rank_of_the_whole():
    x, half = panel(), SOURCE.halves(SERIES)[0]
    part = jax.jit(lambda x, rank: SOURCE.extract_part(x, half, rank, False))(x, 1)
    np.testing.assert_allclose(common(part), reference(x[:, half], True, 1), atol=1e-10)


def test_fred_md_check_values(data_dir):
    table = fcf.read_fred(data_dir / "fred_md_2019-09.csv", start="1960:03", end="2014:12")
    assert table.shape == (658, 128)
    factors = factors_of(table.to_numpy(), fcf.PCA(fcf.BaiNg("ic2"), standardize=True))
    assert factors.converged
    assert factors.rank == 8
    shares = [0.149, 0.071, 0.068, 0.057, 0.043, 0.034, 0.032, 0.027]
    np.testing.assert_allclose(factors.eigenvalues[:8], shares, atol=5e-4)
