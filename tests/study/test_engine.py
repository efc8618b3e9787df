"""A study goes on, with the same results, when the compiler or the memory lets it down."""

import collections
import threading
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfcf as fcf
from jaxfcf.runtime import mappings
from jaxfcf.runtime.snapshots import snapshot
from jaxfcf.study import workshop
from jaxfcf.study.engine import hardware, programs
from jaxfcf.study.engine.hardware import Machine
from jaxfcf.study.engine.programs import Answering
from jaxfcf.study.engine.schedule import in_order

from .designs import run_tiny

CPU = jax.devices("cpu")[0]
ROWS = np.random.default_rng(0).normal(size=(64, 128))


def as_on_a_gpu(memory):
    return Machine((CPU,), None, True, memory)


def hungry(machine):
    """A row of 1 KiB needs 128 KiB."""
    function = snapshot(lambda row: jnp.sort(jnp.outer(row, row).ravel())[-1], ROWS[0])
    return Answering(function, machine, len(ROWS))


def assert_answers(program):
    found = program(CPU, np.arange(len(ROWS))[::-1], jnp.asarray(ROWS))
    np.testing.assert_array_equal(found[::-1], (ROWS**2).max(axis=1))


def test_a_batch_shrinks_to_the_compiled_need():
    machine = as_on_a_gpu(2**20 * Machine.of(None, None).workers)
    assert_answers(program := hungry(machine))
    assert machine.room / 4 < program.prepare(CPU)[0].need <= machine.room
    assert program.size < len(ROWS)


def test_only_a_single_sample_that_cannot_fit_is_refused():
    need = hungry(as_on_a_gpu(2**30)).compiled(CPU).need / len(ROWS)
    assert_answers(program := hungry(as_on_a_gpu(1.1 * need)))
    assert program.prepare(CPU)[0].alone
    with pytest.raises(fcf.InputError, match="A single sample needs"):
        hungry(as_on_a_gpu(0.9 * need)).prepare(CPU)


@pytest.mark.parametrize("most", [16, 0])
def test_a_batch_is_halved_after_running_out_of_memory(monkeypatch, most):
    run = programs.Batched._run

    def limited(self, device, compiled, *rest):
        if compiled.size > most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return run(self, device, compiled, *rest)

    monkeypatch.setattr(programs.Batched, "_run", limited)
    program = hungry(as_on_a_gpu(2**40))
    if most:
        assert_answers(program)
        assert program.size == most
    else:
        with pytest.raises(fcf.InputError, match="A single sample does not fit"):
            assert_answers(program)


def test_a_batch_size_beyond_the_memory_is_lowered(monkeypatch):
    wanted = run_tiny().to_frame()
    monkeypatch.setattr(hardware, "free_memory", lambda device: 2**20 * hardware.core_count())
    pd.testing.assert_frame_equal(run_tiny(batch_size=10**12).to_frame(), wanted, check_exact=True)


def test_a_gpu_has_a_second_batch_under_way_while_one_is_fetched():
    gpu = collections.namedtuple("Device", "platform")("gpu")
    both = threading.Barrier(2, timeout=60)
    spans = iter([range(1), range(1, 2)])
    found = in_order(lambda *_: both.wait(), Machine((gpu,), None, True, 2**30), spans)
    assert sorted(found) == [0, 1]


def refusing(monkeypatch, refused):
    compile_ = programs.Batched._compile

    def picky(self, device):
        if refused(self):
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: uses too much shared data")
        return compile_(self, device)

    monkeypatch.setattr(programs.Batched, "_compile", picky)
    monkeypatch.setattr(programs, "_executables", collections.OrderedDict())


@pytest.mark.parametrize(
    "refused",
    [lambda program: program._optional, lambda program: not program._plain],
    ids=["the tuned fit", "all but plain loops"],
)
def test_a_study_goes_on_when_a_program_does_not_compile(monkeypatch, refused):
    wanted = run_tiny().to_frame()
    refusing(monkeypatch, refused)
    with pytest.warns(fcf.JaxfcfWarning, match="plain one.*too much shared data") as notices:
        found = run_tiny().to_frame()
    assert len(notices) == 1
    pd.testing.assert_frame_equal(found, wanted, rtol=1e-9)


def test_a_study_is_refused_when_nothing_compiles(monkeypatch):
    refusing(monkeypatch, lambda program: True)
    with pytest.warns(fcf.JaxfcfWarning), pytest.raises(fcf.InputError, match="does not compile"):
        run_tiny()


@pytest.mark.parametrize(
    "setting",
    [
        jax.disable_jit,
        lambda: jax.set_mesh(jax.make_mesh((1,), ("a",))),
        lambda: jax.numpy_dtype_promotion("strict"),
        lambda: jax.default_prng_impl("rbg"),
    ],
    ids=["disable_jit", "mesh", "strict promotion", "rbg"],
)
def test_a_setting_of_jax_changes_no_result(setting):
    wanted = run_tiny().to_frame()
    with setting():
        found = run_tiny().to_frame()
    pd.testing.assert_frame_equal(found, wanted, check_exact=True)


class Counted(fcf.PCA):
    """Principal components that say when they are computed."""

    def extract(self, x, complete):
        return super().extract(jax.pure_callback(counted, x, x, vmap_method="sequential"), complete)


extractions = []


def counted(x):
    extractions.append(None)
    return x


def test_outcomes_that_share_a_dose_and_an_x_find_their_factors_once():
    (y, d, x, controls, *_), _ = fcf.PaperDesign(units=6, periods=20)(jax.random.key(0))
    outcomes = np.asarray(y) + np.random.default_rng(0).normal(size=(300, *y.shape))
    outcomes[7, 2, 3] = np.nan  # it needs the exact program
    arrays = (outcomes, d, x, controls)
    shared = ("d", "x", "controls")
    found = fcf.map_fits(lambda fit: fit.ame(), *arrays, factors=Counted(), shared=shared)
    assert len(extractions) <= 4 + 2  # the pilot's, and one for each program
    for panel in (0, 7, 299):
        wanted = fcf.fit(outcomes[panel], d, x, controls, augment=False).ame()
        np.testing.assert_allclose(
            [found.value[panel], found.se[panel]], [wanted.value, wanted.se], rtol=1e-8
        )


@pytest.mark.parametrize(
    ("shared", "message"),
    [("z", "A name in shared"), (("y", "d", "x"), "only one panel"), ("d", r"shared=\(")],
)
def test_shared_names_are_checked(shared, message):
    y, d, x = np.ones((3, 4, 20)), np.ones((4, 20)), np.ones((20, 5))
    with pytest.raises(fcf.InputError, match=message):
        fcf.map_fits(lambda fit: fit.rank, y, d, x, shared=shared)


@pytest.mark.skipif(not mappings.IN_USE.exists(), reason="only Linux has such a limit")
def test_a_long_grid_holds_only_a_few_programs_when_mappings_are_short(monkeypatch, tmp_path):
    """Past Linux's limit the compiler would abort the process."""
    compile_, executables, most = programs.Batched._compile, weakref.WeakSet(), []

    def watched(self, device):
        executables.add(executable := compile_(self, device))
        most.append(len(executables))
        return executable

    def design(units):
        return lambda key: (fcf.Sample(*jax.random.uniform(key, (2, units, 3))), 0.5)

    def mean(sample):
        return fcf.Estimate(sample.y.mean(), sample.y.std() / sample.y.size**0.5, np.inf)

    def run():
        grid = {f"{units} units": design(units) for units in range(2, 10)}
        return fcf.simulate(grid, 3, estimators={"mean": mean}, progress=False).to_frame()

    (limit := tmp_path / "limit").write_text("100")
    monkeypatch.setattr(programs.Batched, "_compile", watched)
    monkeypatch.setattr(programs, "_executables", collections.OrderedDict())
    monkeypatch.setattr(workshop, "_AHEAD", 2)
    with monkeypatch.context() as short:
        short.setattr(mappings, "LIMIT", limit)
        short.setattr(mappings, "_STILL_KEPT", 1)
        short.setattr(mappings, "trimmers", [programs._trim])
        short.setattr("gc.collect", lambda: 0)  # it takes seconds among so many tests
        found = run()
    # Two programs each of the design that runs, the next, and the one before, which may be cached.
    assert len(most) >= 16
    assert max(most) <= 6
    pd.testing.assert_frame_equal(found, run())
