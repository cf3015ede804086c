"""A multigrid solver for batches of weighted, screened Poisson equations, in the backend's memory.

`weights` is (B, 3, H, W) float32: each pixel's data weight, and the weights of the edges to its right and
lower neighbours. Pixels whose data weight is zero take no part, and no edge may lead to them or over the
border. `values` and the right-hand side `rhs` are (B, C, H, W) float32. The solution minimises the sum of
`data_weight * value**2 - 2 * rhs * value` over the pixels and `weight * difference**2` over the edges.

A coarse grid has one pixel for each 2 x 2, its size rounded up.
"""

from typing import NamedTuple

import numpy as np

from vinbatch.kernels.portable.language import (
    Float3,
    Float4,
    Int1,
    Int2,
    Int3,
    atomic_add,
    blocks,
    grid,
    portable,
    threads,
)
from vinbatch.kernels.table import Backend

MIN_DATA_WEIGHT = 1e-6  # of a pixel that takes part, so that a region with no data has a solution

_COARSEST_SIDE = 4  # pixels; halving stops at this size
_SWEEPS_BEFORE, _SWEEPS_AFTER, _SWEEPS_COARSEST = 1, 2, 8  # of red-black Gauss-Seidel, on each grid


class System(NamedTuple):
    """A batch of equations and their solution."""

    weights: Float4
    rhs: Float4
    values: Float4


class _Grid(NamedTuple):
    """One equation's grid, which starts at row `top` of its arrays."""

    weights: Float3
    rhs: Float3
    values: Float3
    top: int
    height: int
    width: int


class _Lists(NamedTuple):
    """The pixels that take part, as `y << 16 | x`, for each equation and each colour of a chessboard."""

    pixels: Int3  # (B, 2, N), grid after grid
    starts: Int3  # (B, grids + 1, 2) where each grid's pixels start


def new_system(backend: Backend, count: int, channels: int, shape: tuple[int, ...]) -> System:
    """Allocate `count` equations of (H, W) `shape`. All three arrays must be written before solving."""
    return System(*(backend.empty((count, planes, *shape), np.float32) for planes in (3, channels, channels)))


def _update_pixel(level: _Grid, y: int, x: int, sums: Float3, row: int, column: int, relax: bool) -> None:
    """Give a pixel its Gauss-Seidel value if `relax`, or else add its residual to `sums` at row, column."""
    weights, values, at = level.weights, level.values, level.top + y
    before, after = max(x - 1, 0), min(x + 1, level.width - 1)
    above, below = at - (y > 0), at + (y + 1 < level.height)
    right, left = weights[1, at, x], weights[1, at, before] if x else 0.0
    down, up = weights[2, at, x], weights[2, above, x] if y else 0.0
    total = weights[0, at, x] + right + down + left + up
    inverse = 1 / total
    for channel in range(len(values)):
        across = right * values[channel, at, after] + left * values[channel, at, before]
        along = down * values[channel, below, x] + up * values[channel, above, x]
        pull = level.rhs[channel, at, x] + across + along
        if relax:
            values[channel, at, x] = pull * inverse
        else:
            sums[channel, row, column] += pull - total * values[channel, at, x]


def _restrict_pixel(fine: _Grid, coarse: _Grid, y: int, x: int) -> None:
    """Set up one pixel of the coarse equation for the fine grid's error.

    It sums the weights and residuals of the 2 x 2 fine pixels under y, x, and zeroes the coarse value.
    """
    row, data, right, down = coarse.top + y, 0.0, 0.0, 0.0
    for channel in range(len(coarse.rhs)):
        coarse.rhs[channel, row, x] = coarse.values[channel, row, x] = 0
    for line in range(2 * y, min(2 * y + 2, fine.height)):
        for column in range(2 * x, min(2 * x + 2, fine.width)):
            if fine.weights[0, fine.top + line, column] != 0:
                data += fine.weights[0, fine.top + line, column]
                right += fine.weights[1, fine.top + line, column] * (column & 1)
                down += fine.weights[2, fine.top + line, column] * (line & 1)
                _update_pixel(fine, line, column, coarse.rhs, row, x, False)
    coarse.weights[0, row, x], coarse.weights[1, row, x], coarse.weights[2, row, x] = (
        data,
        right / 2,
        down / 2,
    )


def _correct_pixel(fine: _Grid, coarse: _Grid, y: int, x: int) -> None:
    """Add the coarse grid's solution to one pixel of the fine grid, if that pixel takes part."""
    if fine.weights[0, fine.top + y, x] != 0:
        for channel in range(len(fine.values)):
            fine.values[channel, fine.top + y, x] += coarse.values[channel, coarse.top + (y >> 1), x >> 1]


def _list_pixel(level: _Grid, y: int, x: int, pixels: Int2, counts: Int1) -> None:
    """Append a pixel, if it takes part, to the list of its colour. The order of a list changes no result."""
    if level.weights[0, level.top + y, x] != 0:
        pixels[(x + y) & 1, atomic_add(counts, (x + y) & 1, 1)] = y << 16 | x


@portable
def solve_in_blocks(system: System, coarse: System, lists: _Lists, cycles: int, warm: bool) -> None:
    """Run V-cycles with one block for each equation.

    `coarse` has room for all coarse grids, one under another. Holes are often a small part of their image,
    so the pixels that take part are listed once, and only those are visited.
    """
    for index in blocks(len(system.weights)):
        levels, pixels, starts = lists.starts.shape[1] - 1, lists.pixels[index], lists.starts[index]
        for step in range(-1, cycles * (2 * levels - 1)):
            phase = max(step, 0) % (2 * levels - 1)  # down to the coarsest grid, and up again
            level = min(phase, 2 * levels - 2 - phase)
            top, next_top, height, width = 0, 0, system.rhs.shape[2], system.rhs.shape[3]
            for _ in range(level):
                height, width = (height + 1) // 2, (width + 1) // 2
                top, next_top = next_top, next_top + height
            fine = _Grid(
                coarse.weights[index] if level else system.weights[index],
                coarse.rhs[index] if level else system.rhs[index],
                coarse.values[index] if level else system.values[index],
                top,
                height,
                width,
            )
            lower = _Grid(coarse.weights[index], coarse.rhs[index], coarse.values[index], next_top, 0, 0)
            if step < 0:
                for colour in threads(2):
                    starts[0, colour] = starts[1, colour] = 0
                for y, x in threads(height, width):
                    _list_pixel(fine, y, x, pixels, starts[1])
                continue
            # From a cold start, smoothing first would hide the overall level from the coarse grids.
            sweeps = _SWEEPS_BEFORE * (warm or step > phase)
            if phase >= levels - 1:
                sweeps = _SWEEPS_AFTER if phase >= levels else _SWEEPS_COARSEST
            for half in range(
                -2 * (phase >= levels), 2 * sweeps
            ):  # on the way up, correct both colours first
                listed, first = pixels[half & 1], starts[level, half & 1]
                for entry in threads(starts[level + 1, half & 1] - first):
                    row, column = listed[first + entry] >> 16, listed[first + entry] & 0xFFFF
                    if half < 0:
                        _correct_pixel(fine, lower, row, column)
                    else:
                        _update_pixel(fine, row, column, fine.values, 0, 0, True)
            if phase < levels - 1 and step == phase:
                for colour in threads(2):
                    starts[level + 2, colour] = starts[level + 1, colour]
                for y, x in threads((height + 1) // 2, (width + 1) // 2):
                    _restrict_pixel(fine, lower, y, x)
                    _list_pixel(lower, y, x, pixels, starts[level + 2])
            for half in range(2 if phase < levels - 1 and step > phase else 0):
                listed, first = pixels[half], starts[level + 1, half]
                for entry in threads(starts[level + 2, half] - first):
                    _restrict_pixel(fine, lower, listed[first + entry] >> 16, listed[first + entry] & 0xFFFF)


def _grid_of(system: System, index: int) -> _Grid:
    """Return one equation of a batch as a grid that fills its arrays."""
    return _Grid(system.weights[index], system.rhs[index], system.values[index], 0, *system.rhs.shape[2:])


@portable
def relax(system: System, colour: int) -> None:
    """Run half a sweep of red-black Gauss-Seidel."""
    for index, y, pair in grid(len(system.rhs), system.rhs.shape[2], (system.rhs.shape[3] + 1) // 2):
        level = _grid_of(system, index)
        x = 2 * pair + ((y + colour) & 1)
        if x < level.width and level.weights[0, y, x] != 0:
            _update_pixel(level, y, x, level.values, 0, 0, True)


@portable
def restrict(system: System, coarse: System) -> None:
    """Write the half-size equations for the error of `system`, with a solution of zero."""
    for index, y, x in grid(len(coarse.rhs), *coarse.rhs.shape[2:]):
        _restrict_pixel(_grid_of(system, index), _grid_of(coarse, index), y, x)


@portable
def correct(system: System, coarse: System) -> None:
    """Add the half-size equations' solution to that of `system`."""
    for index, y, x in grid(len(system.rhs), *system.rhs.shape[2:]):
        _correct_pixel(_grid_of(system, index), _grid_of(coarse, index), y, x)


class Solver:
    """Solves one system as often as its arrays are rewritten, without allocating again.

    The result does not depend on which grids the backend solves in one block.
    """

    def __init__(self, backend: Backend, system: System) -> None:
        self._backend, self.system = backend, system
        count, channels, *shape = system.rhs.shape
        shapes = [tuple(shape)]
        while max(shapes[-1]) > _COARSEST_SIDE:
            shapes.append(tuple((side + 1) // 2 for side in shapes[-1]))
        self._lower: Solver | None = None
        if shape[0] * shape[1] > backend.block_pixels:
            self._lower = Solver(backend, new_system(backend, count, channels, shapes[1]))
            return
        room = sum(height for height, _ in shapes[1:]), (shape[1] + 1) // 2
        listed = sum((height * width + 1) // 2 for height, width in shapes)
        pixels, starts = (
            backend.empty(size, np.int32) for size in ((count, 2, listed), (count, len(shapes) + 1, 2))
        )
        self._scratch = new_system(backend, count, channels, room), _Lists(pixels, starts)

    def run(self, cycles: int, *, warm: bool) -> None:
        """Improve the values in place. `warm` says that they are already close, and not just zero."""
        backend, system, lower = self._backend, self.system, self._lower
        if lower is None:
            backend[solve_in_blocks](system, *self._scratch, cycles, warm)
            return
        for cycle in range(cycles):
            for half in range(2 * _SWEEPS_BEFORE * (warm or cycle > 0)):
                backend[relax](system, half)
            backend[restrict](system, lower.system)
            lower.run(1, warm=warm or cycle > 0)
            backend[correct](system, lower.system)
            for half in range(2 * _SWEEPS_AFTER):
                backend[relax](system, half)


def solve(backend: Backend, system: System, *, cycles: int = 2) -> None:
    """Solve a system whose values are zero, in place. Each V-cycle cuts the error to about a fifth."""
    Solver(backend, system).run(cycles, warm=False)
