"""CUDA versions of the kernels, launched through CuPy."""
