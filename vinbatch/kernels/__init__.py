"""The hot loops, each in three versions: NumPy (`reference`), Numba (`cpu`) and CUDA (`cuda`).

Read `table` first: it defines a kernel and a backend. `backends` chooses and checks the backend of a
process. The reference version of a kernel is its documentation.
"""
