"""Calibrate the Gaia focal plane with six-term templates, and locate stars with them."""

import lazy_loader

from gaiacal import errors  # noqa: F401  # so that `except gaiacal.errors.TableError` always works

# The names in __init__.pyi load on first use, so that `gaiacal --help` does not wait for numba
# and pandas.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
