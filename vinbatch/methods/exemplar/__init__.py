"""Exemplar-based inpainting of video (Hofer 2012), and of single pictures."""

from vinbatch.methods.exemplar.method import Exemplar

__all__ = ["Exemplar"]
