"""Exemplar-based video inpainting with neighbour embedding (Ebdelli 2014, chapters 3 and 4)."""

from vinbatch.methods.embedding.method import Embedding

__all__ = ["Embedding"]
