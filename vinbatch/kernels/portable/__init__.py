"""Kernels that are written once, in a small subset of Python, and run on both backends.

A function marked `@portable` is translated to Numba for the CPU and to CUDA C for the GPU. Both versions
do the same float32 and int32 operations in the same order. `language` lists what a kernel may use; read it
first. `expressions` and `translate` are the translator. docs/gpu.md has an example.
"""
