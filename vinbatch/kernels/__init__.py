"""The hot loops: a NumPy reference, a Numba version and a CUDA version of each."""
