"""The backends, CPU and GPU, and the compiled loops that run on them.

Read `table` first: it defines a kernel and a backend. `backends` chooses and checks the backend of a
process, and `image` has its image operations. Most kernels are written once and translated by `portable`.
The rest have three versions: NumPy (`reference`), which is their documentation, Numba (`cpu`) and
CUDA (`cuda`).
"""
