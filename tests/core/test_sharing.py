"""The solver of balanced panels agrees with NumPy's least squares, or says that it may not."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfcf as fcf
from jaxfcf.core.regression.absorbed import Key
from jaxfcf.core.regression.common import regress_common
from jaxfcf.core.regression.design import build_design
from jaxfcf.core.regression.solvers import sharing_columns

UNITS, PERIODS = 5, 23  # a prime, which no run of dates divides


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
