"""Numba versions of the kernels, in modules named like those of `kernels.reference`.

`_strips` holds the vectorised patch distance that `patches` and `greedy` share; read it before them.
"""

from vinbatch.kernels.cache import prepare_numba_cache

prepare_numba_cache()
