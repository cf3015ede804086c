"""Reading the sources of a frame's holes: one image on the atlas for each kind of source that is used."""

from math import floor
from typing import NamedTuple

import numpy as np

from vinbatch.kernels.image.pictures import Planes, read_pixel
from vinbatch.kernels.portable.language import Bool2, Byte2, Float2, Float4, Float5, clamp, grid, portable
from vinbatch.kernels.table import Backend
from vinbatch.methods.flow.atlas import OUTSIDE, Atlas, Tiles, in_atlas, in_picture
from vinbatch.methods.flow.tracing import Sources

TAPS = 6  # width of the Lanczos filter, in pixels
_PHASES = 64  # its subpixel positions
_LARGEST_SAMPLE = 1e9  # a float picture's sum beyond this, or NaN, comes from a sample that is not a number


def _lanczos() -> np.ndarray:
    """Return the (_PHASES + 1, TAPS) float32 weights of the Lanczos filter at each subpixel position."""
    offsets = np.arange(TAPS) - 2 - np.arange(_PHASES + 1)[:, None] / _PHASES
    weights = np.round(np.sinc(offsets) * np.sinc(offsets / 3), 9)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


LANCZOS = _lanczos()


class Candidates(NamedTuple):
    """Images that cover the ring too, where they can be checked against the truth."""

    values: Float4  # (K, C, H, W), set where the source has a step count
    # (K, 2, C, H, W) the x and y differences where the next pixel is read from another frame. They are read
    # from this pixel's frame, so that flicker leaves no seam.
    seams: Float5
    kinds: int  # three bits for each image: its kind of source


def kind_of(candidates: Candidates, index: int) -> int:
    """Return the kind of source of one of the images."""
    return candidates.kinds >> 3 * index & 7


def new_candidates(backend: Backend, atlas: Atlas, channels: int, kinds: list[int]) -> Candidates:
    """Allocate an image for each of these kinds of source."""
    shape = channels, *atlas.state.shape
    values, seams = (backend.empty((len(kinds), *axes, *shape), np.float32) for axes in ((), (2,)))
    return Candidates(values, seams, sum(kind << 3 * index for index, kind in enumerate(kinds)))


def _split(position: float, size: int) -> tuple[int, int, int]:
    """Split a coordinate into the pixel before it, the filter's phase, and the nearest pixel."""
    fixed = int(clamp(position, 0.0, size - 1.0) * _PHASES + 0.5)
    return fixed >> 6, fixed & 63, (fixed + 32) >> 6


def interpolate(
    planes: Planes, hole: Bool2, taps: Float2, x: float, y: float
) -> tuple[float, float, float, bool]:
    """Return a picture's components at a position, and whether it is outside the hole.

    Taps in the hole read the nearest pixel instead. Subsampled chroma is interpolated bilinearly.
    """
    height, width = hole.shape
    left, phase_x, near_x = _split(x, width)
    top, phase_y, near_y = _split(y, height)
    if hole[near_y, near_x]:
        return 0.0, 0.0, 0.0, False
    one = two = three = 0.0
    in_full = planes.channels == 3 and planes.shift_x == 0 and planes.shift_y == 0
    for down in range(TAPS):
        line, first, second, third = clamp(top + down - 2, 0, height - 1), 0.0, 0.0, 0.0
        for across in range(TAPS):
            row, column = line, clamp(left + across - 2, 0, width - 1)
            if hole[row, column]:
                row, column = near_y, near_x
            row, column, weight = row - planes.top, column - planes.left, taps[phase_x, across]
            first += weight * planes.first[row, column]
            if in_full:
                second, third = (
                    second + weight * planes.second[row, column],
                    third + weight * planes.third[row, column],
                )
        weight = taps[phase_y, down] * planes.gain
        one, two, three = one + weight * first, two + weight * second, three + weight * third
    for corner in range(4 if planes.channels == 3 and not in_full else 0):
        row, column = min(top + (corner >> 1), height - 1), min(left + (corner & 1), width - 1)
        if hole[row, column]:
            row, column = near_y, near_x
        _, second, third = read_pixel(planes, column, row)
        share = (phase_y if corner >> 1 else _PHASES - phase_y) * (
            phase_x if corner & 1 else _PHASES - phase_x
        )
        two, three = two + second * share / (_PHASES * _PHASES), three + third * share / (_PHASES * _PHASES)
    if not abs(one) + abs(two) + abs(three) < _LARGEST_SAMPLE:
        one, two, three = read_pixel(planes, near_x, near_y)
    return one, two, three, True


def _is_seam(steps: Byte2, x: int, y: int, step: int) -> bool:
    """Return whether a working pixel is read from a frame other than the one `step` frames away."""
    return x < steps.shape[1] and y < steps.shape[0] and steps[y, x] != 0 and steps[y, x] != step


class Reading(NamedTuple):
    """Which sources one launch reads from one picture."""

    step: int
    first: int  # the images that are written, or -1
    second: int
    is_anchor: bool  # the picture is then an atlas, laid out as `tiles`
    tiles: Tiles


@portable
def sample_picture(
    planes: Planes,
    hole: Bool2,
    taps: Float2,
    reading: Reading,
    atlas: Atlas,
    sources: Sources,
    candidates: Candidates,
) -> None:
    """Sample one picture for the pixels whose sources end there.

    One that falls in its hole loses its weight.
    """
    for turn, row, column in grid(1 + int(reading.second >= 0), *atlas.owners.shape):
        index = reading.second if turn else reading.first
        kind, scale = kind_of(candidates, index), atlas.tiles.scale
        if sources.steps[kind, row, column] != reading.step:
            continue
        left, top = in_picture(atlas.tiles, column, row)
        from_x, from_y = (
            left + sources.shifts[kind, row, column, 0],
            top + sources.shifts[kind, row, column, 1],
        )
        if reading.is_anchor:
            left, top = in_atlas(reading.tiles, floor(from_x + 0.5), floor(from_y + 0.5))
            from_x, from_y = from_x + (left - floor(from_x + 0.5)), from_y + (top - floor(from_y + 0.5))
        seam_x = _is_seam(sources.steps[kind], column + 1, row, reading.step)
        seam_y = _is_seam(sources.steps[kind], column, row + 1, reading.step)
        values, usable = candidates.values[index], left >= 0
        for down in range(scale):
            for across in range(scale):
                x, y = column * scale + across, row * scale + down
                for axis in range(
                    -1, 2 if usable and atlas.state[y, x] != OUTSIDE else -1
                ):  # -1 is the value
                    if (axis == 0 and not (seam_x and across == scale - 1)) or (
                        axis == 1 and not (seam_y and down == scale - 1)
                    ):
                        continue
                    one, two, three, known = interpolate(
                        planes,
                        hole,
                        taps,
                        from_x * scale + (across + (axis == 0)),
                        from_y * scale + (down + (axis == 1)),
                    )
                    usable = usable and (known or axis >= 0)
                    for channel in range(len(values)):
                        value = one if channel == 0 else two if channel == 1 else three
                        if axis < 0:
                            values[channel, y, x] = value
                        else:
                            candidates.seams[index, axis, channel, y, x] = (
                                value - values[channel, y, x] if known else 0.0
                            )
        if not usable:
            sources.weights[kind, row, column] = 0
