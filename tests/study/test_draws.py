"""The quick ways to draw give the numbers of the plain ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxfcf as fcf
from jaxfcf.runtime import draws
from jaxfcf.runtime.compiler import accepted, compiler_options
from jaxfcf.runtime.draws import with_quick_draws
from jaxfcf.runtime.elementary import inverse_erf, log
from jaxfcf.runtime.snapshots import snapshot
from jaxfcf.runtime.threefry import threefry_4x32
from jaxfcf.study import generators
from jaxfcf.study.engine.hardware import Machine
from jaxfcf.study.generators import GENERATORS, key_of
from jaxfcf.study.normals import standard_normal
from jaxfcf.study.sampling import Sampler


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
    key = key_of(np.zeros(3, np.uint32), generator)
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
    monkeypatch.setattr(draws, "_replacement", lambda *_: [])
    monkeypatch.setattr(draws, "fell_back", lambda *cause: notices.append(cause))
    notices = []
    key = jax.random.key(0)
    assert with_quick_draws(snapshot(jax.random.normal, key), key) == jax.random.normal(key)
    assert len(notices) == 1


def gamma_samplers(key):
    """At a shape of 1, one proposal in 140 is negative and one in 20 is rejected."""
    alpha = jnp.tile(jnp.array([1e-3, 0.4, 1, 1, 1, 2.5, 40]), (300, 1))
    several = jax.random.split(key, 3)
    return {
        "gamma": jax.random.gamma(key, alpha),
        "its logarithm": jax.random.loggamma(key, alpha),
        "a small loop": jax.lax.map(lambda k: jax.random.gamma(k, 2.0), several),
        "vmapped": jax.vmap(lambda k: jax.random.gamma(k, 2.0, (4,), jnp.float32))(several),
    }


def test_gamma_draws_for_a_whole_array_are_those_that_jax_draws_in_turn():
    key = jax.random.key(0, impl=threefry_4x32())
    taken = snapshot(gamma_samplers, key)
    options = compiler_options("cpu", one_core=True)
    rewritten = jax.jit(lambda key: with_quick_draws(taken, key), compiler_options=options)
    assert "random_gamma" not in str(rewritten.trace(key).jaxpr)
    quick = rewritten(key)
    for name, plain in jax.jit(gamma_samplers)(key).items():
        # A normal draw is good to 1e-11, and is cubed. Float32 rounds about ten times.
        rounding = 1e-10 if plain.dtype == float else 10 * np.finfo(np.float32).eps
        np.testing.assert_allclose(quick[name], plain, rounding, rounding, err_msg=name)


@pytest.fixture
def untested_jax(monkeypatch):
    monkeypatch.setattr(generators, "_TESTED", ())
    generators._keeps_its_draws.cache_clear()
    yield lambda generator: Sampler(fcf.PaperDesign(1, 8), 0, generator, "float64")
    generators._keeps_its_draws.cache_clear()


@pytest.mark.parametrize("generator", GENERATORS)
def test_a_seed_keeps_its_draws_or_the_study_is_refused(untested_jax, monkeypatch, generator):
    assert untested_jax(generator).generator == generator
    assert not draws._failures
    generators._keeps_its_draws.cache_clear()
    monkeypatch.setattr(jax.random, "fold_in", lambda key, _: key)
    with pytest.raises(fcf.InputError, match=f"{generator} cannot give a seed the draws"):
        untested_jax(generator)


def test_quick_draws_that_have_gone_wrong_give_way_to_jaxs(untested_jax, monkeypatch):
    monkeypatch.setattr(draws, "_inverse_erf", jax.jit(jnp.sin))
    monkeypatch.setattr(draws, "_failures", [])
    monkeypatch.setattr(draws, "fell_back", lambda *_: None)
    key = key_of(np.zeros(3, np.uint32), untested_jax("threefry2x32").generator)
    assert with_quick_draws(snapshot(jax.random.normal, key), key) == jax.random.normal(key)


def test_a_flag_of_jax_changes_no_draw():
    def first(partitionable):
        def design(key):
            return fcf.Sample(*jax.random.uniform(key, (2, 3)), None), 0.0

        with jax.threefry_partitionable(partitionable):
            sampler = Sampler(design, 0, "threefry2x32", "float64")
            return sampler.replay(0, Machine.of(None, None))[0].y

    wanted = jax.random.uniform(key_of(np.zeros(3, np.uint32), "threefry2x32"), (2, 3))
    np.testing.assert_array_equal(first(False), wanted[:1])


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
    draws = np.asarray(standard_normal(jax.random.key(0, impl=threefry_4x32()), (2, 500_000)))
    allowance = 4 / draws.shape[1] ** 0.5
    for half in draws:  # the cosines, and the sines of the same angles
        assert stats.kstest(half, "norm").pvalue > 1e-4
        assert abs(np.mean(half**2) - 1) < allowance * 2**0.5
        assert abs(np.mean(half**4) - 3) < allowance * 96**0.5
    for power in (1, 2):
        assert abs(np.corrcoef(draws**power)[0, 1]) < allowance
