"""The quick ways to draw give the numbers of the plain ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxfcf as fcf
from jaxfcf.runtime.compiler import accepted
from jaxfcf.runtime.draws import with_quick_draws
from jaxfcf.runtime.elementary import inverse_erf, log
from jaxfcf.runtime.snapshots import snapshot
from jaxfcf.runtime.threefry import THREEFRY_4X32
from jaxfcf.study.engine.hardware import Machine
from jaxfcf.study.normals import standard_normal
from jaxfcf.study.sampling import GENERATORS, Sampler, key_of


def test_the_logarithm_is_numpys():
    x = np.exp(np.random.default_rng(0).uniform(-40, 3, 100_000))
    # The first term left out of the series is 2 × 0.172¹⁹/19, which is 9e-16 of ln √2.
    np.testing.assert_allclose(jax.jit(log)(x), np.log(x), rtol=2e-15)


def test_the_inverse_error_function_is_scipys_out_to_the_last_float():
    near = 2.0 ** -np.linspace(0.01, 53, 5000)
    edges = [0, 1, -1, 1.5, -np.inf, np.nan]
    u = np.concatenate([np.linspace(-1, 1, 20_000), near, 1 - near, near - 1, edges])
    np.testing.assert_allclose(jax.jit(inverse_erf)(u), special.erfinv(u), rtol=1e-13)


def many_samplers(key):
    keys = jax.random.split(key, 10)

    @jax.jit
    def nested(key):
        return jax.random.normal(key, (5, 3)), jax.random.split(key)[0]

    inner, onward = nested(keys[0])
    jax.random.normal(keys[0], (3,))  # a draw that nothing reads
    return {
        "nested": inner + jax.random.uniform(onward),
        "normal": jax.random.normal(keys[1], (2000,)),
        "vmapped": jax.vmap(lambda k: jax.random.normal(k, (3,)))(jax.random.split(keys[2], 4)),
        "scanned": jax.lax.map(jax.random.normal, jax.random.split(keys[3], 4)),
        "student": jax.random.t(keys[4], 5, (20,)),
        "truncated": jax.random.truncated_normal(keys[5], -1, jnp.inf, (20,)),
        "empty": jax.random.normal(keys[5], (0,)),
        # One half in 128 reads as a NaN or a denormal float, and none may change.
        "bits": jax.random.bits(keys[6], (20_000,), jnp.uint64),
        "shuffled": jax.random.permutation(keys[7], 20),
        "integers": jax.random.randint(keys[8], (20,), 0, 2**40),
        "coins": jax.random.bernoulli(keys[9], 0.3, (20,)),
    }


@pytest.mark.parametrize("generator", GENERATORS)
def test_a_rewritten_design_draws_what_jax_draws(generator):
    key = jax.random.key(0, impl=GENERATORS[generator][0])
    taken = snapshot(many_samplers, key)
    rewritten = jax.jit(lambda key: with_quick_draws(taken, key))
    assert "inverse_erf" in str(rewritten.trace(key).jaxpr)
    quick = rewritten(key)
    for name, plain in jax.jit(many_samplers)(key).items():
        assert quick[name].dtype == plain.dtype
        if plain.dtype == float:
            # XLA's own erf_inv rounds 1 − u², and so is off by 1e-16/(1 − u²) in the tails.
            np.testing.assert_allclose(quick[name], plain, rtol=0, atol=1e-11, err_msg=name)
        else:
            np.testing.assert_array_equal(quick[name], plain, err_msg=name)


def test_a_rewrite_that_fails_leaves_the_plain_design(monkeypatch):
    monkeypatch.setattr("jaxfcf.runtime.draws._replacement", lambda equation: [])
    key = jax.random.key(0)
    assert with_quick_draws(snapshot(jax.random.normal, key), key) == jax.random.normal(key)


def test_the_generator_gives_the_bits_of_jax_0_10():
    """The sums Σ k v_k are those of "threefry4x32" in JAX 0.10.2, as in the release."""
    key = key_of(np.array([1, 2, 5], np.uint32), "threefry4x32")
    draws = [
        jax.random.bits(key, (2, 3), jnp.uint8),
        jax.random.bits(key, (2, 3), jnp.uint32),
        jax.random.uniform(jax.random.split(key, 3)[2]),
        jax.random.normal(key, (3,)),
        jax.random.permutation(key, 6),
    ]
    sums = [np.ravel(each) @ np.arange(1.0, each.size + 1) for each in draws]
    np.testing.assert_allclose(sums, [3325, 37831813373, 0.943048573, 1.356860098, 56], 0, 1e-9)


def with_barriers(key):
    def step(previous, shock):
        kept, shock = jax.lax.optimization_barrier((previous / 2, shock))
        return jax.jit(jax.lax.optimization_barrier)(kept + shock), previous

    return jax.lax.scan(step, 0.0, jax.random.uniform(key, (30,)))[1].sum()


def with_a_checkpoint(key):
    def total(rho):
        step = jax.checkpoint(lambda state, shock: (jnp.sin(rho * state) + shock,) * 2)
        return jax.lax.scan(step, 0.0, jax.random.uniform(key, (20,)))[1].sum()

    return jax.grad(total)(0.5)


@pytest.mark.parametrize("truth", [with_barriers, with_a_checkpoint, jax.random.uniform])
def test_a_barrier_in_a_small_loop_does_not_abort_the_compiler(truth):
    """The last design is so small that the loop over its replications is such a loop."""

    def design(key):
        cells = jax.lax.optimization_barrier(jnp.full(2, truth(key)))
        return fcf.Sample(cells, cells, None), cells[0]

    machine = Machine.of(None, None)
    found = Sampler(design, 7, None, "float64").replay(3, machine)[1]["overall"]
    key = key_of(np.array([0, 7, 3], np.uint32), "threefry4x32")
    assert found == pytest.approx(float(truth(key)), rel=1e-13)


def test_one_unknown_compiler_option_costs_no_other():
    known = {"xla_cpu_multi_thread_eigen": False}
    assert accepted({"xla_no_such_option": True} | known) == known


def test_normal_draws_are_box_and_mullers():
    key = jax.random.key(1)
    bits = np.asarray(jax.random.bits(key, (5000,), np.uint64))
    radius = np.sqrt(-2 * np.log(((bits >> 33) + 0.5) / 2**31))
    pairs = radius * np.exp(2j * np.pi * (bits % 2**32) / 2**32)
    # The series are cut at 1e-10, and a radius is at most 6.7.
    np.testing.assert_allclose(standard_normal(key, (2, 5000)), [pairs.real, pairs.imag], atol=2e-9)


def test_normal_draws_are_standard_and_independent():
    draws = np.asarray(standard_normal(jax.random.key(0, impl=THREEFRY_4X32), (2, 500_000)))
    allowance = 4 / draws.shape[1] ** 0.5
    for half in draws:  # the cosines, and the sines of the same angles
        assert stats.kstest(half, "norm").pvalue > 1e-4
        assert abs(np.mean(half**2) - 1) < allowance * 2**0.5
        assert abs(np.mean(half**4) - 3) < allowance * 96**0.5
    for power in (1, 2):
        assert abs(np.corrcoef(draws**power)[0, 1]) < allowance
