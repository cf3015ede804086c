"""Completing the outline of a rotationally symmetric object (Mahalingam 2010, chapter 3)."""

from vinbatch.methods.symmetry.method import Symmetry

__all__ = ["Symmetry"]
