"""We leave the user's JAX as we found it, and work under whatever settings it has."""

import contextlib
import gc
import io
import pickle
import subprocess
import sys
import weakref
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import joblib
import numpy as np
import pytest

import jaxfcf as fcf
from jaxfcf.runtime import calls, compiled, editions, mappings

from . import panels
from .panels import QUADRATIC, assert_close, numbers


def test_the_users_functions_are_not_traced_again():
    """In a new process, since it is the first use that could do it."""
    program = """
import jax, numpy as np, jaxfcf as fcf
traces, knots, (y, d) = [], np.array([0.1, 0.7]), np.random.default_rng(0).normal(size=(2, 4, 20))

@jax.jit
def own(x):
    traces.append(x)
    return x * knots

own(1.0)
basis = fcf.Basis(lambda dose: jax.numpy.tanh(dose - knots))
with jax.enable_x64(True):
    fit = fcf.fit(y, d, np.ones((20, 1)), basis=basis, factors=fcf.Observed())
    assert np.asarray(fit.model.basis.terms(knots[None]))[[0, 1], 0, [0, 1]].tolist() == [0, 0]
assert own(1.0).dtype == (jax.numpy.ones(2) * knots).dtype == "float32"
assert len(traces) == 1
"""
    command = [sys.executable, "-W", "error", "-c", program]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])


def test_a_network_is_a_basis_and_its_weights_have_gradients():
    y, d, *_ = panels.draw(units=3)
    network = eqx.nn.MLP("scalar", 2, 4, 1, activation=jnp.tanh, key=jax.random.key(0))
    ones = np.ones((panels.PERIODS, 1))

    def loss(basis):
        return jnp.sum(fcf.fit(y, d, ones, basis=basis, factors=fcf.Observed()).residuals ** 2)

    def by_hand(step):
        first, last = network.layers
        hidden = np.tanh(
            d[..., None] * (np.asarray(first.weight).T + step)[None] + first.bias[None, None]
        )
        columns = np.dstack([np.ones_like(d), hidden @ np.asarray(last.weight).T])
        return sum(np.linalg.lstsq(*unit)[1][0] for unit in zip(columns, y, strict=True))

    value, gradient = jax.jit(jax.value_and_grad(loss))(fcf.Basis(network))
    assert_close(value, by_hand(0))
    slope = (by_hand(1e-5) - by_hand(-1e-5)) / 2e-5
    assert_close(gradient.function.layers[0].weight.sum(), slope, 1e-5)


SETTINGS = {
    "numpy_dtype_promotion": "strict",
    "disable_jit": True,
    "default_prng_impl": "rbg",
    "threefry_partitionable": False,
    "debug_nans": True,
}


def answers():
    y, d, x, *_ = panels.draw()
    y[0, 0] = np.nan
    fit = fcf.fit(y, d, x, **QUADRATIC)
    estimate = fit.ame("time", fcf.Bootstrap(0, 39))
    return [fit.residuals, *estimate.interval()]


def test_no_setting_of_jax_changes_an_answer():
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.set_mesh(jax.make_mesh((1,), ("a",))))
        for name, value in SETTINGS.items():
            stack.enter_context(getattr(jax, name)(value))
        found = answers()
    for pair in zip(found, answers(), strict=True):
        assert_close(*pair)


def test_a_gradient_under_strict_promotion():
    """A rule of differentiation is traced later than its kernel, and so outside its settings."""

    @jax.custom_jvp
    def tripled(x):
        return 3 * x

    tripled.defjvp(lambda primals, tangents: (tripled(*primals), np.int32(3) * tangents[0]))
    kernel = compiled()(lambda x, count: (tripled(x) * count, count))
    with jax.numpy_dtype_promotion("strict"):
        inner = jax.jit(lambda x: kernel(x, np.int32(2))[0])
        assert jax.grad(inner)(np.float64(1)) == 6


@pytest.mark.parametrize("route", ["0", "1"], ids=["numpy", "compiled"])
def test_an_extreme_scale_gives_the_scaled_error_or_none(route, monkeypatch):
    monkeypatch.setenv(calls.VARIABLE, route)
    y, d, x = (each.astype("float32") for each in panels.draw()[:3])
    scales = 10.0 ** np.array([0, -10, 10, -17, -20, -25], "float32")
    found = np.array([fcf.fit(scale * y, d, x, **QUADRATIC).ame().se for scale in scales])
    assert_close(found[:3] / scales[:3], np.full(3, found[0]), 1e-3)
    assert np.isnan(found[3:]).all()


@pytest.mark.filterwarnings("ignore:The panel has room")
def test_a_tiny_control_or_dose_is_not_lost_in_silence():
    y, d, x, controls = (each.astype("float32") for each in panels.draw()[:4])
    tiny, options = np.float32(1e-22), {"factors": fcf.PCA(2), "augment": True}
    usual = fcf.fit(y, d, x, controls, **options).ame("time").value
    assert_close(fcf.fit(tiny * y, tiny * d, x, controls, **options).ame("time").value, usual, 1e-3)
    with pytest.raises(fcf.InputError, match="No unit is usable"):
        fcf.fit(y, d, x, tiny * controls, **options)


@pytest.mark.parametrize("library", [pickle, joblib], ids=["pickle", "joblib"])
def test_fits_and_estimates_keep_their_precision_when_pickled(library):
    fit = fcf.fit(*panels.draw(), **QUADRATIC)
    library.dump(saved := (fit, fit.ame()), file := io.BytesIO())
    file.seek(0)
    with jax.enable_x64(False):
        loaded = library.load(file)
    for ours, theirs in zip(jax.tree.leaves(loaded), jax.tree.leaves(saved), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)
    np.testing.assert_array_equal(numbers(loaded[0].ame()), numbers(saved[1]))


@pytest.mark.skipif(not mappings.IN_USE.exists(), reason="only Linux has such a limit")
@pytest.mark.parametrize(("limit", "kept"), [(10**9, 5), (100, 2)])
def test_compiled_calls_are_freed_when_mappings_are_short(monkeypatch, tmp_path, limit, kept):
    (file := tmp_path / "limit").write_text(f"{limit}\n")
    monkeypatch.setattr(mappings, "LIMIT", file)
    monkeypatch.setattr(mappings, "_STILL_KEPT", 2)
    monkeypatch.setattr(calls, "recent", type(calls.recent)())
    monkeypatch.setattr(mappings, "trimmers", [calls.recent.trim])
    monkeypatch.setenv(calls.VARIABLE, "1")
    constants = []

    @compiled()
    def kernel(values):
        constants.append(weakref.ref(constant := np.arange(len(values), dtype=float)))
        return jax.lax.add(values, constant)

    for length in range(2, 7):
        assert np.asarray(kernel(np.ones(length)))[-1] == length
    gc.collect()
    assert sum(each() is not None for each in constants) == kept


def test_programs_for_shapes_that_are_long_past_are_freed(monkeypatch):
    monkeypatch.setattr(calls, "recent", type(calls.recent)())
    monkeypatch.setattr(calls, "_KEPT_TRACED", 3)
    monkeypatch.setenv(calls.VARIABLE, "0")
    constants, traces = [], []

    @compiled()
    def kernel(values):
        constants.append(weakref.ref(constant := np.arange(len(values), dtype=float)))
        return jax.lax.add(values, constant)

    own = jax.jit(lambda x: traces.append(x) or jnp.sinc(x))
    own(np.ones(2))
    for length in range(2, 12):
        kernel(np.ones(2))
        kernel(np.ones(length))
    jax.eval_shape(lambda x: own(x), np.ones(2))
    gc.collect()
    assert len(traces) == 1
    assert "sinc" not in str([key[0]() for key in editions._traces().cache_keys()])
    assert len(constants) == 10  # the shape that stayed in use was traced once
    assert [each() is not None for each in constants] == [True] + [False] * 6 + [True] * 3
