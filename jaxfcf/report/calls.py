"""Calling the array level on behalf of someone who holds a table."""

import contextlib
import re
from collections.abc import Iterator

import jax

from jaxfcf.errors import InputError

# The array level speaks of x and of Python's settings. Users of tables may be at a command line.
_FLAGS = {
    r"selection=Lasso\(\)": "--lasso",
    r"constant=True": "--constant",
    r"standardize=True": "--standardize",
    r"(?<=Raise )max_rank": "--max-rank",
    r"(?<=Raise )max_iterations": "--max-iterations",
    r"(?<=raise its )max_selected": "--max-selected",
    r"(?<=set the rank) yourself": "--rank",
    r"variance=EWC\(\)": "--variance ewc",
    r"Bootstrap\(key, draws=\d+\)": "--draws",
    r'scope="units"': "--scope units",
    r"drop the correction|Drop the correction": "--jackknife",
}


def reworded(message: str) -> str:
    """A message of the array level, in words that fit tables and flags."""
    message = re.sub(r"(^|(?<=\. ))x\b", "The auxiliary panel", message)
    message = re.sub(r"(?<=\s)x\b", "the auxiliary panel", message)
    message = re.sub(r"Lower max_degree[^.]*", "Give the degree yourself (--degree)", message)
    for setting, flag in _FLAGS.items():
        message = re.sub(setting, rf"\g<0> ({flag})", message)
    return message


@contextlib.contextmanager
def array_level() -> Iterator[None]:
    """Float64 whatever the caller's JAX settings, and errors in the caller's words."""
    try:
        with jax.enable_x64(True):
            yield
    except InputError as error:
        raise InputError(reworded(str(error))) from None
