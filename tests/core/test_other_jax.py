"""A JAX that has lost one of its unstable names gives the same numbers, with one notice."""

import importlib
import json
import subprocess
import sys
import threading
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxfcf as fcf
from jaxfcf.runtime import (
    batching,
    calls,
    compiled,
    compiler,
    editions,
    interpreter,
    tracing,
    unstable,
)

TRICKS = (
    batching._custom_vmap,
    compiler._known_options,
    compiler._test_for_traces,
    editions._forgetting,
    editions._switch,
    editions._traces,
    interpreter.interpreter_works,
    tracing.reading_works,
)

PROGRAM = """
import importlib, json, sys, warnings
import equinox, jax, numpy as np
for path in sys.argv[1:]:
    module, _, name = path.rpartition(".")
    vars(importlib.import_module(module)).pop(name, None)
import jaxfcf as fcf
jax.config.update("jax_enable_x64", True)
y, d = np.random.default_rng(0).normal(size=(2, 3, 12))

def design(key):
    return fcf.Sample(y, d, d.T), jax.random.uniform(key)

def mean(sample):
    return fcf.Estimate(sample.y.mean(), sample.y.std(), 5.0)

with warnings.catch_warnings(record=True, action="always") as caught:
    fit = fcf.fit(y, d, np.ones((12, 1)), basis=fcf.Basis(jax.numpy.tanh), factors=fcf.Observed())
    study = fcf.simulate(design, 2, estimators={"mean": mean}, generator="threefry2x32")
    found = {"coef": np.asarray(fit.coef).tolist(), "truths": study.to_frame()["truth"].tolist()}
print(json.dumps(found | {"notices": [str(each.message) for each in caught]}))
"""
NAMES = {
    "jax": "make_user_context",
    "jax.core": "eval_context eval_jaxpr get_opaque_trace_state",
    "jax.custom_batching": "custom_vmap",
    "jax.experimental.compilation_cache.compilation_cache": "reset_cache",
    "jax.extend.core": "ClosedJaxpr Jaxpr JaxprEqn Literal Var check_jaxpr primitives "
    "get_opaque_trace_state",
    "jax.extend.random": "define_prng_impl",
    "jax.lax": "FftType GatherScatterMode RoundingMethod",
}


def test_a_fit_and_a_study_without_any_unstable_name():
    paths = [f"{module}.{name}" for module, names in NAMES.items() for name in names.split()]
    command = [sys.executable, "-c", PROGRAM, *paths]
    found = json.loads(subprocess.check_output(command, cwd=Path(__file__).parents[2]))
    y, d = np.random.default_rng(0).normal(size=(2, 3, 12))
    lines = [
        np.polyfit(np.tanh(dose), outcome, 1)[::-1] for outcome, dose in zip(y, d, strict=True)
    ]
    np.testing.assert_allclose(found["coef"], lines, rtol=1e-10)
    keys = [jax.random.fold_in(jax.random.key(0), replication) for replication in range(2)]
    np.testing.assert_allclose(found["truths"], [jax.random.uniform(key) for key in keys])
    assert len(found["notices"]) == 1 and "Results are the same" in found["notices"][0]


@pytest.fixture
def untried(monkeypatch):
    """As in a process that has tried no trick yet."""
    monkeypatch.setattr(unstable, "_first_notice", threading.Lock())
    monkeypatch.setattr(calls, "recent", type(calls.recent)())
    monkeypatch.setenv(calls.VARIABLE, "0")
    for trick in TRICKS:
        trick.cache_clear()
    yield
    for trick in TRICKS:
        trick.cache_clear()


def test_every_trick_works_with_this_jax(untried):
    assert all(trick() is not None for trick in TRICKS)


def _break(monkeypatch, part):
    """Change what a name does, which no import would notice."""
    if part == "loops":
        monkeypatch.setitem(interpreter._CONTROL, "while", interpreter._scan)
    elif part == "parameters":
        interpreter.interpreter_works()
        monkeypatch.setattr(interpreter, "_STRUCTURE", frozenset())
    elif part == "traces":
        core = importlib.import_module("jax.extend.core")
        monkeypatch.setattr(core, "get_opaque_trace_state", lambda: 0)
    else:
        monkeypatch.setattr(compiler, "_SPEED", {"xla_no_such_option": True})
        monkeypatch.setenv(calls.VARIABLE, "1")


@pytest.mark.parametrize("part", ["loops", "parameters", "traces", "compiler"])
def test_a_trick_that_fails_its_check_gives_way_with_one_notice(part, untried, monkeypatch):
    _break(monkeypatch, part)
    estimate = fcf.Estimate(np.ones(()), np.ones(()), np.ones(()), pivots=np.arange(-19.0, 20))
    with pytest.warns(fcf.JaxfcfWarning, match="must do without") as caught:
        intervals = [estimate.interval(level) for level in (0.95, 0.9)]
    assert np.array(intervals).tolist() == [[-18, 20], [-17, 19]] and len(caught) == 1


@pytest.mark.parametrize("lost", ["the way past the caches", "literals"])
def test_a_changed_global_is_still_seen(lost, untried, monkeypatch):
    if lost == "literals":
        monkeypatch.setattr(tracing, "is_literal", lambda variable: False)
    else:
        monkeypatch.setattr(editions, "lookup", lambda path: unstable.lookup("jax.no_such_name"))
    monkeypatch.setattr(jax, "clear_caches", lambda: scaled.clear_cache())  # spare other tests
    scale, found, terms = 1.0, [], compiled()(lambda basis, dose: basis.terms(dose))

    @jax.jit
    def scaled(dose):
        return scale * dose

    with warnings.catch_warnings(record=True, action="always") as caught:
        basis = fcf.Basis(lambda dose: scaled(dose))
        for scale in (2.0, 3.0):  # noqa: B007
            found.append(terms(basis, np.ones((1, 1))).item())
    assert found == [2, 3] and len(caught) == 1


def test_tracers_are_known_without_their_name(monkeypatch):
    expected = unstable.tracer_type()
    monkeypatch.setattr(unstable, "lookup", lambda *paths: [][0])
    assert unstable.tracer_type.__wrapped__() is expected
