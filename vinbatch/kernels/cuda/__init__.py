"""CUDA versions of the kernels: for each family, a `.cu` file and a module that launches it.

Read `launch` first: it compiles and launches kernels through CuPy. `device` is the GPU backend.
"""

from vinbatch.kernels.cache import prepare_cupy_cache

prepare_cupy_cache()
