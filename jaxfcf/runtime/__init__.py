"""How a program runs. All that leans on the unstable names of JAX is here."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
