"""Kernels that label the 8-connected components of a mask, by union-find (Komura 2015).

`parents` holds a flat pixel index for each pixel of the mask. Parents only ever fall, so each component
ends up with its first pixel as its root, whatever the order of the threads.
"""

from vinbatch.kernels.portable.language import (
    Bool2,
    Int1,
    Int2,
    atomic_add,
    atomic_max,
    atomic_min,
    blocks,
    grid,
    portable,
    threads,
)


def _root(parents: Int1, at: int) -> int:
    """Follow the parents from a flat pixel index, and return the root of its tree."""
    while parents[at] != at:
        at = parents[at]
    return at


def _unite(parents: Int1, one: int, other: int) -> None:
    """Join two trees. If another thread moves the higher root first, go on from where that one put it."""
    while one != other:
        one, other = _root(parents, one), _root(parents, other)
        low, high = min(one, other), max(one, other)
        before = atomic_min(parents, high, low)
        one, other = low, low if before == high else before


@portable
def start_trees(mask: Bool2, parents: Int1) -> None:
    """Make every pixel of the mask its own root; the others get -1."""
    for y, x in grid(*mask.shape):
        at = y * mask.shape[1] + x
        parents[at] = at if mask[y, x] else -1


@portable
def join_neighbours(mask: Bool2, parents: Int1) -> None:
    """Join each pixel of the mask to its neighbours on the left and in the row above.

    `parents` is the union-find forest of connected-component labelling, and is changed in place.
    """
    for y, x in grid(*mask.shape):
        if not mask[y, x]:
            continue
        width = mask.shape[1]
        if x and mask[y, x - 1]:
            _unite(parents, y * width + x, y * width + x - 1)
        for column in range(max(x - 1, 0), min(x + 2, width) if y else 0):
            if mask[y - 1, column]:
                _unite(parents, y * width + x, (y - 1) * width + column)


@portable
def number_roots(parents: Int1, counts: Int1, labels: Int2) -> None:
    """Number the connected components within each row, by their root pixels in the union-find forest
    `parents`.

    The numbers go to `labels` at those pixels, and each row's total to `counts`.
    """
    for y in grid(len(labels)):
        count, width = 0, labels.shape[1]
        for x in range(width):
            if parents[y * width + x] == y * width + x:
                count += 1
                labels[y, x] = count
        counts[y] = count


@portable
def sum_earlier_rows(counts: Int1, earlier: Int1) -> None:
    """Write the number of roots in all rows above each row."""
    for _block in blocks(1):
        for y in threads(len(counts)):
            total = 0
            for row in range(y):
                total += counts[row]
            earlier[y] = total


@portable
def label_pixels(parents: Int1, numbers: Int2, earlier: Int1, labels: Int2, table: Int2) -> None:
    """Write the labels, and the (5, limit + 1) table, which starts as zeros.

    Its rows are the distances of a box from the right and the bottom edge, its right, its bottom and the
    area, so that all but the last are maxima.
    """
    for y, x in grid(*labels.shape):
        height, width = labels.shape
        label = 0
        if parents[y * width + x] >= 0:
            root = _root(parents, y * width + x)
            label = earlier[root // width] + numbers[root // width, root % width]
        if label >= table.shape[1]:
            label = 0
        labels[y, x] = label
        if label:
            atomic_max(table[0], label, width - x)
            atomic_max(table[1], label, height - y)
            atomic_max(table[2], label, x + 1)
            atomic_max(table[3], label, y + 1)
            atomic_add(table[4], label, 1)


@portable
def write_boxes(table: Int2, height: int, width: int, boxes: Int2) -> None:
    """Turn the table of `label_pixels` into (limit + 1, 4) boxes."""
    for label in grid(len(boxes)):
        used = table[4, label] > 0
        boxes[label, 0], boxes[label, 1] = used * (width - table[0, label]), used * (height - table[1, label])
        boxes[label, 2], boxes[label, 3] = table[2, label], table[3, label]


@portable
def reduce_components(labels: Int2, values: Int2, greatest: bool, results: Int1) -> None:
    """Add each labelled pixel's value to its component's result, or keep the greatest."""
    for y, x in grid(*labels.shape):
        if labels[y, x] and greatest:
            atomic_max(results, labels[y, x], values[y, x])
        elif labels[y, x]:
            atomic_add(results, labels[y, x], values[y, x])
