"""The sums over sampled patches that `visibility` needs, compiled by Numba.

They run on the host for every repaired frame, where NumPy's many small calls would keep a GPU waiting.
`regions` is (patches, side, side) uint8, and gives each sample point one of the labels below.
"""

import numpy as np
from numba import njit

from vinbatch.kernels.cache import prepare_numba_cache

# Outside the picture, in the hole, just outside the hole, and further outside it.
NOWHERE, INSIDE, NEAR, FAR = range(4)

prepare_numba_cache()
_compiled = njit(cache=True, nogil=True, error_model="numpy")


@_compiled
def sum_regions(colours: np.ndarray, regions: np.ndarray, moments: np.ndarray, steps: np.ndarray) -> None:
    """Add up (patches, side, side, 3) uint8 luma and chroma by region, into two int64 arrays of zeros.

    `moments` is (patches, label, 5): the number of points, the sum of each channel, and that of luma squared.
    `steps` is (patches, label, label, 2): the number of pairs of neighbours, and their total luma difference.
    """
    for patch in range(len(regions)):
        for y in range(regions.shape[1]):
            for x in range(regions.shape[2]):
                label, luma = regions[patch, y, x], np.int64(colours[patch, y, x, 0])
                moments[patch, label, 0] += 1
                moments[patch, label, 1] += luma
                moments[patch, label, 2] += colours[patch, y, x, 1]
                moments[patch, label, 3] += colours[patch, y, x, 2]
                moments[patch, label, 4] += luma * luma
                if y:
                    other = regions[patch, y - 1, x]
                    steps[patch, label, other, 0] += 1
                    steps[patch, label, other, 1] += abs(luma - colours[patch, y - 1, x, 0])
                if x:
                    other = regions[patch, y, x - 1]
                    steps[patch, label, other, 0] += 1
                    steps[patch, label, other, 1] += abs(luma - colours[patch, y, x - 1, 0])


@_compiled
def measure_flicker(
    luma: np.ndarray, earlier: np.ndarray, regions: np.ndarray, halves: np.ndarray, flicker: np.ndarray
) -> None:
    """Write each patch's RMS change in the hole since the previous frame to `flicker`, after aligning them.

    `luma` and `earlier` are uint8 patches with an even margin, which is the reach of the search. The search
    is made at half size and refined at full size. `halves` is float32 (3, half side squared) scratch space.
    """
    side, margin = regions.shape[1], (luma.shape[1] - regions.shape[1]) // 2
    for patch in range(len(regions)):
        now, before = luma[patch], earlier[patch]
        top, left = _search_half_size(now, before, margin, halves)
        least, best_y, best_x = 1 << 62, top, left
        for y in range(max(top - 1, 0), min(top + 1, 2 * margin) + 1):
            for x in range(max(left - 1, 0), min(left + 1, 2 * margin) + 1):
                total = 0
                for row in range(side):
                    one, other = now[margin + row, margin:], before[y + row, x:]
                    for column in range(side):
                        total += int(np.int32(one[column]) - np.int32(other[column])) ** 2
                if total < least:
                    least, best_y, best_x = total, y, x
        squares = count = 0
        for y in range(side):
            for x in range(side):
                if regions[patch, y, x] == INSIDE:
                    squares += (np.int32(now[margin + y, margin + x]) - before[best_y + y, best_x + x]) ** 2
                    count += 1
        flicker[patch] = np.sqrt(squares / max(count, 1))


@_compiled
def _search_half_size(
    now: np.ndarray, before: np.ndarray, margin: int, halves: np.ndarray
) -> tuple[int, int]:
    """Return the even row and column of `before` at which the centre of `now` matches best."""
    width, reach = len(now) // 2, margin // 2
    for index, patch in enumerate((now, before)):
        for y in range(width):
            upper, lower, half = patch[2 * y], patch[2 * y + 1], halves[index, y * width :]
            for x in range(width):
                half[x] = np.int32(upper[2 * x]) + upper[2 * x + 1] + lower[2 * x] + lower[2 * x + 1]
    # With rows laid end to end, all offsets make one long loop, which is compiled to vector instructions.
    costs = halves[2, : margin * width + margin + 1]
    costs[:] = 0
    for y in range(width - margin):
        for x in range(width - margin):
            value, shifted = halves[0, (y + reach) * width + x + reach], halves[1, y * width + x :]
            for offset in range(len(costs)):
                costs[offset] += (shifted[offset] - value) * (shifted[offset] - value)
    best = reach * width + reach
    for y in range(margin + 1):
        for x in range(margin + 1):
            if costs[y * width + x] < costs[best]:
                best = y * width + x
    return 2 * (best // width), 2 * (best % width)
