"""The public functions on arrays. They check input, choose a plan, run the method and warn."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
