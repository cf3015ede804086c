"""Labelling a grid by alpha expansion (Boykov et al. 2001).

Minimum cuts are found by push-relabel (Goldberg and Tarjan 1988), always on the CPU.
"""

import numpy as np
from numba import njit

import vinbatch.kernels.cpu  # noqa: F401  (gives Numba a cache that can be written)

_NEIGHBOUR_OFFSETS = (0, 1), (0, -1), (1, 0), (-1, 0)  # rows and columns; opposite directions are adjacent
_PRECISION = 16  # integer capacity for a cost of 1


@njit(cache=True, nogil=True)
def minimum_cut(excess: np.ndarray, neighbours: np.ndarray, capacity: np.ndarray) -> np.ndarray:
    """Return a bool for each node of a grid graph: whether a minimum cut leaves it on the sink's side.

    `excess` is each node's int64 capacity from the source minus that to the sink. `neighbours` and the
    int64 `capacity` are (N, 4); direction `d ^ 1` is the reverse of `d`, and a missing neighbour is the
    node itself, with no capacity. `excess` and `capacity` are overwritten. Of equal cuts, the one with
    the smallest sink side is returned.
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
    """Set each node's height to its distance from the sink, by breadth-first search.

    Return how many reach it.
    """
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
    """Push a node's excess flow to lower neighbours, and relabel the node if some is left."""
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


class GridGraph:
    """The pixels of a bool mask as nodes, in raster order, each linked to its four neighbours."""

    def __init__(self, mask: np.ndarray) -> None:
        rows, columns = np.nonzero(mask)
        own = np.arange(len(rows))
        numbers = np.full(np.add(mask.shape, 2), -1)
        numbers[rows + 1, columns + 1] = own
        beside = np.column_stack(
            [numbers[rows + 1 + down, columns + 1 + across] for down, across in _NEIGHBOUR_OFFSETS]
        )
        self.mask = mask
        self.numbers = numbers[1:-1, 1:-1]
        self.positions = np.column_stack([columns, rows])
        self.linked = beside >= 0
        self.neighbours = np.where(self.linked, beside, own[:, None])

    def smooth(self, values: np.ndarray, rounds: int) -> np.ndarray:
        """Return (N, ...) node values after averaging each with its four neighbours `rounds` times."""
        for _ in range(rounds):
            values = (values + sum(values.take(side, axis=0) for side in self.neighbours.T)) / 5
        return values


def vector_lengths(vectors: np.ndarray) -> np.ndarray:
    """Return the Euclidean length of each vector along the last axis."""
    return np.asarray(np.sqrt(np.einsum("...c,...c->...", vectors, vectors)))


def minimise_labels(
    lattice: GridGraph, costs: np.ndarray, colours: np.ndarray, smoothness: float, sweeps: int
) -> np.ndarray:
    """Return the label of each node that minimises data and seam costs, by alpha expansion.

    `costs` is (labels, N), and `colours` (labels, N, 3) is what each label would paint. A seam costs
    `smoothness` times the distance between the two labels' colours at both of its ends.
    """
    labels = np.full(costs.shape[1], costs.sum(axis=1).argmin())
    order, settled = np.argsort(costs.sum(axis=1), kind="stable"), 0
    for label in np.tile(order, sweeps)[1:]:
        switching = _expansion_move(lattice, labels, label, costs, colours, smoothness)
        labels[switching] = label
        settled = 0 if switching.any() else settled + 1
        if settled >= len(order) - 1:
            break
    return labels


def _expansion_move(
    lattice: GridGraph,
    labels: np.ndarray,
    label: int,
    costs: np.ndarray,
    colours: np.ndarray,
    smoothness: float,
) -> np.ndarray:
    """Return the bool mask of the nodes whose change to `label` lowers the energy most."""
    count, neighbours = len(labels), lattice.neighbours
    current = labels * count + np.arange(count)
    flat, offered = colours.reshape(-1, 3), colours[label]
    painted = flat.take(current, axis=0)
    gaps = vector_lengths(painted - offered)
    # Where both ends of a link share a label, it costs this much to change just one of them.
    links = (gaps[:, None] + gaps.take(neighbours)) * lattice.linked
    near, side = np.nonzero(labels[:, None] != labels.take(neighbours))
    far = neighbours[near, side]
    near_at_far, far_at_near = colours[labels[near], far], colours[labels[far], near]
    neither = vector_lengths(painted[near] - far_at_near) + vector_lengths(painted[far] - near_at_far)
    only_far = gaps[near] + vector_lengths(near_at_far - offered[far])
    only_near = gaps[far] + vector_lengths(far_at_near - offered[near])
    links[near, side] = np.maximum(only_far + only_near - neither, 0) / 2
    pull = np.bincount(near, (only_near - only_far - neither) / 2, count)
    excess = costs[label] - costs.take(current) + smoothness * pull
    return minimum_cut(_to_capacities(excess), neighbours, _to_capacities(smoothness * links))


def _to_capacities(costs: np.ndarray) -> np.ndarray:
    """Scale float costs and round them to the int64 capacities of the minimum cut."""
    return np.asarray(np.rint(costs * _PRECISION).astype(np.int64))
