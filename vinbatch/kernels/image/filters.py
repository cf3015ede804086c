"""Kernels that resize, filter and interpolate (H, W, C) float32 images, as OpenCV does."""

from math import floor

from vinbatch.kernels.portable.language import Float1, Float2, Float3, clamp, grid, portable

AREA, LINEAR, NEAREST = range(3)

_CUBIC_SHARPNESS = -0.75  # OpenCV's parameter of Keys's cubic filter


def bilinear(image: Float3, x: float, y: float, channel: int) -> float:
    """Interpolate one channel of an (H, W, C) image at a position, repeating its border."""
    height, width, _ = image.shape
    x, y = clamp(x, 0.0, width - 1.0), clamp(y, 0.0, height - 1.0)
    left, top = int(x), int(y)
    right, bottom = min(left + 1, width - 1), min(top + 1, height - 1)
    upper, lower = image[top, left, channel], image[bottom, left, channel]
    upper += (x - left) * (image[top, right, channel] - upper)
    lower += (x - left) * (image[bottom, right, channel] - lower)
    return upper + (y - top) * (lower - upper)


def sample_plane(plane: Float2, x: float, y: float) -> float:
    """Interpolate an (H, W) plane bilinearly at a position, repeating its border."""
    x, y = clamp(x, 0.0, plane.shape[1] - 1.0), clamp(y, 0.0, plane.shape[0] - 1.0)
    left, top = int(x), int(y)
    right, bottom = min(left + 1, plane.shape[1] - 1), min(top + 1, plane.shape[0] - 1)
    upper = plane[top, left] + (x - left) * (plane[top, right] - plane[top, left])
    lower = plane[bottom, left] + (x - left) * (plane[bottom, right] - plane[bottom, left])
    return upper + (y - top) * (lower - upper)


def _cubic_weight(distance: float) -> float:
    """Return the cubic filter's weight for a sample up to two pixels away."""
    if distance <= 1:
        return ((_CUBIC_SHARPNESS + 2) * distance - (_CUBIC_SHARPNESS + 3)) * distance * distance + 1
    return (((distance - 5) * distance + 8) * distance - 4) * _CUBIC_SHARPNESS


def _bicubic(image: Float3, x: float, y: float, channel: int) -> float:
    """Interpolate one channel of an (H, W, C) image from 4 x 4 pixels, repeating its border."""
    height, width, _ = image.shape
    x, y = clamp(x, -2.0, width + 1.0), clamp(y, -2.0, height + 1.0)
    total = 0.0
    for row in range(floor(y) - 1, floor(y) + 3):
        for column in range(floor(x) - 1, floor(x) + 3):
            sample = image[clamp(row, 0, height - 1), clamp(column, 0, width - 1), channel]
            total += _cubic_weight(abs(y - row)) * _cubic_weight(abs(x - column)) * sample
    return total


def _area_mean(image: Float3, left: float, top: float, across: float, down: float, channel: int) -> float:
    """Return the mean over a box whose edges may cut through pixels."""
    total = area = 0.0
    for row in range(int(top), min(int(top + down) + 1, image.shape[0])):
        height = min(row + 1.0, top + down) - max(row, top)
        for column in range(int(left), min(int(left + across) + 1, image.shape[1])):
            weight = height * (min(column + 1.0, left + across) - max(column, left))
            total += weight * image[row, column, channel]
            area += weight
    return total / area


@portable
def resize(image: Float3, resampling: int, result: Float3) -> None:
    """Resize `image` to the size of `result`, by AREA, LINEAR or NEAREST resampling."""
    for y, x, channel in grid(*result.shape):
        height, width, _ = image.shape
        down, across = height / result.shape[0], width / result.shape[1]
        if resampling == AREA:
            result[y, x, channel] = _area_mean(image, x * across, y * down, across, down, channel)
        elif resampling == LINEAR:
            result[y, x, channel] = bilinear(image, (x + 0.5) * across - 0.5, (y + 0.5) * down - 0.5, channel)
        else:
            result[y, x, channel] = image[
                y * height // result.shape[0], x * width // result.shape[1], channel
            ]


@portable
def remap(image: Float3, positions: Float3, relative: bool, cubic: bool, result: Float3) -> None:
    """Interpolate `image` at (h, w, 2) positions x, y, which count from each pixel itself if `relative`."""
    for y, x, channel in grid(*result.shape):
        across, down = positions[y, x, 0] + relative * x, positions[y, x, 1] + relative * y
        if cubic:
            result[y, x, channel] = _bicubic(image, across, down, channel)
        else:
            result[y, x, channel] = bilinear(image, across, down, channel)


def _along(image: Float3, y: int, x: int, channel: int, axis: int, offset: int) -> float:
    """Return the sample `offset` pixels down (axis 0) or to the right (axis 1), repeating the border."""
    if axis == 0:
        return image[clamp(y + offset, 0, image.shape[0] - 1), x, channel]
    return image[y, clamp(x + offset, 0, image.shape[1] - 1), channel]


@portable
def convolve_axis(image: Float3, taps: Float1, axis: int, result: Float3) -> None:
    """Filter along one axis with an odd number of weights."""
    for y, x, channel in grid(*result.shape):
        total = 0.0
        for tap in range(len(taps)):
            total += taps[tap] * _along(image, y, x, channel, axis, tap - len(taps) // 2)
        result[y, x, channel] = total


@portable
def extreme_along_axis(image: Float3, radius: int, axis: int, greatest: bool, result: Float3) -> None:
    """Find the greatest or the least sample within `radius` pixels along one axis."""
    for y, x, channel in grid(*result.shape):
        best = image[y, x, channel]
        for offset in range(-radius, radius + 1):
            sample = _along(image, y, x, channel, axis, offset)
            best = max(best, sample) if greatest else min(best, sample)
        result[y, x, channel] = best


@portable
def median(image: Float3, down: int, across: int, result: Float3) -> None:
    """Find the median within `down` rows and `across` columns of each pixel, by selection without sorting."""
    for y, x, channel in grid(*result.shape):
        height, width, _ = image.shape
        half = (2 * down + 1) * (2 * across + 1) // 2
        pivot = image[y, x, channel]
        for _ in range(half + 1):  # each round moves the pivot to the next value towards the median
            lower = higher = 0
            below = above = pivot
            for row in range(y - down, y + down + 1):
                for column in range(x - across, x + across + 1):
                    sample = image[clamp(row, 0, height - 1), clamp(column, 0, width - 1), channel]
                    if sample < pivot:
                        below = max(below, sample) if lower else sample
                        lower += 1
                    elif sample > pivot:
                        above = min(above, sample) if higher else sample
                        higher += 1
            if lower <= half and higher <= half:
                break
            pivot = below if lower > half else above
        result[y, x, channel] = pivot
