"""Counterfactuals in factor models.

The public names are listed once, in `__init__.pyi`, and are imported on first use: the command
line then starts without JAX, and array code runs without pandas.
"""

import contextlib
import sys

import lazy_loader

__version__ = "0.3.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

if "jax" in sys.modules:
    # Equinox imports this, which adds to the keys of JAX's caches. Left to our first use, it would
    # make every function that the user has compiled by then compile again.
    with contextlib.suppress(ImportError):
        import jax.extend  # noqa: F401
