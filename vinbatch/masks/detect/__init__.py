"""Detectors, which find damage without a mask from the user.

`base` has the interface and the list of detectors; read it first. Each value of `--detect` has a module
of its name. `dirt` compares frames with the help of `dirt_frames`.
"""
