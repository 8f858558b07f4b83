"""Retail sales forecasts from a Dynamic Tensor Recommender System: tables in, tables out."""

import lazy_loader

__version__ = "0.8.0"

# The exports are listed in __init__.pyi. Each is imported on first use, so that code which only
# reads tables does not wait for Numba.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
