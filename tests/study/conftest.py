import os
import subprocess
import sys
from pathlib import Path

import pytest

from .designs import run


@pytest.fixture(scope="session")
def reference():
    """The per-replication results of one uninterrupted study in this process."""
    return run(60).to_frame()


@pytest.fixture(scope="session")
def compile_cache(tmp_path_factory):
    return tmp_path_factory.mktemp("compiled")


@pytest.fixture
def start_python(compile_cache):
    """Start a Python program that can import the tests' designs. It is ended with the test."""
    started = []

    def start(program, *arguments, **environment):
        environment |= {"JAX_COMPILATION_CACHE_DIR": str(compile_cache)}
        process = subprocess.Popen(
            [sys.executable, "-c", program, *map(str, arguments)],
            cwd=Path(__file__).parents[2],
            env=os.environ | environment,
            stderr=subprocess.PIPE,
            text=True,
        )
        started.append(process)
        return process

    yield start
    for process in started:
        process.kill()
        process.wait()
        process.stderr.close()
