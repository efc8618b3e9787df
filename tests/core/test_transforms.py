"""The fit under jit, vmap and export, in float32, and its invariances."""

import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.extend
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxfcf as fcf
from jaxfcf.checks import diagnostics
from jaxfcf.core.method import Extraction, solve
from jaxfcf.core.plan import Plan

from . import panels
from .panels import QUADRATIC, assert_close, numbers

seeds = st.integers(0, 2**32 - 1)
scales = st.sampled_from([1e-6, -0.3, 7.0, 1e6])


def effects(fit):
    """Value, standard error and degrees of freedom: overall, by unit and by date."""
    return [numbers(fit.ame(by)) for by in (None, "unit", "time")]


def assert_same(found, expected, scale=1):
    for ours, theirs in zip(found, expected, strict=True):
        for row, other, factor in zip(ours, theirs, (scale, abs(scale), 1), strict=True):
            assert_close(row, factor * other)


def ragged_fit(seed):
    sample = panels.ragged(panels.draw(seed))
    return sample, fcf.fit(*sample, **QUADRATIC)


@jax.jit
def refit(sample, factors):
    found = Extraction(fcf.PCA(), sample.x, factors, None, np.True_)
    return solve(sample, fcf.Estimator(QUADRATIC["basis"]), Plan(), found)[0]


@given(seeds)
def test_signs_and_rotation_of_the_factors(seed):
    sample, fit = ragged_fit(seed)
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(2, 2)))[0] * rng.choice([-1, 1], size=2)
    turned = eqx.tree_at(
        lambda f: (f.values, f.loadings, f.weights), fit.factors, replace_fn=lambda m: m @ turn
    )
    assert_same(effects(fcf.Fit(refit(sample, turned), (), True)), effects(fit))


@given(seeds, st.permutations(range(panels.UNITS)), st.permutations(range(panels.SERIES)))
def test_order_of_units_and_series(seed, units, series):
    (y, d, x, controls, _), fit = ragged_fit(seed)
    expected = effects(fit)
    expected[1] = expected[1][:, units]
    shuffled = fcf.fit(y[units], d[units], x[:, series], controls[units], **QUADRATIC)
    assert_same(effects(shuffled), expected)


@given(seeds, scales, scales, scales)
def test_effects_rescale_with_y_and_d(seed, of_y, of_d, of_others):
    (y, d, x, controls, _), fit = ragged_fit(seed)
    scaled = fcf.fit(of_y * y, of_d * (d + 1000), of_others * x, of_others * controls, **QUADRATIC)
    assert list(scaled.status) == list(fit.status)
    assert_same(effects(scaled), effects(fit), of_y / of_d)


def test_a_chosen_rank_gives_the_same_numbers_eagerly_under_jit_and_under_vmap():
    def answers(sample):
        fit = fcf.fit(*sample, factors=fcf.PCA(fcf.GrowthRatio(4)))
        by_date = fit.ame("time", fcf.Bootstrap(0, 39))
        fixed = fit.ame("time", fcf.HAC("qs", "andrews"), scope="units")
        overall = fit.ame()
        return fit.rank, overall.value, overall.se, overall.df, by_date.pivots, fixed.se

    samples = [panels.draw(rank, units=5, rank=rank) for rank in (1, 2)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *samples)
    batched, compiled = jax.jit(jax.vmap(answers))(stacked), jax.jit(answers)
    assert list(batched[0]) == [1, 2]
    for index, sample in enumerate(samples):
        for eager, jitted, batch in zip(answers(sample), compiled(sample), batched, strict=True):
            assert_close(jitted, eager)
            assert_close(batch[index], eager)


def test_new_values_cause_no_retrace(caplog):
    def ask(seed):
        fit = fcf.fit(*panels.draw(seed), **QUADRATIC)
        fit.ame("unit", fcf.HAC("parzen", 5 + seed)).interval()
        fit.integral(np.arange(3.0) + seed, np.ones(3), trim=0.25 - seed / 10)

    ask(0)
    with jax.log_compiles():
        ask(1)
        assert not caplog.records
        jax.jit(lambda value: value + 1)(1.0)
        assert caplog.records


def test_import_changes_no_setting_and_loads_no_tables_or_plots():
    program = (
        "import sys, jax; before = dict(jax.config.values)\n"
        "import jaxfcf; jaxfcf.fit, jaxfcf.Bootstrap, jaxfcf.PCA\n"
        "assert before.items() <= jax.config.values.items()\n"
        "assert not {'pandas', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True, cwd=Path(__file__).parents[2])


def test_the_fit_and_its_gradient_lower_for_cuda():
    function = jax.value_and_grad(lambda sample: fcf.fit(*sample).ame().se)
    module = jax.export.export(jax.jit(lambda *arrays: function(arrays)), platforms=["cuda"])(
        *panels.draw()[:4]
    ).mlir_module()
    assert "cusolver" in module
    assert "callback" not in module and "lapack" not in module


def largest_array(jaxpr):
    own = [getattr(out.aval, "size", 0) for equation in jaxpr.eqns for out in equation.outvars]
    inner = [largest_array(part) for part in jax.extend.core.subjaxprs(jaxpr)]
    return max(own + inner, default=0)


@pytest.mark.parametrize("units", [1, 2])
def test_a_long_series_forms_nothing_square(units):
    periods = 100_000

    def everything(y, x):
        fit = fcf.fit(y, y, x, factors=fcf.PCA(2))
        variances = (fcf.EWC(), fcf.HC(), fcf.HAC("qs", "andrews"))
        return (
            [fit.ame(by, v) for by in (None, "unit", "time") for v in variances],
            fit.ame("time", scope="units"),
            diagnostics.serial_correlation(fit),
            diagnostics.equal_across_units(fit),
        )

    shapes = (jax.ShapeDtypeStruct(shape, float) for shape in ((units, periods), (periods, 20)))
    assert largest_array(jax.make_jaxpr(everything)(*shapes).jaxpr) == 20 * periods  # x itself


def single_precision(sample):
    return jax.tree.map(lambda values: values.astype(np.float32), sample)


@pytest.mark.parametrize("x64", [False, True])
def test_float32_is_a_choice(x64):
    sample, fit = ragged_fit(0)
    with jax.enable_x64(x64):
        rounded = fcf.fit(*single_precision(sample), **QUADRATIC)
        estimate = rounded.ame()
        leaves = jax.tree.leaves((rounded.coef, estimate, estimate.interval()))
    assert {leaf.dtype for leaf in leaves} == {np.dtype(np.float32)}
    assert list(rounded.status) == list(fit.status)
    assert_close(numbers(estimate), numbers(fit.ame()), 1e-3)  # the bound of ILL_CONDITIONED


def test_float32_flags_what_it_cannot_resolve():
    """From 1e6 on, the shifted control looks like a copy of the intercept."""
    sample = panels.draw()
    sample.controls[:4, :, 1] += np.array([[1e5], [1e6], [2e6], [1e2]])
    sample.controls[4, :, 1] = 0.3  # a true copy
    fit = fcf.fit(*single_precision(sample), **QUADRATIC)
    assert list(fit.status) == [fcf.Status.ILL_CONDITIONED] * 3 + [0] * 6
    exact = fcf.fit(*sample, **QUADRATIC)
    assert not exact.status.any()
    assert_close(fit.coef[3:, :6], exact.coef[3:, :6], 1e-3)


def test_float32_still_drops_rounded_copies():
    y, d, x, controls, _ = panels.draw(units=200)
    seasons = np.broadcast_to(np.eye(4)[np.arange(panels.PERIODS) % 4], (*y.shape, 4))
    controls = np.dstack([controls, 3 - 0.7 * controls[..., 1], 0.1 * controls[..., 1], seasons])
    fit = fcf.fit(*single_precision((y, d, x, controls)), **QUADRATIC)
    assert not fit.status.any()
    assert (np.sum(fit.coef == 0, axis=1) == 3).all()


def test_float64_is_never_rounded_in_silence():
    fit = fcf.fit(*panels.draw(), **QUADRATIC)
    with jax.enable_x64(False):
        for call in (lambda: fcf.fit(*panels.draw()), fit.ame, lambda: fit.predict(1.0)):
            with pytest.raises(fcf.InputError, match='"jax_enable_x64", True'):
                call()
