"""A multigrid solver for batches of weighted, screened Poisson equations, in the backend's memory.

`weights` is (B, 3, H, W) float32: each pixel's data weight, and the weights of the edges to its right and
lower neighbours. Pixels whose data weight is zero take no part, and no edge may lead to them or over the
border. `values` and the right-hand side `rhs` are (B, C, H, W) float32. The solution minimises the sum of
`data_weight * value**2 - 2 * rhs * value` over the pixels and `weight * difference**2` over the edges.

A coarse grid has one pixel for each 2 x 2, its size rounded up.
"""

from typing import NamedTuple

import numpy as np

from vinbatch.kernels.portable.language import Float3, Float4, blocks, grid, portable, threads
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


def _relax_pixel(level: _Grid, y: int, pair: int, colour: int) -> None:
    """Relax the pixel of this colour in a pair of pixels."""
    x = 2 * pair + ((y + colour) & 1)
    if x < level.width and level.weights[0, level.top + y, x] != 0:
        _update_pixel(level, y, x, level.values, 0, 0, True)


def _restrict_pixel(fine: _Grid, coarse: _Grid, y: int, x: int) -> None:
    """Set up one pixel of the coarse equation for the fine grid's error."""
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


@portable
def solve_in_blocks(system: System, coarse: System, levels: int, cycles: int, warm: bool) -> None:
    """Run V-cycles with one block for each equation.

    `coarse` has room for all coarse grids, one under another.
    """
    for index in blocks(len(system.weights)):
        for step in range(cycles * (2 * levels - 1)):
            phase = step % (2 * levels - 1)  # down to the coarsest grid, and up again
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
            # From a cold start, smoothing first would hide the overall level from the coarse grids.
            sweeps = _SWEEPS_BEFORE * (warm or step > phase)
            if phase >= levels - 1:
                sweeps = _SWEEPS_AFTER if phase >= levels else _SWEEPS_COARSEST
            if phase >= levels:
                for y, x in threads(height, width):
                    _correct_pixel(fine, lower, y, x)
            for half in range(2 * sweeps):
                for y, pair in threads(height, (width + 1) // 2):
                    _relax_pixel(fine, y, pair, half)
            if phase < levels - 1:
                for y, x in threads((height + 1) // 2, (width + 1) // 2):
                    _restrict_pixel(fine, lower, y, x)


def _grid_of(system: System, index: int) -> _Grid:
    """Return one equation of a batch as a grid that fills its arrays."""
    return _Grid(system.weights[index], system.rhs[index], system.values[index], 0, *system.rhs.shape[2:])


@portable
def relax(system: System, colour: int) -> None:
    """Run half a sweep of red-black Gauss-Seidel."""
    for index, y, pair in grid(len(system.rhs), system.rhs.shape[2], (system.rhs.shape[3] + 1) // 2):
        _relax_pixel(_grid_of(system, index), y, pair, colour)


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


def solve(backend: Backend, system: System, *, cycles: int = 2, warm: bool = False) -> None:
    """Improve `system.values` in place. Each V-cycle cuts the error to about a fifth.

    `warm` says that the values are already close, and not just zero. The result does not depend on which
    grids the backend solves in one block.
    """
    count, channels, *shape = system.rhs.shape
    shapes = [tuple(shape)]
    while max(shapes[-1]) > _COARSEST_SIDE:
        shapes.append(tuple((side + 1) // 2 for side in shapes[-1]))
    if shape[0] * shape[1] <= backend.block_pixels:
        room = sum(height for height, _ in shapes[1:]), (shape[1] + 1) // 2
        backend[solve_in_blocks](
            system, new_system(backend, count, channels, room), len(shapes), cycles, warm
        )
        return
    coarse = new_system(backend, count, channels, shapes[1])
    for cycle in range(cycles):
        for half in range(2 * _SWEEPS_BEFORE * (warm or cycle > 0)):
            backend[relax](system, half)
        backend[restrict](system, coarse)
        solve(backend, coarse, cycles=1, warm=warm or cycle > 0)
        backend[correct](system, coarse)
        for half in range(2 * _SWEEPS_AFTER):
            backend[relax](system, half)
