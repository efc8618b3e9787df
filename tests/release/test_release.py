"""A program that was written against a release keeps working, and keeps its numbers."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import jaxfcf as fcf

from . import models, programs
from .record import PROGRAMS

RECORDS = {path.stem: json.loads(path.read_text()) for path in Path(__file__).parent.glob("*.json")}
POSITIONAL = "POSITIONAL_OR_KEYWORD"


@pytest.fixture(params=RECORDS)
def release(request):
    return RECORDS[request.param]


def test_names_and_signatures_are_kept(release):
    now = programs.interface()
    assert [name for name in release["interface"] if name not in now] == []
    for name, before in release["interface"].items():
        if before is None:
            continue
        # A parameter that was required may gain a default.
        required = {each[0] for each in before if each[2] is None}
        now[name] = [[n, kind, None if n in required else value] for n, kind, value in now[name]]
        ordered = [parameter for parameter in before if parameter[1] == POSITIONAL]
        assert now[name][: len(ordered)] == ordered, name
        assert all(parameter in now[name] for parameter in before), name
        added = [parameter for parameter in now[name] if parameter not in before]
        assert all(default is not None or "VAR" in kind for _, kind, default in added), name


def test_flags_are_kept(release):
    now = programs.flags()
    for flag, (*before, repeatable) in release["flags"].items():
        assert now[flag][:3] == before and now[flag][3] >= repeatable, flag
    assert [flag for flag in now.keys() - release["flags"].keys() if now[flag][1]] == []


def assert_holds(now, before, place):
    """All that was recorded is still there. Keys may be added, and numbers may round otherwise."""
    if isinstance(before, dict):
        for key, value in before.items():
            assert_holds(now[key], value, f"{place}, {key}")
    elif isinstance(before, list):
        assert len(now) == len(before), place
        for pair in zip(now, before, strict=True):
            assert_holds(*pair, place)
    elif isinstance(before, float):
        # Shortcuts promise nine digits of the coefficients, and an interval loses two more.
        assert now == pytest.approx(before, rel=1e-7, abs=1e-9, nan_ok=True), place
    else:
        assert now == before, place


@pytest.mark.filterwarnings("ignore::jaxfcf.JaxfcfWarning")
@pytest.mark.parametrize("name", PROGRAMS)
def test_programs_keep_their_results(name, users_broadcasting):
    now = PROGRAMS[name]()
    results = {release: record["programs"].get(name) for release, record in RECORDS.items()}
    assert any(results.values())
    for release, before in results.items():
        assert_holds(now, before or {}, f"{release}, {name}")


@pytest.mark.filterwarnings("ignore::jaxfcf.JaxfcfWarning")
def test_a_checkpoint_of_several_estimators_opens_whole_and_is_extended(tmp_path):
    path = shutil.copy(Path(__file__).parent / "c3c7f71.npz", tmp_path)
    rows = pd.DataFrame(RECORDS["c3c7f71"]["checkpoint"])
    stored = rows[rows["replication"] < 6]
    assert_holds(fcf.load_study(path).to_frame().to_dict("list"), stored.to_dict("list"), "stored")
    longer = models.several_estimators(8, path).to_frame()
    assert_holds(longer.to_dict("list"), rows.to_dict("list"), "extended")
