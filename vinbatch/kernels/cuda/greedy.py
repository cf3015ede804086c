"""Launcher of greedy filling. Rounds are queued in batches; the host waits only between batches."""

import cupy
import numpy as np

from vinbatch.kernels.cuda.launch import CudaModule
from vinbatch.kernels.cuda.patches import patch_bytes, scene_arguments
from vinbatch.kernels.reference.patches import Scene
from vinbatch.kernels.table import DeviceArray

_MODULE = CudaModule("greedy")
_WARP = 32
_MAX_SLOTS = 256  # patches worked on at once
_BLOCKS_PER_SEARCH = 8  # thread blocks that share one patch's candidates
_FIRST_BATCH = 8  # rounds queued before the first check for completion; doubled each time


def fill_greedily(
    scene: Scene, cells: DeviceArray, taper: DeviceArray, inner: int, shortlist: int
) -> DeviceArray:
    """Fill the scene's MISSING pixels patch by patch in place; return each patch's round and source."""
    filling = _GreedyState(scene, cells, taper, inner, shortlist)
    done, batch = 0, _FIRST_BATCH
    while True:
        counts = cupy.zeros((batch, 1), np.int32)
        for index in range(batch):
            filling.queue_round(done + index + 1, counts[index])
        if not counts[batch - 1].item():
            return filling.steps
        done, batch = done + batch, 2 * batch


class _GreedyState:
    """The device arrays of a greedy fill, kept from round to round."""

    def __init__(
        self, scene: Scene, cells: DeviceArray, taper: DeviceArray, inner: int, shortlist: int
    ) -> None:
        size, (rows, columns) = scene.state.size, cells.shape[:2]
        self.steps = cupy.zeros((2, *scene.state.shape), np.int32)
        self._scene, self._taper, self._inner = scene, taper, inner
        self._confidence = cupy.empty(size, np.int32)
        self._keys, self._matches = (cupy.empty((rows, columns), np.uint64) for _ in range(2))
        self._leaders = cupy.empty(rows * columns, np.int32)
        # Leaders are never neighbours, and the front crosses few of the cells.
        self._slots = min(_MAX_SLOTS, 1 + rows * columns // 32)
        responses = cupy.empty(4 * size if shortlist else 1, np.uint8)
        picture = scene_arguments(scene)
        self._ranking = *picture, self._confidence, inner, self._keys
        self._search = *picture, cells, taper, responses, shortlist
        _MODULE.launch_each("prepare_pixels", size, *picture, taper, shortlist, self._confidence, responses)
        _MODULE.launch("rank_cells", (columns, rows), _WARP, *self._ranking)

    def queue_round(self, number: int, count: DeviceArray) -> None:
        """Queue the kernels of one round of greedy filling; they write the number of patches to `count`."""
        scene, keys, slots = self._scene, self._keys, self._slots
        elected = self._leaders, count, self._matches
        _MODULE.launch_each("elect_leaders", keys.size, keys, *keys.shape, *elected)
        search = *self._search, keys, *elected
        _MODULE.launch(
            "search_sources", (slots, _BLOCKS_PER_SEARCH), 4 * _WARP, *search, shared_bytes=patch_bytes(scene)
        )
        sizes = scene.state.shape[1], scene.state.size, scene.radius, self._inner
        paste = *sizes, self._taper, keys, *elected, self._confidence, number, self.steps
        _MODULE.launch("paste_patches", slots, _WARP, scene.planes, scene.state, *paste)
        _MODULE.launch("rerank_cells", (slots, 9), _WARP, *self._ranking, *keys.shape, self._leaders, count)
