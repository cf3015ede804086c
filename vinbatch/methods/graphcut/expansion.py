"""Choosing a label for each node of a grid by expansion moves (Boykov, Veksler and Zabih 2001)."""

import numpy as np

from vinbatch.methods.graphcut.maxflow import sink_side

_STEPS = (0, 1), (0, -1), (1, 0), (-1, 0)
_PRECISION = 16  # costs are rounded to this fraction


class Lattice:
    """The pixels of a bool mask as nodes, in raster order, each linked to its four neighbours."""

    def __init__(self, mask: np.ndarray) -> None:
        rows, columns = np.nonzero(mask)
        own = np.arange(len(rows))
        numbers = np.full(np.add(mask.shape, 2), -1)
        numbers[rows + 1, columns + 1] = own
        beside = np.column_stack([numbers[rows + 1 + down, columns + 1 + across] for down, across in _STEPS])
        self.mask = mask
        self.numbers = numbers[1:-1, 1:-1]
        self.positions = np.column_stack([columns, rows])
        self.linked = beside >= 0
        self.neighbours = np.where(self.linked, beside, own[:, None])

    def smoothed(self, values: np.ndarray, rounds: int) -> np.ndarray:
        """Return (N, ...) values, each averaged with its neighbours' several times over."""
        for _ in range(rounds):
            values = (values + sum(values.take(side, axis=0) for side in self.neighbours.T)) / 5
        return values


def lengths(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(np.einsum("...c,...c->...", vectors, vectors)))


def cheapest_labels(
    lattice: Lattice, costs: np.ndarray, colours: np.ndarray, smoothness: float, sweeps: int
) -> np.ndarray:
    """Return each node's label, given (labels, N) costs and the (labels, N, 3) colours they would paint.

    A seam costs `smoothness` times the distance between the two labels' colours at both of its ends.
    """
    labels = np.full(costs.shape[1], costs.sum(axis=1).argmin())
    order, settled = np.argsort(costs.sum(axis=1), kind="stable"), 0
    for label in np.tile(order, sweeps)[1:]:
        switching = _expansion(lattice, labels, label, costs, colours, smoothness)
        labels[switching] = label
        settled = 0 if switching.any() else settled + 1
        if settled >= len(order) - 1:
            break
    return labels


def _expansion(
    lattice: Lattice,
    labels: np.ndarray,
    label: int,
    costs: np.ndarray,
    colours: np.ndarray,
    smoothness: float,
) -> np.ndarray:
    """Return the nodes whose change to `label` lowers the energy most."""
    count, neighbours = len(labels), lattice.neighbours
    current = labels * count + np.arange(count)
    flat, offered = colours.reshape(-1, 3), colours[label]
    painted = flat.take(current, axis=0)
    gaps = lengths(painted - offered)
    # Where both ends of a link share a label, it costs this much to change just one of them.
    links = (gaps[:, None] + gaps.take(neighbours)) * lattice.linked
    near, side = np.nonzero(labels[:, None] != labels.take(neighbours))
    far = neighbours[near, side]
    near_at_far, far_at_near = colours[labels[near], far], colours[labels[far], near]
    neither = lengths(painted[near] - far_at_near) + lengths(painted[far] - near_at_far)
    only_far = gaps[near] + lengths(near_at_far - offered[far])
    only_near = gaps[far] + lengths(far_at_near - offered[near])
    links[near, side] = np.maximum(only_far + only_near - neither, 0) / 2
    pull = np.bincount(near, (only_near - only_far - neither) / 2, count)
    excess = costs[label] - costs.take(current) + smoothness * pull
    return sink_side(_rounded(excess), neighbours, _rounded(smoothness * links))


def _rounded(costs: np.ndarray) -> np.ndarray:
    return np.asarray(np.rint(costs * _PRECISION).astype(np.int64))
