"""Exemplar-based inpainting led by structure tensors (Le Meur, Gautier and Guillemot 2011)."""

from vinbatch.methods.tensor.method import Tensor

__all__ = ["Tensor"]
