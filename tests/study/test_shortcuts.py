"""Each shortcut either gives the exact answer or says that it cannot."""

import dataclasses
import functools
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfcf as fcf
from jaxfcf.core.factors.lanczos import quick_factors
from jaxfcf.core.plan import Plan
from jaxfcf.core.regression.solvers import exactly
from jaxfcf.runtime.repeats import without_repeats
from jaxfcf.runtime.snapshots import snapshot
from jaxfcf.study.contest import Contest
from jaxfcf.study.request import Request

from .designs import SMALL, VARIANCES, awkward

quick = jax.jit(quick_factors, static_argnums=(2, 3))
BULK = list(np.linspace(1, 0.2, 50))
SPECTRA = {
    "two strong factors": [40, 25, *BULK],
    "one factor": [40, *BULK],
    "tied factors": [30, 30, *BULK],
    "nearly tied factors": [30, 30 * (1 - 1e-12), *BULK],
    "three tied factors": [30, 30, 30, *BULK],
    "a tie at the cut": [90, 9, 9, *BULK],
    "a weak factor": [40, 1.3, *BULK],
    "more factors than the width": [50, 45, 40, 35, 30, *BULK],
    "a second cliff": [40, 25, 4, 3.9, 3.8, 3.7, *np.multiply(BULK, 0.05)],
    "no factor": BULK,
    "a flat spectrum": [1] * 50,
    "rank three": [9, 4, 1] + [0] * 47,
    "huge scale": np.multiply([40, 25, *BULK], 1e60),
}


def with_spectrum(eigenvalues, shape, rng):
    left, right = (np.linalg.qr(rng.standard_normal((n, min(shape))))[0] for n in shape)
    return left * np.sqrt(eigenvalues[: min(shape)]) @ right.T


def projector(factors):
    return np.asarray(factors.values @ factors.values.T) / len(factors.values)


@pytest.mark.parametrize(
    ("source", "shape"),
    [(fcf.PCA(), (48, 70)), (fcf.PCA(fcf.EigenvalueRatio()), (70, 48)), (fcf.PCA(2), (48, 70))],
    ids=["growth ratio", "eigenvalue ratio", "fixed"],
)
def test_lanczos_is_right_whenever_it_says_so(source, shape):
    rng = np.random.default_rng(0)
    spectra = dict(SPECTRA)
    for draw in range(200):
        spectra[draw] = sorted([*np.exp(rng.uniform(0, 4, rng.integers(5))), *BULK], reverse=True)
    extract = jax.jit(lambda x: source.extract(x, True))
    proved = set()
    for name, eigenvalues in spectra.items():
        x = with_spectrum(eigenvalues, shape, rng)
        exact = extract(x)
        for retry in (False, True):
            factors, trusted = quick(source, x, 3, retry)
            if retry and name == "a flat spectrum":
                continue  # rounding picks the answer, in the exact way too
            if retry:
                assert trusted == (exact.rank <= 3), name
            elif trusted:
                proved.add(name)
            if trusted:
                assert factors.rank == exact.rank, name
                # The shortcut allows an angle of eps^⅔, which is 4e-11.
                np.testing.assert_allclose(projector(factors), projector(exact), atol=1e-10)
    assert "two strong factors" in proved
    assert not proved & {"a flat spectrum", "no factor"}


@pytest.mark.parametrize("shape", [(101, 130), (260, 203)])
def test_a_gram_matrix_built_in_blocks_gives_the_same_factors(shape):
    eigenvalues = [40, 25, *np.linspace(1, 0.2, 201)]
    x = with_spectrum(eigenvalues, shape, np.random.default_rng(0))
    factors, trusted = quick(fcf.PCA(), x, 2, False)
    leading = np.linalg.svd(x)[0][:, :2]
    assert trusted
    np.testing.assert_allclose(projector(factors), leading @ leading.T, atol=1e-10)


def test_lanczos_does_not_trust_missing_or_infinite_cells():
    x = with_spectrum(SPECTRA["two strong factors"], (48, 70), np.random.default_rng(1))
    for bad in (np.nan, np.inf):
        x[3, 4] = bad
        assert not quick(fcf.PCA(), x, 3, True)[1]


def contest_of(design, vectorised=False):
    estimators = {"plain": fcf.Estimator(use_instrument=False)}
    request = Request.checked(variances=VARIANCES, estimators=estimators)
    machine = dataclasses.replace(request.machine, vectorised=vectorised, batch_size=60)
    contest = Contest("", design, dataclasses.replace(request, machine=machine))
    contest.enter()
    return contest, *contest.entrants.values()


def test_a_batch_as_on_a_gpu_gives_the_results_of_the_cpu():
    device, found = jax.devices()[0], []
    for vectorised in (True, False):
        contest, _ = contest_of(awkward, vectorised)
        found.append(contest.run(device, 0, 600))
    assert found[0]["units_left_out"].any()
    assert found[0]["rank"].max() > 2
    for name, values in found[0].items():
        np.testing.assert_allclose(values, found[1][name], rtol=1e-8, atol=1e-9, err_msg=name)


def test_a_batch_lowers_for_cuda_without_host_callbacks():
    contest, tuned = contest_of(awkward, vectorised=True)
    for program in (contest.drawing, tuned.program(tuned.plan)):
        constants, inputs = program.function.constants, program.function.program.jaxpr.invars
        leaves = [np.zeros((60, *v.aval.shape), v.aval.dtype) for v in inputs[len(constants) :]]
        exported = jax.export.export(jax.jit(program.batch), platforms=["cuda"])(
            constants, np.zeros(60, np.uint32), np.uint32(60), leaves
        )
        assert not re.search(r"custom_call @\w*callback", exported.mlir_module())
    assert "cusolver" in exported.mlir_module()


def test_the_pilot_finds_what_is_usual_and_backs_off_where_a_fit_fails():
    def repeated_control(key):
        sample, truth = SMALL(key)
        return sample._replace(controls=sample.controls[:, :, [0, 0]]), truth

    for design, quick in ((awkward, True), (repeated_control, False)):
        contest, tuned = contest_of(design)
        tuned.tune(contest.pilot())
        assert tuned.plan[:3] == (2, True, True)
        assert (tuned.plan.solver is not exactly) == quick


def test_programs_that_could_deadlock_run_alone():
    def batched_lapack(key):
        sample, truth = SMALL(key)
        shift = jnp.linalg.eigvalsh(sample.y.reshape(-1, 2, 2)).sum()
        return sample._replace(y=sample.y + shift), truth

    contest, tuned = contest_of(batched_lapack)
    assert contest.sampler.traced.program.facts.runs_alone
    assert not tuned.program(Plan()).function.program.facts.runs_alone


def test_a_repeated_step_is_done_once_and_a_similar_one_is_kept():
    def long(x, weights):
        for _ in range(40):
            x = jnp.sin(x * weights)
        return x

    def thrice(x):
        return [jax.jit(lambda x, w=w: long(x, np.array([1.0, w])))(x) for w in (2.0, 2.0, 3.0)]

    x = jnp.array([0.3, 0.7])
    merged = functools.partial(without_repeats, snapshot(thrice, x))
    np.testing.assert_allclose(merged(x), thrice(x), rtol=1e-9)
    assert [step.primitive.name for step in jax.make_jaxpr(merged)(x).eqns].count("sin") == 2 * 40


def test_one_estimator_gives_the_same_alone_and_beside_another():
    plain = {"plain": fcf.Estimator(use_instrument=False)}
    with warnings.catch_warnings(action="ignore"):
        alone, beside = (
            fcf.simulate(awkward, 300, estimators=each).to_frame().query("estimator == 'plain'")
            for each in (plain, plain | {"other": "mean_group"})
        )
    assert alone["units_left_out"].any()
    for name in ("truth", "estimate", "std_error", "rank"):
        np.testing.assert_array_equal(alone[name], beside[name])


def test_a_vmapped_fit_takes_shortcuts_and_gives_the_plain_numbers():
    """The panels have two factors, five, a missing cell in x, and a control that repeats."""
    rng = np.random.default_rng(5)
    panels = []
    for rank in (2, 5, 2, 2):
        f = 1 + rng.normal(size=(50, rank))
        x = 3 * f @ rng.normal(size=(rank, 45)) + rng.normal(size=(50, 45))
        panels.append([*rng.normal(size=(2, 4, 50)), x, rng.normal(size=(4, 50, 2))])
    panels[2][2][3, 4] = np.nan
    panels[3][3][:, :, 1] = panels[3][3][:, :, 0]

    def answer(*panel):
        fit = fcf.fit(*panel, augment=False)
        return jnp.array([fit.ame().value, fit.ame().se, fit.ame("time").se[0], fit.rank])

    stacked = [np.stack(each) for each in zip(*panels, strict=True)]
    assert "cholesky" in str(jax.make_jaxpr(jax.vmap(answer))(*stacked))
    found = jax.jit(jax.vmap(answer))(*stacked)
    np.testing.assert_allclose(found, [answer(*panel) for panel in panels], rtol=1e-7)
