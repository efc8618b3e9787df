"""Programs compile for GPUs, which needs the extra gpu-compile but no GPU."""

import importlib.util
import os

import jax
import numpy as np
import pytest
from typer.testing import CliRunner

import jaxfcf as fcf
from bench import gpu as bench
from jaxfcf.cli import app
from jaxfcf.runtime.gpus import GPUS, Work, work_of
from jaxfcf.study import doctor, dry_run

from .designs import SMALL

HAS_PLUGIN = importlib.util.find_spec("jax_cuda12_plugin") is not None
needs_plugin = pytest.mark.skipif(
    not HAS_PLUGIN and not os.environ.get("JAXFCF_REQUIRE_CUDA"), reason="no CUDA plugin"
)


@needs_plugin
@pytest.mark.timeout(1800)
@pytest.mark.usefixtures("users_broadcasting")
@pytest.mark.parametrize(("row", "gpu"), [("paper", "a100"), ("augmented", "t4")])
def test_a_study_compiles_and_fits_with_no_loop_that_the_host_drives(row, gpu):
    frame = bench.compiled(row, gpu)
    assert list(frame) == ["program", "batch", "bytes_per_replication", "launches", "host_loops"]
    main, draws, exact, with_missing_cells = frame.itertuples()
    assert [main.host_loops, draws.host_loops, exact.host_loops] == [0, 0, 0]
    assert with_missing_cells.host_loops > 0  # EM's
    assert exact.batch > 1
    assert exact.launches < 10 * main.launches  # so it takes its batch at once
    assert (frame["batch"] * frame["bytes_per_replication"]).max() < GPUS[gpu].memory_gib << 30


@needs_plugin
@pytest.mark.timeout(1800)
def test_a_gradient_compiles():
    assert bench.compiled("grad", "h100")["launches"][0] > 0


@pytest.mark.skipif(HAS_PLUGIN, reason="the CUDA plugin is installed")
def test_a_dry_run_names_what_to_install():
    with pytest.raises(fcf.InputError, match=f"pip install jax-cuda12-plugin=={jax.__version__}"):
        dry_run(SMALL)


@pytest.mark.parametrize("options", [{"gpu": "v1"}, {"replicas": 3}, {"dtype": "int8"}])
def test_a_dry_run_checks_its_options(options):
    with pytest.raises(fcf.InputError, match="must be"):
        dry_run(SMALL, **options)


def test_loops_are_read_from_a_compiled_program():
    def work(steps):
        def loops(x):
            x = jax.lax.fori_loop(0, steps, lambda _, x: jax.numpy.sort(x[::-1]), x)
            return jax.lax.while_loop(lambda x: x[0] < 9, lambda x: jax.numpy.sort(2 * x), x)

        return work_of(jax.jit(loops).lower(np.ones(4096)).compile().as_text())

    short, longer, longest = map(work, (10, 20, 30))
    assert short.host_loops == 1
    assert longest == Work(2 * longer.launches - short.launches, 1)
    assert longer.launches >= short.launches + 10


def test_the_doctor_compares_a_study_with_direct_fits(monkeypatch):
    cpu = tuple(jax.devices("cpu"))
    assert doctor.has_float64(cpu[0])
    assert not doctor._study(cpu, SMALL, False, "float64").failed
    right = doctor._on_the_cpu
    monkeypatch.setattr(doctor, "_on_the_cpu", lambda *given: 1.001 * right(*given))
    assert doctor._study(cpu, SMALL, False, "float64").failed


def test_the_doctor_says_where_there_is_no_float64_and_reports_a_failure(monkeypatch):
    monkeypatch.setattr(doctor, "has_float64", lambda device: False)
    monkeypatch.setattr(doctor, "_fits", lambda *_: 1 / 0)
    result = CliRunner().invoke(app, ["doctor"])
    assert result.exit_code == 1
    for text in (
        f"jax {jax.__version__}",
        "no float64",
        "FAILED fits and gradients, float32: Zero",
    ):
        assert text in result.output
