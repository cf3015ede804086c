"""Inpainting from registered frames by graph cuts (Ebdelli 2014, chapters 5 and 6)."""

from vinbatch.methods.graphcut.method import GraphCut

__all__ = ["GraphCut"]
