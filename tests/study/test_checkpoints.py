import dataclasses
import errno
import functools
import itertools
import json
import operator
import os
import re
import signal
import socket
import time
from pathlib import Path

import filelock
import numpy as np
import pandas as pd
import pytest

import jaxfcf as fcf
from jaxfcf.study import storage
from jaxfcf.study.checkpoint import Checkpoint
from jaxfcf.study.contest import Contest

from .designs import OBSERVED, SMALL, run, run_tiny, tiny

ENDLESS = """
import sys
from tests.study.designs import run
run(10**8, checkpoint=sys.argv[1])
"""
IN_A_CLUSTER = """
import sys, jax
path, address, number, replications = sys.argv[1:]
jax.distributed.initialize(address, 2, int(number), coordinator_bind_address=address,
                           cluster_detection_method="deactivate", heartbeat_timeout_seconds=20)
from tests.study.designs import run
run(int(replications), checkpoint=path).save(f"{path}.seen-by-{number}")
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.npz"


def assert_same(study, frame):
    pd.testing.assert_frame_equal(study.to_frame(), frame, check_exact=True)


def stored_count(path):
    return int(fcf.load_study(path).summary().replications[0]) if path.exists() else 0


def wait_for_checkpoint(path, process):
    while not stored_count(path):
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.05)


def assert_resumes(path):
    more = stored_count(path) + 25
    assert_same(run(more, checkpoint=path), run(more).to_frame())


def test_a_study_is_extended_without_running_anything_twice(path, reference, monkeypatch):
    run(25, checkpoint=path)
    spans, original = [], Contest.run
    monkeypatch.setattr(Contest, "run", lambda *a: spans.append(a[2:]) or original(*a))
    assert_same(run(60, checkpoint=path), reference)
    assert sum(count for _, count in spans) == 20 + 35  # the first 20 are checked
    assert run(10, checkpoint=path).summary().replications[0] == 10
    assert_same(fcf.load_study(path), reference)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
def test_a_killed_study_resumes_to_the_same_results(number, path, start_python):
    process = start_python(ENDLESS, path)
    wait_for_checkpoint(path, process)
    process.send_signal(number)
    assert process.wait() == -number
    if number == signal.SIGTERM:
        assert f"{stored_count(path):,} replications are in {path}" in process.stderr.read()
    assert_resumes(path)


def test_ctrl_c_keeps_finished_batches_on_several_devices(path, start_python):
    program = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + ENDLESS
    process = start_python(program, path, JAX_NUM_CPU_DEVICES="3")
    wait_for_checkpoint(path, process)
    process.send_signal(signal.SIGINT)
    message = process.stderr.read()
    assert f"{stored_count(path):,} replications are in {path}. Run it again" in message
    assert_resumes(path)


def test_two_processes_give_the_results_of_one_and_survive_a_kill(path, start_python, reference):
    def start_both(replications):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        return [start_python(IN_A_CLUSTER, path, address, n, replications) for n in (0, 1)]

    for number, process in enumerate(start_both(60)):
        assert process.wait() == 0, process.stderr.read()
        assert_same(fcf.load_study(f"{path}.seen-by-{number}"), reference)

    leader, worker = start_both(10**8)
    while (before := stored_count(path)) == 60:
        assert leader.poll() is None, leader.stderr.read()
        time.sleep(0.05)
    worker.kill()
    leader.communicate()
    assert leader.returncode != 0
    assert stored_count(path) >= before
    assert_resumes(path)


def test_an_interrupt_without_a_checkpoint_leaves_one(tmp_path, reference, monkeypatch):
    original = Checkpoint.add

    def interrupted(self, *arguments):
        original(self, *arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr("tempfile.tempdir", str(tmp_path))
        patch.setattr(Checkpoint, "add", interrupted)
        run(60)
    rescue = Path(re.search(r"are in (\S+\.npz)", str(caught.value))[1])
    assert stored_count(rescue) > 0
    assert_same(run(60, checkpoint=rescue), reference)


def test_a_full_disk_keeps_the_last_checkpoint(path, reference, monkeypatch):
    run(25, checkpoint=path)
    before = path.read_bytes()

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(fcf.InputError, match=r"No space.*resume"):
        patch.setattr(os, "fsync", full)
        run(60, checkpoint=path)
    assert path.read_bytes() == before
    assert not list(path.parent.glob("*.part"))
    assert_same(run(60, checkpoint=path), reference)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 4}, "seed is 3 there and 4 here"),
        ({"design": dataclasses.replace(SMALL, rho=0.1)}, "design rho is 0.5 there and 0.1 here"),
        ({"design": lambda key: SMALL(key)}, "design is 'PaperDesign' there and 'function' here"),
        ({"variances": {"hc": fcf.HAC()}}, "variances hc is HC there and HAC here"),
        ({"estimators": {"mine": fcf.Estimator()}}, "list of estimators"),
        ({"level": 0.9}, "level is 0.95 there and 0.9 here"),
        (
            {"targets": {"overall": lambda fit, v: fit.ame("time", v, at=0)}},
            "replication 0 .* comes out differently for 'default'",
        ),
    ],
)
def test_another_study_is_refused_by_name(change, message, path):
    run(10, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(fcf.InputError, match=message):
        run(20, checkpoint=path, **change)
    assert path.read_bytes() == before


def test_a_design_that_differs_only_in_rare_draws_is_refused(path):
    def design(cap):
        return lambda key: (SMALL(key)[0]._replace(y=SMALL(key)[0].y.clip(max=cap)), 0.5)

    run(5, design(1000.0), checkpoint=path)
    run(6, design(1000.0), checkpoint=path)
    with pytest.raises(fcf.InputError, match="design computes something else"):
        run(7, design(2000.0), checkpoint=path)


def test_a_design_whose_own_estimator_changed_is_refused(path):
    def design(key):
        return SMALL(key)

    run(5, design, checkpoint=path)
    design.estimator = fcf.Estimator(factors=fcf.PCA(fcf.GrowthRatio(max_rank=7)))
    with pytest.raises(fcf.InputError, match=r"own estimator.*max_rank is 8 there and 7 here"):
        run(6, design, checkpoint=path)


def test_estimators_that_differ_only_in_rare_draws_are_told_apart(path):
    def capped(cap):
        return {"mine": lambda sample: fcf.Estimate(sample.y.mean().clip(max=cap), 1.0, 9.0)}

    run_tiny(checkpoint=path, estimators=capped(100.0))
    run_tiny(tiny, 25, checkpoint=path, estimators=capped(100.0))
    with pytest.raises(fcf.InputError, match="estimator 'mine' computes something else"):
        run_tiny(tiny, 30, checkpoint=path, estimators=capped(200.0))


def test_an_estimator_of_the_release_is_todays_with_the_new_defaults(path):
    run_tiny(checkpoint=path)
    stored = storage.decode(path.read_bytes(), path)
    fields = ("kind", "basis", "factors", "selection", "correction", "use_instrument")
    described = stored.settings["estimators"]["observed"]
    stored.settings["estimators"]["observed"] = {name: described[name] for name in fields}
    del stored.settings["own_variance"]
    storage.write(stored, path)
    augmented = dataclasses.replace(OBSERVED["observed"], augment=True)
    with pytest.raises(fcf.InputError, match="augment is False there and True here"):
        run_tiny(checkpoint=path, estimators={"observed": augmented})
    assert_same(run_tiny(tiny, 30, checkpoint=path), run_tiny(tiny, 30).to_frame())


def test_a_path_may_start_at_home_or_be_a_link(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    run(10, checkpoint="~/scratch/study.npz")
    (link := tmp_path / "link.npz").symlink_to("scratch/study.npz")
    run(15, checkpoint=link)
    assert stored_count(tmp_path / "scratch/study.npz") == 15
    run(5).save("~/link.npz")
    assert link.is_symlink()
    assert fcf.load_study("~/scratch/study.npz").summary().replications[0] == 5


def flipped(content):
    position = content.index(np.float64(0.5).tobytes())  # inside a stored array
    return content[:position] + b"\x01" + content[position + 1 :]


@pytest.mark.parametrize(
    "damage", [lambda c: c[: len(c) // 2], lambda c: b"", lambda c: b"a,b", flipped]
)
def test_a_damaged_file_is_refused_and_left(damage, path):
    run(10, checkpoint=path)
    path.write_bytes(content := damage(path.read_bytes()))
    with pytest.raises(fcf.InputError, match="damaged"):
        run(20, checkpoint=path)
    assert path.read_bytes() == content


def test_a_newer_format_is_refused(path):
    run(10, checkpoint=path)
    rewrite_header(path, lambda header: header.update(format_version=3))
    with pytest.raises(fcf.InputError, match=r"format version 3.*Upgrade"):
        run(20, checkpoint=path)


def rewrite_header(path, change):
    with np.load(path) as archive:
        members = dict(archive)
    header = json.loads(members["header"].tobytes())
    change(header)
    np.savez(path, **members | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})


def fields_of(node, place=()):
    """The path to each entry of a header, but for those inside free descriptions."""
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        yield (*place, key)
        free = key in ("design", "estimators", "variances", "arrays")
        if isinstance(value, dict | list) and not free:
            yield from fields_of(value, (*place, key))


def test_a_header_with_any_field_damaged_is_refused_or_harmless(path):
    intact = (Path(__file__).parents[1] / "release" / "c3c7f71.npz").read_bytes()
    path.write_bytes(intact)
    figures = fcf.load_study(path).summary()[["bias", "coverage"]]
    with np.load(path) as archive:
        places = list(fields_of(json.loads(archive["header"].tobytes())))
    optional = {"own_variance", "skipped", "inapplicable", "parameters", "label", "design"}

    for place, value in itertools.product(places, ["deleted", None, -1, "x", [], [7], {"x": []}]):

        def damage(header, place=place, value=value):
            node = functools.reduce(operator.getitem, place[:-1], header)
            node.pop(place[-1]) if value == "deleted" else node.__setitem__(place[-1], value)

        path.write_bytes(intact)
        rewrite_header(path, damage)
        try:
            study = fcf.load_study(path)
        except fcf.InputError as error:
            assert "is damaged" in str(error)
        else:  # what only names things can be missing, or be another name
            assert optional & set(place) or (place[-1], value) == ("variances", {"x": []})
            assert set(study.summary().bias.dropna()) == set(figures.bias)


def test_a_busy_file_is_saved_at_the_next_attempt(path, monkeypatch):
    refusals, replace = [PermissionError(errno.EACCES, "Access is denied")], os.replace

    def busy_once(source, target):
        if refusals:
            raise refusals.pop()
        replace(source, target)

    monkeypatch.setattr(os, "replace", busy_once)
    run(10, checkpoint=path)
    assert not refusals
    assert stored_count(path) == 10


def test_two_studies_cannot_write_one_file(path):
    with (
        filelock.FileLock(path.with_name(f".{path.name}.lock")),
        pytest.raises(fcf.InputError, match=r"Another study is writing.*delete .*npz\.lock"),
    ):
        run(10, checkpoint=path)


def test_a_file_of_format_1_opens_whole_and_is_extended(path, reference):
    """format_1.npz was written by `run(12, checkpoint=...)`. It must never be written again."""
    path.write_bytes((Path(__file__).parent / "format_1.npz").read_bytes())
    with np.load(path, allow_pickle=False) as archive:
        assert json.loads(archive["header"].tobytes())["format_version"] == 1
    close = {"check_exact": False, "rtol": 1e-8, "atol": 1e-10}  # another machine's rounding
    first = reference[reference.replication < 12].reset_index(drop=True)
    pd.testing.assert_frame_equal(fcf.load_study(path).to_frame(), first, **close)
    pd.testing.assert_frame_equal(run(60, checkpoint=path).to_frame(), reference, **close)
