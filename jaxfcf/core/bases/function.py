"""`Basis` traces its function, and so it lives in `jaxfcf.arrays.function_basis`."""

import importlib
from typing import Any


def __getattr__(name: str) -> Any:
    if name != "Basis":
        raise AttributeError(name)
    return importlib.import_module("jaxfcf.arrays.function_basis").Basis
