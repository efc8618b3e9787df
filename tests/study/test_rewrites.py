"""A program that was rewritten for speed computes what it did before."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfcf as fcf
from jaxfcf.core.factors.lanczos import ritz_pairs
from jaxfcf.core.factors.pca import quickened
from jaxfcf.core.factors.tridiagonal import bisected_eigenpairs
from jaxfcf.core.numerics import loops
from jaxfcf.runtime.repeats import without_repeats
from jaxfcf.runtime.snapshots import snapshot
from jaxfcf.study.engine.hardware import Machine
from jaxfcf.study.engine.programs import Answering


def steps_of(function, *arguments):
    return [step.primitive.name for step in jax.make_jaxpr(function)(*arguments).eqns]


def test_steps_on_constants_are_done_at_once():
    def masked(x):
        seen = jnp.ones(x.shape, bool)
        count = jnp.cumsum(seen, axis=1)
        x = jax.lax.cond(seen.all(), lambda: jnp.where(seen, x, jnp.tan(x)), lambda: jnp.exp(x))
        return x * jnp.cos(count / seen.sum())

    x = np.arange(6.0).reshape(2, 3)
    folded = functools.partial(without_repeats, snapshot(masked, x))
    np.testing.assert_allclose(folded(x), x * np.cos(np.arange(1, 4) / 6), rtol=1e-15)
    assert not {"cumsum", "cond", "cos", "tan", "exp"} & set(steps_of(folded, x))


def test_folding_keeps_signed_zeros_nan_rounding_and_draws():
    def awkward(x):
        zeros = jnp.array([0.0, 0.0]) * jnp.array([1.0, -1.0])
        halves = jnp.full(3000, 1.0, jnp.float16).sum() + jnp.ones(2, jnp.bfloat16)
        whole = jnp.array([-7, 7]) // 2 + jax.lax.div(jnp.array([-7, 7]), 2)
        drawn = jax.random.normal(jax.random.key(0), (2,))
        return x / zeros, x * (zeros / zeros), halves.astype(float), whole, drawn, jnp.zeros((0, 2))

    x = np.ones(2)
    folded = jax.jit(functools.partial(without_repeats, snapshot(awkward, x)))
    for found, wanted in zip(folded(x), jax.jit(awkward)(x), strict=True):
        np.testing.assert_array_equal(found, wanted, strict=True)


@pytest.mark.parametrize(("size", "count"), [(26, 1), (31, 2), (128, 9)])
def test_small_loops_as_single_kernels(size, count):
    def loops_of(gram):
        # In one kernel, this loop's unread operand would abort the process.
        users = jax.lax.scan(lambda row, other: (row + other, None), gram[0], gram[:0])[0]
        (values, _), _ = bisected_eigenpairs(gram, count)
        batched = jax.vmap(lambda each: ritz_pairs(each, 14, 1)[0][0])(gram[None])[0]
        return ritz_pairs(gram, 14, 1)[0][0], values[:count], batched, users

    spectrum = np.r_[30, np.linspace(1, 0.1, size - 1)]
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    gram = basis * spectrum @ basis.T
    program = Answering(snapshot(loops_of, gram), Machine.of("cpu", None), 1, optional=True)
    found = program(jax.devices("cpu")[0], np.arange(1), gram[None])
    for got, wanted in zip(found, (30, spectrum[:count], 30, gram[0]), strict=True):
        np.testing.assert_allclose(got[0], wanted, atol=1e-12)
    whole = functools.partial(without_repeats, program.function, one_core=True)
    assert steps_of(whole, gram).count("scan") == (2 if jax.__version__ == "0.10.2" else 5)


def test_the_barriers_of_em_leave_small_loops_to_the_compiler():
    source, x = quickened(fcf.PCA(2)), np.ones((20, 30))
    facts = snapshot(lambda x: source.extract(x, False).values, x).program.facts
    assert facts.has_barrier
    assert not facts.barrier_in_loop

    def unused_lapack(row, _):
        jnp.linalg.eigh(jnp.outer(row, row))
        return jax.lax.optimization_barrier(2 * row), None

    tiny = snapshot(lambda row: jax.lax.scan(unused_lapack, row, length=2)[0], np.ones(2))
    assert tiny.program.facts.barrier_in_loop


def test_a_rare_branch_under_vmap_runs_only_if_a_member_needs_it():
    def square_if_negative(x):
        return loops.rarely(x < 0, lambda: x**2, 3 * x)

    x = np.array([[-2.0, 1.0], [1.0, 4.0]])
    each = jax.vmap(jax.value_and_grad(square_if_negative))
    np.testing.assert_array_equal(jax.vmap(each)(x), [[[4, 3], [3, 12]], [[-4, 3], [3, 3]]])
    np.testing.assert_array_equal(each(x[1]), [[3, 12], [3, 3]])
    assert "cond" in steps_of(jax.vmap(square_if_negative), x[1])
