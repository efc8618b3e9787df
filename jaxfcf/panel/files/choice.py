"""What readers share: the choice among a file's tables, and libraries that are optional."""

import importlib
from collections.abc import Sequence
from types import ModuleType

from jaxfcf.errors import InputError
from jaxfcf.panel.names import listed, match_name, quoted
from jaxfcf.panel.options import option


def chosen(names: Sequence[str], wanted: str | int, kind: str, source: str) -> str:
    by_position = {str(position): name for position, name in enumerate(names, start=1)}
    if (name := match_name(str(wanted), names) or by_position.get(str(wanted))) is None:
        raise InputError(
            f"{source} has no {kind} {quoted(wanted)}. Set {option('sheet')} to one of "
            f"{listed(names)}, or to its position counting from 1."
        )
    return name


def optional_library(library: str, source: str) -> ModuleType:
    try:
        return importlib.import_module(library)
    except ImportError:
        raise InputError(
            f"Reading {source} needs the package {library}. Install jaxfcf with its extra "
            f"'formats', or run: pip install {library}"
        ) from None
