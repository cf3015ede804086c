"""The `graphcut` method: copies a hole from registered frames (Ebdelli 2014, chapters 5 and 6).

Read `method` first: it registers the frames and defines the energy. `expansion` minimises that energy.
"""

from vinbatch.methods.graphcut.method import GraphCut

__all__ = ["GraphCut"]
