"""The solver that shares columns agrees with NumPy's least squares, or says that it may not."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfcf as fcf
from jaxfcf.core.regression.absorbed import Key
from jaxfcf.core.regression.common import regress_common
from jaxfcf.core.regression.design import build_design
from jaxfcf.core.regression.solvers import sharing_columns, sharing_on_own_dates

UNITS, PERIODS = 5, 23


@pytest.mark.parametrize(
    ("extras", "common"), [(0, False), (3, False), (3, True)], ids=["raw", "netted", "common"]
)
def test_it_is_right_whenever_it_says_so(extras, common):
    rng = np.random.default_rng(0)
    y, d, first, noise = rng.normal(size=(4, UNITS, PERIODS))
    f, h = 1 + rng.normal(size=(PERIODS, 2)), rng.normal(size=(PERIODS, extras))

    @jax.jit
    def solve(second, y):
        sample = fcf.Sample(y, d, None, jax.numpy.stack([first, second], axis=2))
        design = build_design(sample, f, np.ones(PERIODS, bool), fcf.Polynomial(1), common, True)
        found, trusted = sharing_columns(design.with_extras(h, np.array([extras])))
        return found.residuals, found.inflation, found.coef[:, 2:4], trusted

    for closeness, expected in ((1, True), (1e-2, True), (1e-5, False), (1e-10, False), (0, False)):
        second = first + closeness * noise
        residuals, inflation, alpha, trusted = solve(second, y)
        assert trusted == expected, closeness
        if not trusted:
            continue
        own = np.stack([first, second, *(d * factor for factor in f.T)], axis=2)
        level = np.kron(np.eye(UNITS), np.c_[f, h])
        slopes = own if common else own[:, :, None] * np.eye(UNITS)[:, None, :, None]
        w = np.c_[slopes.reshape(y.size, -1), level]
        coef = np.linalg.lstsq(w, y.ravel())[0]
        # The solver allows an error of 1e-9.
        assert_allclose(residuals.ravel(), y.ravel() - w @ coef, atol=1e-9)
        wanted = coef[: -level.shape[1]].reshape(-1, 4)[:, :2]
        assert_allclose(alpha, np.broadcast_to(wanted, alpha.shape), atol=1e-9 * abs(wanted).max())
        leverage = np.sum(np.linalg.qr(level if common else w)[0] ** 2, axis=1)
        assert_allclose(inflation.ravel(), 1 / (1 - leverage), rtol=1e-8)

    assert not solve(noise, np.where(d > 2, np.inf, y))[-1]
    assert not solve(d * f[:, 0], y)[-1]  # the effect is not identified
    if extras and not common:  # the exact solver would drop the extra factor, and keep the control
        assert not solve(np.broadcast_to(h[:, 0], y.shape), y)[-1]


@pytest.mark.parametrize("common", [False, True])
def test_in_a_ragged_panel_each_unit_has_its_own_dates_and_extras(common):
    rng = np.random.default_rng(2)
    y, d, c = rng.normal(size=(3, UNITS, PERIODS))
    f, h = np.c_[np.ones(PERIODS), rng.normal(size=PERIODS)], rng.normal(size=(PERIODS, 3))
    y[0, :6], y[1, -4:], y[2, 5:9], y[3], y[:, 12] = [np.nan] * 5
    extras = np.array([1, 3, 2, 3, 0])

    @jax.jit
    def solve(y, h):
        sample = fcf.Sample(y, d, None, np.stack([c, np.ones_like(c)], axis=2))
        design = build_design(sample, f, np.ones(PERIODS, bool), fcf.Polynomial(1), common)
        found, trusted = sharing_on_own_dates(design.with_extras(h, extras))
        return found.residuals, found.inflation, found.coef[:, 2], trusted

    residuals, inflation, alpha, trusted = solve(y, h)
    assert trusted
    seen, units = ~np.isnan(y), np.eye(UNITS)[:, None, :, None]
    own = np.stack([c, *(d * factor for factor in f.T)], axis=2)
    level = np.c_[f, h][None] * (np.arange(5) < 2 + extras[:, None])[:, None]
    level = (level[:, :, None] * units)[seen].reshape(seen.sum(), -1)
    slopes = (own if common else own[:, :, None] * units)[seen].reshape(seen.sum(), -1)
    w = np.c_[slopes, level]
    coef = np.linalg.lstsq(w, y[seen])[0]
    assert_allclose(residuals[seen], y[seen] - w @ coef, atol=1e-9)
    wanted = np.broadcast_to(coef[: slopes.shape[1] : 3], UNITS)
    assert_allclose(alpha[seen.any(axis=1)], wanted[seen.any(axis=1)], atol=1e-9)
    hat = level if common else w
    assert_allclose(inflation[seen], 1 / (1 - np.diag(hat @ np.linalg.pinv(hat))), rtol=1e-8)

    short, lost = y.copy(), h.copy()
    short[4, 6:], lost[6:, 0] = np.nan, 0  # the first unit sees nothing of that extra factor
    assert not solve(short, h)[-1]
    assert not solve(y, lost)[-1]


def test_effects_of_the_dates_are_those_of_the_exact_solver():
    y, d, c = np.random.default_rng(1).normal(size=(3, UNITS, PERIODS))
    f = np.c_[np.ones(PERIODS), np.sin(np.arange(PERIODS))]

    @jax.jit
    def both(d):
        sample = fcf.Sample(y, d, None, c[:, :, None])
        design = build_design(sample, f, np.ones(PERIODS, bool), fcf.Polynomial(1), True, True)
        design = design.with_keys(Key(None, PERIODS))
        return *sharing_columns(design), regress_common(design, alike=True)

    found, trusted, exact = both(d)
    assert trusted
    for got, wanted in zip(jax.tree.leaves(found), jax.tree.leaves(exact), strict=True):
        assert_allclose(got, wanted, atol=1e-9)
    assert not both(np.broadcast_to(d[0], d.shape))[1]  # the effects absorb this dose
