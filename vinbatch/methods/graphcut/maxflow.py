"""The minimum cut of a grid, by push-relabel (Goldberg and Tarjan 1988). It always runs on the CPU."""

import numpy as np
from numba import njit


@njit(cache=True, nogil=True)
def sink_side(excess: np.ndarray, neighbours: np.ndarray, capacity: np.ndarray) -> np.ndarray:
    """Return the smallest set of nodes that a minimum cut leaves with the sink.

    `excess` is each node's int64 capacity from the source less that to the sink. `neighbours` and
    the int64 `capacity` are (N, 4); direction `d ^ 1` leads back from `d`, and a missing neighbour
    is the node itself, with no capacity. `excess` and `capacity` are used up.
    """
    count = len(excess)
    height, order = np.empty(count, np.int64), np.empty(count, np.int64)
    while True:
        reached, active = _measure_heights(excess, neighbours, capacity, height, order), False
        for _ in range(2):
            for place in range(reached - 1, -1, -1):
                if excess[order[place]] > 0:
                    _discharge(order[place], excess, neighbours, capacity, height)
                    active = True
        if not active:
            return height < count


@njit(cache=True, nogil=True)
def _measure_heights(
    excess: np.ndarray, neighbours: np.ndarray, capacity: np.ndarray, height: np.ndarray, order: np.ndarray
) -> int:
    """Set each height to the distance from the sink; list the nodes that reach it, nearest first."""
    count, reached, place = len(excess), 0, 0
    for node in range(count):
        height[node] = count
        if excess[node] < 0:
            height[node], order[reached] = 0, node
            reached += 1
    while place < reached:
        node = order[place]
        place += 1
        for direction in range(4):
            other = neighbours[node, direction]
            if height[other] == count and capacity[other, direction ^ 1] > 0:
                height[other], order[reached] = height[node] + 1, other
                reached += 1
    return reached


@njit(cache=True, nogil=True)
def _discharge(
    node: int, excess: np.ndarray, neighbours: np.ndarray, capacity: np.ndarray, height: np.ndarray
) -> None:
    """Push a node's excess downhill, and lift the node if some is left."""
    lowest = len(excess)
    for direction in range(4):
        other = neighbours[node, direction]
        if height[other] < height[node]:
            amount = min(excess[node], capacity[node, direction])
            capacity[node, direction] -= amount
            capacity[other, direction ^ 1] += amount
            excess[node] -= amount
            excess[other] += amount
        if capacity[node, direction] > 0:
            lowest = min(lowest, height[other] + 1)
    if excess[node] > 0:
        height[node] = lowest
