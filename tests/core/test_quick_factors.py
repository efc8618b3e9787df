"""The tridiagonal shortcut gives the factors of the full decomposition, or gives way to it."""

import functools

import jax
import numpy as np
import pytest

import jaxfcf as fcf
from jaxfcf.core.factors.pca import quickened
from jaxfcf.core.factors.roles import extra_factors, without_shared_controls
from jaxfcf.core.factors.tridiagonal import bisected_eigenpairs, leading_eigenpairs

SIZE, COUNT = 30, 4
BULK = list(np.linspace(1, 0.2, SIZE))
PROVABLE = {
    "strong factors and noise": [40, 25, *BULK],
    "noise alone": BULK,
    "a tie past the cut": [9, 8, 7, 6, 5, 5, *BULK],
    "rank five": [9, 7, 5, 3, 1] + [0] * SIZE,
    "a huge scale": np.multiply([40, 25, *BULK], 1e100),
}
DOUBTFUL = {
    "a tie": [30, 30, *BULK],
    "nearly a tie": [30, 30 * (1 - 1e-9), *BULK],
    "a tie at the cut": [9, 8, 7, 6, 6, *BULK],
    "rank four": [9, 7, 5, 3] + [0] * SIZE,
    "nothing": [0] * SIZE,
}
ANGLE = np.finfo(float).eps ** (2 / 3)  # what the proof allows


def panel(periods, series, ragged):
    rng = np.random.default_rng(0)
    x = (1 + rng.normal(size=(periods, 2))) @ rng.normal(size=(2, series))
    x += rng.normal(size=x.shape)
    if ragged:
        x[np.arange(periods)[:, None] < rng.integers(-20, 8, series)] = np.nan
        x[5], x[:, 3] = np.nan, 2.0
    return x


def test_eigenpairs_are_right_whenever_they_are_said_to_be():
    rng = np.random.default_rng(0)
    both = jax.jit(lambda gram: (bisected_eigenpairs(gram, COUNT), leading_eigenpairs(gram, COUNT)))
    random = {k: np.sort(np.exp(3 * rng.normal(size=SIZE)))[::-1] for k in range(200)}
    proofs = {}
    for name, spectrum in (PROVABLE | DOUBTFUL | random).items():
        spectrum = np.array(spectrum[:SIZE], float)
        # A diagonal matrix has zeros beside its diagonal, and needs no reflection.
        for basis in (np.eye(SIZE)[::-1], np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0]):
            gram = basis * spectrum @ basis.T
            ((_, vectors), proofs[name]), (values, safe) = both((gram + gram.T) / 2)
            if proofs[name]:
                leading = basis[:, :COUNT] * np.sign(np.sum(basis[:, :COUNT] * vectors, axis=0))
                np.testing.assert_allclose(vectors, leading, atol=2 * ANGLE, err_msg=str(name))
            rounding = 1e-13 * spectrum[0]
            np.testing.assert_allclose(values[:COUNT], spectrum[:COUNT], atol=rounding)
            np.testing.assert_allclose(values.sum(), spectrum.sum(), atol=rounding)
            np.testing.assert_allclose(safe.T @ safe, np.eye(COUNT), atol=4 * ANGLE)
    assert all(proofs[name] for name in PROVABLE)
    assert not any(proofs[name] for name in DOUBTFUL)
    assert not both(np.full((SIZE, SIZE), np.nan))[0][1]


@pytest.mark.parametrize(("shape", "ragged"), [((30, 40), False), ((40, 32), True)])
def test_quick_extra_factors_are_the_plain_ones(shape, ragged):
    x = panel(*shape, ragged)
    quick, plain = (
        jax.jit(functools.partial(extra_factors, complete=not ragged, quick=each))
        for each in (True, False)
    )
    assert "tridiagonal" in str(quick.trace(x).jaxpr)
    for found, expected in zip(quick(x), plain(x), strict=True):
        # Each of EM's 50 steps may add the angle that the proof allows, on columns of length √T.
        np.testing.assert_allclose(found, expected, atol=50 * ANGLE * shape[0] ** 0.5)


def test_a_quickened_source_reports_all_that_the_plain_one_does():
    source, x = fcf.PCA(fcf.GrowthRatio(4), standardize=True), panel(30, 40, True)
    quick, plain = (
        jax.jit(functools.partial(each.extract, complete=False))(x)
        for each in (quickened(source), source)
    )
    assert plain.rank == 2
    for found, expected in zip(jax.tree.leaves(quick), jax.tree.leaves(plain), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_rule_that_reads_every_eigenvalue_gets_them_all():
    source = quickened(fcf.PCA(fcf.Onatski()))
    trace = jax.make_jaxpr(lambda x: source.extract(x, True))(panel(40, 40, False))
    assert "tridiagonal" not in str(trace)


def test_a_gpu_gets_the_full_decomposition_and_no_loop():
    batch = jax.jit(jax.vmap(lambda x: extra_factors(x, True, quick=True)))
    text = batch.trace(np.ones((2, 30, 40))).lower(lowering_platforms=("cuda",)).as_text()
    assert "syev" in text
    assert "while" not in text


@pytest.mark.parametrize("gap", [None, (0, 3), (4, 3)])
def test_only_a_control_that_all_units_share_leaves_x(gap):
    rng = np.random.default_rng(1)
    controls = rng.normal(size=(5, 12, 3))
    controls[:, :, 0] = np.arange(12)
    controls[-1, :, 1] = controls[0, :, 1]  # two units are not all
    if gap:
        controls[gap] = np.nan
    x = controls.transpose(1, 2, 0).reshape(12, -1)
    np.testing.assert_array_equal(
        without_shared_controls(x, controls), np.where(np.arange(15) < 5, 0, x)
    )
    np.testing.assert_array_equal(without_shared_controls(x, controls[:, :, 2:]), x)


def test_standardised_factors_do_not_depend_on_the_units_of_measure():
    x = panel(30, 40, False).astype(np.float32)
    extras = jax.jit(lambda x: extra_factors(x, True, 2).values)
    for unit in (2.0**-70, 2.0**70):  # powers of two round nothing, and their squares do not fit
        np.testing.assert_array_equal(extras(np.float32(unit) * x), extras(x))


def test_an_eigenvalue_on_a_point_of_the_bisection_is_never_miscounted():
    """Over the trace these are binary fractions, so a leading minor is exactly zero."""
    spectrum = np.r_[64, 32, 16, 8, 4, 2, np.full(32, 1 / 16), np.zeros(SIZE)][: max(SIZE, 38)]
    run = jax.jit(lambda gram: leading_eigenpairs(gram, COUNT)[0][:COUNT])
    for seed in range(20):
        gram = np.diag(np.random.default_rng(seed).permutation(spectrum))
        np.testing.assert_allclose(run(gram), spectrum[:COUNT], rtol=1e-13)
