"""Counterfactuals in factor models.

The public names are listed once, in `__init__.pyi`, and are imported on first use: the command
line then starts without JAX, and array code runs without pandas.
"""

import lazy_loader

__version__ = "0.3.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
