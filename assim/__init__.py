"""Data assimilation for large simulations.

The public names are in `__init__.pyi`. They load on first use, so that `assim --help` does not wait for
xarray and numba. Every module that is not listed there is private.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
