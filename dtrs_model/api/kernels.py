"""The decorator of compiled loops. This imports Numba."""

from dtrs_model.common.compiling import kernel

__all__ = ["kernel"]
