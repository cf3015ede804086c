"""The `exemplar` method: greedy patch-based inpainting, guided by the previous frame (Hofer 2012).

Read `method` first. `search` chooses the patches and pastes them. Pictures stay in the backend's memory from
their upload to the finished fill; the host plans the crops and the search boxes from the mask.
"""

from vinbatch.methods.exemplar.method import Exemplar

__all__ = ["Exemplar"]
