"""The method, as pure functions of arrays. Nothing here warns, or chooses how it is run."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
