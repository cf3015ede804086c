"""Plain NumPy versions of the kernels, which define what every backend must compute.

Each module is one family of kernels. `patches` is the simplest to start with.
"""
