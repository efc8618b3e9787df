"""`python -m tests.release.record NAME` records the jaxfcf that Python finds, as NAME.json.

NAME.npz is a checkpoint that it wrote. A record is made once, from a release, and is never edited.
"""

import json
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import jax

import jaxfcf as fcf

from . import models, programs

PROGRAMS = {each.__name__: each for each in (*programs.PROGRAMS, *models.PROGRAMS)}


def _checkpoint(path):
    models.several_estimators(6, path)
    with tempfile.TemporaryDirectory() as folder:
        longer = models.several_estimators(8, shutil.copy(path, folder))
    return longer.to_frame().to_dict("list")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", fcf.JaxfcfWarning)
    name = Path(sys.argv[1])
    record = {"interface": programs.interface(), "flags": programs.flags()}
    record["programs"] = {title: program() for title, program in PROGRAMS.items()}
    record["checkpoint"] = _checkpoint(name.with_suffix(".npz"))
    lines = (
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in items.items())
        + "\n}"
        for part, items in record.items()
    )
    name.with_suffix(".json").write_text("{" + ",\n".join(lines) + "}\n")
