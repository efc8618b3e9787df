"""Estimates and fits are ordinary pytrees, and an estimate's scores travel with it."""

import io

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfcf as fcf
from jaxfcf.arrays import origins

from . import panels
from .panels import QUADRATIC, UNITS, assert_close, numbers

GRID = np.array([0.0, 0.5, 1.5])


@pytest.fixture(scope="module")
def fit():
    return fcf.fit(*panels.draw(), **QUADRATIC)


def rise(curve):
    return fcf.delta(lambda values: values[2] - values[0], curve)


@pytest.mark.parametrize("variance", [fcf.HAC("qs", 4), fcf.Bootstrap(3, 39)], ids=type)
def test_scores_survive_jit_and_tree_maps(fit, variance):
    curve = fit.curve(GRID, variance=variance)
    expected = fit.integral(GRID, np.array([-1.0, 0, 1]), variance=variance)
    first, last = (jax.tree.map(lambda leaf, k=k: np.asarray(leaf)[k], curve) for k in (0, 2))
    for found in (rise(jax.jit(lambda e: e)(curve)), fcf.delta(jnp.subtract, last, first)):
        assert_close(numbers(found), numbers(expected))
        assert_close(np.array(found.interval()), np.array(expected.interval()))


def test_answers_to_different_questions_stack(fit):
    each = [fit.ame(), fit.effect(fit.dose + 1), fit.curve(0.5)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    expected = fcf.delta(jnp.subtract, each[2], each[0])
    assert_close(numbers(rise(stacked)), numbers(expected))


def test_a_question_stands_in_for_scores_that_would_be_large(fit, monkeypatch):
    expected = numbers(rise(fit.curve(GRID)))
    monkeypatch.setattr(origins, "_MOST_SCORES", 10)
    curve = fit.curve(GRID)
    assert max(np.size(leaf) for leaf in jax.tree.leaves(curve)) <= max(
        leaf.size for leaf in jax.tree.leaves(fit)
    )
    assert_close(numbers(rise(jax.tree.map(np.asarray, curve))), expected)
    both = jax.tree.map(lambda *leaves: np.stack(leaves), curve, fit.curve(GRID[::-1]))
    assert_close(numbers(fcf.delta(lambda v: v[0, 2] - v[1, 2], both)), expected)


def test_unlike_settings_are_refused_after_a_tree_map_too(fit):
    pairs = np.arange(UNITS) // 2
    for first, second in [
        (fit.ame(cluster=pairs), fit.ame(cluster=np.roll(pairs, 1))),
        (fit.ame(variance=fcf.HAC("qs", 4)), fit.ame(variance=fcf.HAC("qs", 5))),
    ]:
        assert fcf.delta(jnp.add, first, jax.tree.map(np.asarray, first)).se > 0
        with pytest.raises(fcf.InputError, match="differ in variance"):
            fcf.delta(jnp.add, first, jax.tree.map(np.asarray, second))


def test_a_covariance_gives_the_variance_of_any_combination(fit):
    """With a fixed bandwidth the variance is a quadratic form, so they agree to rounding."""
    variance = fcf.HAC("qs", 4)
    matrix = np.asarray(fit.curve(GRID, variance=variance).covariance())
    for weights in np.random.default_rng(0).normal(size=(6, 3)):
        direct = fit.integral(GRID, weights, variance=variance)
        assert_close(weights @ matrix @ weights, direct.se**2)


def test_a_covariance_is_positive_and_has_the_standard_errors_on_its_diagonal():
    by_unit = fcf.fit(*panels.ragged(panels.draw()), **QUADRATIC).curve(GRID, "unit")
    matrices = np.asarray(by_unit.covariance())
    assert_close(np.diagonal(matrices, axis1=1, axis2=2), by_unit.se**2)
    known = matrices[~np.isnan(by_unit.se).any(axis=1)]
    assert 0 < len(known) < UNITS
    assert (np.linalg.eigvalsh(known) > -1e-12 * known.max()).all()
    with pytest.raises(fcf.InputError, match="no scores"):
        by_unit.without_scores().covariance()


def test_a_covariance_with_two_keys_of_clusters():
    """V_1 + V_2 − V_12 is a quadratic form wherever it is positive."""
    pooled = fcf.fit(*panels.draw(), **QUADRATIC, slopes="common")
    options = {"variance": fcf.Clustered(), "cluster": (np.arange(UNITS), "time")}
    curve = pooled.curve(GRID, derivative=1, **options)
    weights = np.array([-1.0, 0, 1])
    assert_close(weights @ curve.covariance() @ weights, rise(curve).se ** 2)


def make(y, d, x):
    fit = fcf.fit(y, d, x, basis=fcf.BSpline(), factors=fcf.PCA(2), augment=False)
    return fit, fit.ame(variance=fcf.HAC("qs", 4))


def test_a_fit_and_its_estimate_are_loaded_into_a_skeleton_that_was_only_traced():
    data = panels.draw()[:3]
    made, skeleton, file = make(*data), jax.eval_shape(make, *data), io.BytesIO()
    assert jax.tree.structure(made) == jax.tree.structure(skeleton)
    eqx.tree_serialise_leaves(file, made)
    file.seek(0)
    fit, estimate = eqx.tree_deserialise_leaves(file, skeleton)
    twice = fcf.delta(jnp.add, estimate, fit.ame(variance=fcf.HAC("qs", 4)))
    assert_close(twice.se, 2 * made[1].se)


def test_an_exported_function_of_fits_and_estimates_is_saved_and_loaded(fit):
    given = fit, fit.curve(GRID, variance=fcf.HAC("qs", 4))
    saved = jax.export.export(jax.jit(lambda *trees: trees))(*given).serialize()
    loaded = jax.export.deserialize(saved).call(*given)
    assert jax.tree.structure(loaded) == jax.tree.structure(given)
    assert_close(numbers(rise(loaded[1])), numbers(rise(given[1])))
