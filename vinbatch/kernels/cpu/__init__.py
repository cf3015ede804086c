"""Numba versions of the kernels."""
