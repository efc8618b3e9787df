"""A save changes all its files, or none."""

import os
from pathlib import Path

import pytest

from jaxfcf import saving
from jaxfcf.errors import InputError
from jaxfcf.report.render.files import write_files

OLD = {"a": b"old a", "b": b"old b", "stale": b"old table"}
NEW = {"a": b"new a", "added": b"new table", "b": b"new b"}


def held(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def outcomes(tmp_path, monkeypatch):
    """For a file's name, what its next replacements raise. None lets one pass."""
    write_files(tmp_path, OLD)
    planned, replace = {}, os.replace

    def replace_unless_busy(source, target):
        if (errors := planned.get(Path(target).name)) and (error := errors.pop(0)):
            raise error
        replace(source, target)

    monkeypatch.setattr(os, "replace", replace_unless_busy)
    monkeypatch.setattr(saving, "_WAITS", (0, 0, 0))
    return planned


BUSY = PermissionError(13, "Access is denied")


def test_a_busy_moment_is_waited_out(tmp_path, outcomes):
    outcomes["b"] = [BUSY] * 3
    write_files(tmp_path, NEW, outdated=["stale"])
    assert held(tmp_path) == NEW


@pytest.mark.parametrize(("error", "raised"), [(BUSY, InputError), (KeyboardInterrupt,) * 2])
def test_a_failed_save_leaves_the_folder_as_it_was(tmp_path, outcomes, error, raised):
    outcomes["b"] = [error] * 4
    with pytest.raises(raised):
        write_files(tmp_path, NEW, outdated=["stale"])
    assert held(tmp_path) == OLD


def test_a_file_that_cannot_be_put_back_is_named_and_its_content_kept(tmp_path, outcomes):
    outcomes.update(a=[None, *[BUSY] * 4], b=[BUSY] * 4)
    with pytest.raises(InputError, match="a is new, and could not be put back"):
        write_files(tmp_path, NEW)
    assert set(held(tmp_path).values()) == {*OLD.values(), b"new a"}
