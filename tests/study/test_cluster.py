"""A shared machine: its limits on cores and memory, its other users, and a job's processes."""

import contextlib
import signal
import socket
import sys

import jax
import pytest

import jaxfcf as fcf
from jaxfcf.study.checkpoint import Checkpoint
from jaxfcf.study.engine import cgroups, cluster, hardware, signals

from .designs import run_tiny

# Each study ends badly in its own way, and the processes must still be in step for the next.
MISHAPS = """
import os, signal, sys, time, jax
path, address, number = sys.argv[1], sys.argv[2], int(sys.argv[3])
jax.distributed.initialize(address, 2, number, coordinator_bind_address=address,
                           cluster_detection_method="deactivate")
import jaxfcf as fcf
from jaxfcf.study import storage
from jaxfcf.study.checkpoint import Checkpoint
from jaxfcf.study.engine import cluster

def design(key):
    y = jax.random.uniform(key, (2, 4))
    return fcf.Sample(y, y, None), 0.5

def study(**options):
    mean = {"mean": lambda sample: fcf.Estimate(sample.y.mean(), sample.y.std(), 7.0)}
    try:
        fcf.simulate(design, 10**8, estimators=mean, batch_size=8, checkpoint=path, **options)
    except fcf.InputError as error:
        print("refused:", error, file=sys.stderr)

def broken(*_):
    raise OSError(28, "No space left on device")

def first_exchange(*arguments, exchange=cluster._collective):
    assert os.path.exists(path + ".arrived")
    cluster._collective = exchange
    return exchange(*arguments)

cluster._collective = first_exchange
if number == 1:
    time.sleep(2)
    open(path + ".arrived", "w").close()
study(seed=number)
write, storage.write = storage.write, broken
study()
storage.write, add = write, Checkpoint.add
if number == 1:
    Checkpoint.add = lambda *a: (add(*a), a[2].replications.stop > 99 and signal.raise_signal(15))
study()
"""

VERSION_2 = {
    "job/cpu.max": "50000 100000",
    "job/memory.max": "1000",
    "job/memory.current": "700",
    "job/memory.stat": "anon 500\ninactive_file 200",
    "job/step/cpu.max": "max 100000",
    "job/step/memory.max": "max",
    "job/step/memory.current": "700",
}
VERSION_1 = {
    "cpu,cpuacct/cpu.cfs_quota_us": "-1",
    "cpu,cpuacct/cpu.cfs_period_us": "100000",
    "cpu,cpuacct/job/cpu.cfs_quota_us": "100000",
    "cpu,cpuacct/job/cpu.cfs_period_us": "100000",
    "memory/memory.limit_in_bytes": "900",  # a container sees its own group at the top
    "memory/memory.usage_in_bytes": "400",
}


@pytest.mark.parametrize(
    ("membership", "files"),
    [("0::/job/step", VERSION_2), ("4:memory:/docker/a\n2:cpu,cpuacct:/job", VERSION_1)],
)
def test_the_limits_of_a_control_group_are_kept(membership, files, tmp_path, monkeypatch):
    for name, content in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content + "\n")
    monkeypatch.setattr(cgroups, "MOUNT", tmp_path)
    monkeypatch.setattr(cgroups, "MEMBERSHIP", tmp_path / "membership")
    assert hardware.core_count() == 1
    assert hardware.free_memory(jax.devices("cpu")[0]) == 500


@pytest.mark.parametrize(("name", "mode"), [("", 0o777), ("", 0o770), ("", 0o1777), ("a", 0o707)])
def test_a_cache_that_others_can_write_to_is_refused(name, mode, tmp_path):
    before = jax.config.jax_compilation_cache_dir
    tmp_path.chmod(mode)
    with pytest.raises(fcf.InputError, match="other users can write"):
        fcf.use_compilation_cache(tmp_path / name)
    assert jax.config.jax_compilation_cache_dir == before


def test_processes_start_and_stop_together(tmp_path, start_python):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    path = tmp_path / "study.npz"
    for process in [start_python(MISHAPS, path, address, number) for number in (0, 1)]:
        output = process.communicate(timeout=300)[1]
        assert process.returncode == -signal.SIGTERM, output
        first, second = (line for line in output.splitlines() if line.startswith("refused:"))
        assert "Process 1 was given another study" in first
        assert "No space left" in second
    assert fcf.load_study(path).summary().replications[0] > 99


def test_a_signal_can_be_held_back_and_handlers_are_restored():
    before, caught, steps = signal.getsignal(signal.SIGTERM), signals.Signals(), []
    with pytest.raises(signals.Terminated), caught.caught(), caught.held():
        assert signal.getsignal(signal.SIGTERM) != before
        signal.raise_signal(signal.SIGTERM)
        steps.append("went on")
    assert steps
    assert signal.getsignal(signal.SIGTERM) == before

    signal.signal(signal.SIGTERM, own := lambda *_: None)
    try:
        with signals.Signals().caught():
            assert signal.getsignal(signal.SIGTERM) is own
    finally:
        signal.signal(signal.SIGTERM, before)


def test_a_sigterm_whose_exception_is_lost_still_stops_the_study(tmp_path, monkeypatch):
    add, path = Checkpoint.add, tmp_path / "study.npz"

    def swallowing(*arguments):
        with contextlib.suppress(signals.Terminated):
            signal.raise_signal(signal.SIGTERM)
        add(*arguments)

    monkeypatch.setattr(Checkpoint, "add", swallowing)
    monkeypatch.setattr(cluster, "terminate", sys.exit)
    with pytest.raises(SystemExit):
        run_tiny(replications=80, batch_size=1, checkpoint=path)
    assert fcf.load_study(path).summary().replications[0] == 1


def test_the_cache_starts_after_earlier_compilations(tmp_path, start_python):
    program = """
import sys, jax, jaxfcf as fcf
jax.jit(abs)(1.0)
fcf.use_compilation_cache(sys.argv[1])
jax.jit(lambda x: x + 1)(1.0)
"""
    process = start_python(program, tmp_path / "cache")
    assert process.wait() == 0, process.stderr.read()
    assert list((tmp_path / "cache").glob("*lambda*"))
