"""A kernel's first calls run in NumPy, and must give what compiled code does."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxfcf as fcf
from jaxfcf.core.numerics.signs import fixed_signs
from jaxfcf.runtime import calls
from jaxfcf.runtime.interpreter import Account, BetterCompiled, interpret
from jaxfcf.runtime.operations import OPERATIONS, UnknownParameter
from jaxfcf.runtime.precision import compiled

ODD = np.array([np.nan, np.inf, -np.inf, 0, -0.0, 0.5, -0.5, 1.5, 2.5, -2.5, 3e10, -7.25])
WHOLE = np.array([0, 1, -1, 2, -2, 3, 7, -7, 4, 9, -12, 2], np.int32)
CUBE = np.random.default_rng(0).standard_normal((3, 4, 5))


def arithmetic(x, n, _):
    unary = "abs sign floor ceil sqrt cbrt rsqrt square exp expm1 log log1p sin cos tanh neg"
    pairs = [jnp.meshgrid(each, each) for each in (x, n)]
    binary = "add sub mul div rem max min eq ne lt le gt ge"
    positive, bits = jnp.linspace(0.1, 0.9, 12), "and or xor"
    return (
        [getattr(lax, name)(x) for name in (*unary.split(), "erf", "erfc", "is_finite")],
        [getattr(lax, name)(*pair) for name in binary.split() for pair in pairs],
        [getattr(lax, f"bitwise_{name}")(*pairs[1]) for name in bits.split()],
        [lax.round(x, method) for method in lax.RoundingMethod],
        [x.astype(kind) for kind in (bool, jnp.int32, jnp.uint32, jnp.float32)],
        (~n, ~(n > 0), x**3, x**-2, positive**x, lax.clamp(0.0, x, 2.0), jnp.array(x, copy=True)),
        (lax.logistic(x), jax.scipy.special.ndtri(positive)),
        lax.fmuladd(positive, x, x) if hasattr(lax, "fmuladd") else (),
        (lax.shift_left(n, 3 * jnp.abs(n)), lax.bitcast_convert_type(x[1:], jnp.int64) // 2**40),
        lax.exp(positive, accuracy=lax.AccuracyMode.HIGHEST),
        (lax.lgamma(positive), lax.betainc(9 * positive, positive, positive[::-1])),
        (lax.shift_right_logical(n, jnp.abs(n)), lax.select_n(jnp.abs(n) % 3, x, -x, 2 * x)),
        jax.grad(lambda v: jnp.sum(v * v * lax.stop_gradient(v)))(positive),
    )


def reductions(x, n, cube):
    table = x.reshape(4, 3)
    folds = (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.any, jnp.all)
    scans = (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin)
    values, vectors = jnp.linalg.eigh(cube[0] @ cube[0].T)
    waves = jnp.fft.rfft(cube, n=8)
    return (
        [fold(each, axis=1) for fold in folds for each in (table, n.reshape(4, 3), cube)],
        [scan(cube, 1, reverse) for scan in scans for reverse in (False, True)],
        (jnp.sort(x), jnp.argsort(x), jnp.argsort(n), jnp.argsort(cube, axis=1)),
        (jnp.einsum("abc,dbc->cad", cube, cube), jnp.einsum("abc,acd->db", cube, cube.mT)),
        [jnp.dot(v, v, preferred_element_type=jnp.float32) for v in (n > 0, 9 * n.astype("int8"))],
        (cube[0, :, :0] @ cube[0, :0, :4], values, vectors**2, waves.real, waves.imag),
    )


def indexing(_, n, cube):
    rows, modes = n[:6].reshape(2, 3) * 2, ("clip", "fill")
    return (
        [cube.at[:, rows].get(mode=mode) for mode in modes],
        [cube.at[rows, 1:3, rows - 1].add(cube[:2, :3, :2], mode=mode) for mode in modes],
        (cube.at[:, n[np.array([1, 3, 6])]].set(-cube[:, :3]), n.at[n].get(mode="fill")),
        (cube.at[rows].min(0.1), cube.at[rows].max(0.1)),
        jnp.take_along_axis(cube, jnp.argsort(cube, axis=1), axis=1),
        jax.vmap(lambda page, k: page.at[k].add(page[0]), (2, 0), 1)(cube, n[:5]),
        jax.vmap(lambda page, k: lax.dynamic_slice(page, (k, n[1]), (2, 3)))(cube, n[5:8]),
        lax.dynamic_slice(cube, (n[6], n[1], n[10]), (2, 2, 2)),
        lax.dynamic_update_slice(cube, cube[:2, :2, :2], (n[6], n[1], n[10])),
        lax.pad(cube, 9.0, [(1, 2, 0), (-1, 1, 2), (2, -3, 1)]),
        (lax.reshape(cube, (10, 6), (2, 0, 1)), cube[::-1, 1::2], jnp.tile(cube, (2, 1, 3))),
        (jnp.split(cube, [1, 3], 2), jnp.unstack(cube, axis=1), jnp.stack([cube, -cube], 2)),
        (jnp.concatenate([cube, cube[:, :1]], 1), jnp.indices((2, 3)), cube[1].T),
        lax.optimization_barrier((cube, n)),
    )


def control(x, n, cube):
    def step(total, row):
        return total * cube[0] + row, (total.sum(), row)

    def count(start):
        return lax.while_loop(lambda s: s[0] < n[6], lambda s: (s[0] + 1, s[1] * x), (start, x))

    return (
        [lax.scan(jax.checkpoint(step), cube[1], cube, reverse=way) for way in (False, True)],
        [lax.switch(k, [lambda: x, lambda: -x, lambda: 2 * x]) for k in n[:7]],
        (count(n[1]), jax.vmap(count)(n), jax.nn.relu(x[1:]), jnp.diagonal(cube[0, :, :4])),
        lax.custom_linear_solve(lambda v: cube[0] * v, cube[1], lambda _, b: b / cube[0]),
        (x * 1e-160) * (x * 1e-160) > 0,
        lax.platform_dependent(x, cuda=jnp.negative, cpu=jnp.abs, default=jnp.square),
    )


def test_every_operation_gives_what_xla_does(monkeypatch):
    unused = set(OPERATIONS)
    for name, operation in OPERATIONS.items():

        @functools.wraps(operation)
        def noted(*operands, _name=name, _operation=operation, **parameters):
            unused.discard(_name)
            return _operation(*operands, **parameters)

        monkeypatch.setitem(OPERATIONS, name, noted)
    jax.clear_caches()
    for function in (arithmetic, reductions, indexing, control):
        program = jax.jit(function)
        found = interpret(program.trace(ODD, WHOLE, CUBE).jaxpr, (ODD, WHOLE, CUBE), Account())
        expected = jax.tree.leaves_with_path(program(ODD, WHOLE, CUBE))
        for got, (path, wanted) in zip(found, expected, strict=True):
            assert got.dtype == wanted.dtype
            where = f"{function.__name__}{jax.tree_util.keystr(path)}"
            np.testing.assert_allclose(got, wanted, rtol=1e-12, atol=1e-14, err_msg=where)
    assert unused == {name for name in ("fmuladd", "polynomial") if not hasattr(lax, name)}


@pytest.fixture
def compilations(monkeypatch):
    monkeypatch.setenv(calls.VARIABLE, "0")
    events = []

    def listen(event, _, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def test_a_first_fit_compiles_nothing_and_gives_the_compiled_results(compilations, monkeypatch):
    rng = np.random.default_rng(1)
    f = 1 + rng.standard_normal((31, 2))
    x = f @ rng.standard_normal((2, 17)) + 0.3 * rng.standard_normal((31, 17))
    y, d, controls = rng.standard_normal((3, 9, 31))
    x[3, 4] = y[2, 5] = np.nan

    def answers():
        fit = fcf.fit(y + d * f[None, :, 0], d, x, controls, augment=False)
        return jax.tree.leaves((fit.coef, fit.ame(), fit.ame("time", fcf.HAC())))

    first = answers()
    assert not compilations
    monkeypatch.setenv(calls.VARIABLE, "1")
    for got, wanted in zip(first, answers(), strict=True):
        np.testing.assert_allclose(got, wanted, rtol=1e-10, atol=1e-12)
    assert compilations


def test_a_kernel_that_is_called_often_is_compiled_and_no_result_is_a_view(compilations):
    @compiled()
    def often(values):
        return values[:2], values * 2

    values = np.arange(64.0)
    kept, _ = often(values)
    values[:] = 0
    assert (kept.tolist(), compilations) == ([0, 1], [])
    for _ in range(300):
        often(values)
    assert compilations.count("jit(often)") == 1


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.linalg.cholesky(x + jnp.eye(2)),
        lambda x: jnp.outer(jnp.arange(2000.0), jnp.arange(2000.0)).sum() * x,
        lambda x: lax.while_loop(lambda s: s.sum() < 1e6, lambda s: s + 1, x),
        lambda x: x * jax.random.normal(jax.random.key(0)),
        lambda x: lax.dot(x, x, precision=lax.DotAlgorithmPreset.F64_F64_F64),
        lambda x: x.astype("float16").sum(),
    ],
    ids=["unknown step", "large array", "long loop", "random key", "algorithm", "float16"],
)
def test_what_does_not_suit_numpy_is_compiled(function):
    x, program = np.ones((2, 2)), jax.jit(function)
    with pytest.raises(BetterCompiled):
        interpret(program.trace(x).jaxpr, [x], Account())
    np.testing.assert_allclose(compiled()(function)(x), program(x))


@pytest.mark.parametrize("function", [lax.sin, jax.jit(lax.sin)], ids=["operation", "call"])
def test_a_parameter_that_is_not_known_is_declined(function):
    program = jax.make_jaxpr(lambda x: function(x))(1.0)
    program.eqns[0].params["in_degrees"] = True
    with pytest.raises(UnknownParameter, match="in_degrees"):
        interpret(program, [1.0], Account())


def test_fixed_signs_are_uncorrelated_and_do_not_depend_on_the_shape():
    signs = np.asarray(jax.jit(fixed_signs, static_argnums=(0, 1))((300, 200), np.dtype(float)))
    np.testing.assert_array_equal(fixed_signs((3, 4), np.dtype(float)), signs[:3, :4])
    for rows in (signs, signs.T):
        scores = (rows @ rows.T)[np.triu_indices(len(rows), 1)] / rows.shape[1] ** 0.5
        assert abs(scores.var() - 1) < 5 * (2 / len(scores)) ** 0.5
        assert np.abs(scores).max() < 5.5  # by chance, once in 500 such matrices
