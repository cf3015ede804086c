"""The image operations of a backend, which callers reach as `backend.image`.

`opencv` defines them, and is the CPU's version; read it first. `device` has the same methods for a GPU,
made of the portable kernels in `filters`, `pictures`, `labelling` and `dis`.
"""
