"""The `embedding` method: patch-based inpainting by neighbour embedding (Ebdelli 2014, chapters 3 and 4).

Read `method` first. `compensation` warps nearby frames onto the hole, and `foreground` estimates each
patch from its nearest neighbours in them.
"""

from vinbatch.methods.embedding.method import Embedding

__all__ = ["Embedding"]
