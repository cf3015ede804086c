"""The second pass of `quality=high`: mixing a frame's first repair with the votes of other frames.

Paths gather the flow's errors step by step, and take one motion for each pixel. Here the repaired frame is
matched directly to each of several others, in overlapping windows of up to three sizes; see `voting`.
"""

from math import exp, log, sqrt

import numpy as np

from vinbatch.imaging.seamless import blend_seamlessly
from vinbatch.kernels.image.pictures import Planes, canvas_planes
from vinbatch.kernels.portable.language import Float2, Float3, Float4, Short2, clamp, grid, portable
from vinbatch.kernels.table import Backend, DeviceArray
from vinbatch.methods.base import Clip, Context
from vinbatch.methods.flow.atlas import HOLE, RING, Atlas, in_picture, is_traced
from vinbatch.methods.flow.fields import FlowCache
from vinbatch.methods.flow.sampling import LANCZOS
from vinbatch.methods.flow.voting import ERROR, FIELDS, SUMS, WEIGHT, Frame, Windows, add_votes, fit_windows
from vinbatch.methods.flow.weights import Blend
from vinbatch.motion.blocks import BORDER, brightness, match_pyramids, pyramid_from
from vinbatch.motion.completion import BAND, FIRST_ZONE

# Frames that are matched, nearest first. Wide holes take longer to pass, and also get the largest windows.
_NEAR = -1, 1, -2, 2, -3, 3, -4, 4
_FAR = -6, 6, -8, 8, 12, 16, 20, 24
_SIZES = Windows(1, 7, 1, 0), Windows(2, 16, 2, BAND), Windows(4, 40, 4, FIRST_ZONE)

# The log of each size's weight against the first repair: a constant, and factors of the logs of the votes'
# error, of their number and of the first repair's error. They were fitted by least squares, on five DAVIS
# clips and two even pans.
_TRUST = np.array([[-0.8, -0.7, 0.7, 1.4], [-0.2, -1.2, 0.5, 1.4], [-1.5, -0.7, 0.7, 0.9]], np.float32)
_TYPICAL_ERROR = 20.0  # squared grey levels

# Votes blur, and more so the further their frames are.
_FAR_AGE = 6.0  # frames
_RESTORED = 0.2, 1.0  # share of the first repair's finest detail that is put back, near and far
_GRAIN_LOST = 0.5  # share of the moving grain's variance that is then still missing


@portable
def mark_repair(atlas: Atlas, repair: Planes, is_rgb: bool, linear: bool, marked: Short2) -> None:
    """Write the brightness of the first repair into the hole of a marked image."""
    for row, column in grid(*atlas.owners.shape):
        if is_traced(atlas, column, row):
            scale, total, count = atlas.tiles.scale, 0.0, 0
            for y in range(row * scale, (row + 1) * scale):
                for x in range(column * scale, (column + 1) * scale):
                    if atlas.state[y, x] >= RING:
                        total, count = total + brightness(repair, x, y, is_rgb), count + 1
            left, top = in_picture(atlas.tiles, column, row)
            marked[top + BORDER, left + BORDER] = int(
                255 * (sqrt(total / count) if linear else total / count) + 0.5
            )


@portable
def mix_votes(
    atlas: Atlas,
    image: Float3,
    blend: Blend,
    sums: Float4,
    trust: Float2,
    first: Float3,
    mixed: Float3,
    shares: Float2,
) -> None:
    """Write the (C, H, W) first repair as (H, W, C), its mix with the votes, and the votes' share in that."""
    for y, x in grid(*atlas.state.shape):
        total, misfit = 1.0, blend.error[y // atlas.tiles.scale, x // atlas.tiles.scale]
        doubt = log(((255 * 255 * misfit if misfit < 1 else 0.0) + 2) / _TYPICAL_ERROR)
        for channel in range(len(image)):
            first[y, x, channel] = mixed[y, x, channel] = image[channel, y, x]
        for size in range(len(sums)):
            votes = sums[size, WEIGHT, y, x]
            if votes > 0:
                error = sums[size, ERROR, y, x] / votes
                count = votes * error * error  # about how many whole windows have voted
                power = trust[size, 0] + trust[size, 1] * log(error / _TYPICAL_ERROR)
                weight = exp(power + trust[size, 2] * log(count) + trust[size, 3] * doubt)
                total += weight
                for channel in range(len(image)):
                    mixed[y, x, channel] += weight * (sums[size, channel, y, x] / votes)
        for channel in range(len(image)):
            mixed[y, x, channel] /= total
        shares[y, x] = 1 - 1 / total


def _fine_detail(atlas: Atlas, canvas: Float3, channel: int, x: int, y: int) -> float:
    """Return a quarter of the sum of a pixel's differences from its neighbours in hole and ring."""
    total = 0.0
    for side in range(4):
        axis, sign = side & 1, 1 - (side & 2)
        at, line = x + sign * (1 - axis), y + sign * axis
        if 0 <= at < canvas.shape[1] and 0 <= line < len(canvas) and atlas.state[line, at] >= RING:
            total += canvas[y, x, channel] - canvas[line, at, channel]
    return total / 4


@portable
def restore_detail(
    atlas: Atlas, first: Float3, joined: Float3, shares: Float2, blend: Blend, image: Float3
) -> None:
    """Write `joined` into the hole of `image`, with some of the detail that averaging took away.

    `blend` is told how much grain has been lost.
    """
    for y, x in grid(*atlas.state.shape):
        scale = atlas.tiles.scale
        column, row = x // scale, y // scale
        if x % scale == 0 and y % scale == 0:
            blend.moving[row, column] *= 1 - _GRAIN_LOST * shares[y, x]
            blend.frozen[row, column] *= 1 - shares[y, x]
        far = clamp((blend.age[row, column] - 1) / (_FAR_AGE - 1), 0.0, 1.0)
        restored = _RESTORED[0] + far * (_RESTORED[1] - _RESTORED[0])
        for channel in range(len(image) if atlas.state[y, x] == HOLE else 0):
            lost = _fine_detail(atlas, first, channel, x, y) - _fine_detail(atlas, joined, channel, x, y)
            image[channel, y, x] = joined[y, x, channel] + restored * lost


def gather_votes(clip: Clip, flows: FlowCache, frame: int, reach: Context, image: DeviceArray) -> DeviceArray:
    """Return the (sizes, SUMS, H, W) votes of the frames within `reach` for a (C, H, W) first repair."""
    backend, holes, layout = clip.backend, flows.holes[frame], clip.layout
    assert holes
    atlas, own, taps = (
        holes.atlas,
        Frame(flows.planes(frame, clip.rect), holes.mask),
        backend.constant(LANCZOS),
    )
    marked = flows.pyramids[frame][0].copy()
    backend[mark_repair](atlas, canvas_planes(image), layout.family == "rgb", layout.linear, marked)
    pyramid = pyramid_from(backend, marked)
    sizes, offsets = (_SIZES, _NEAR + _FAR) if holes.has_zones else (_SIZES[:2], _NEAR)
    sums = backend.zeros((len(sizes), SUMS, *atlas.state.shape), np.float32)
    for offset in offsets:
        if not -reach.before <= offset <= reach.after or (number := frame + offset) not in clip.frames:
            continue
        other, levels = Frame(flows.planes(number, clip.rect), flows.mask(number)), [flows.pyramids[number]]
        matches = match_pyramids(backend, pyramid, levels, holes.cells, holes.window)
        for index, size in enumerate(sizes):
            if size.cells == FIRST_ZONE:  # without the first repair, which may have left a subject out
                matches = match_pyramids(backend, flows.pyramids[frame], levels, holes.cells, holes.window)
            rows, columns = (-(-side // size.spacing) for side in matches.values.shape[1:3])
            fits = backend.empty((rows, columns, FIELDS), np.float32)
            backend[fit_windows](own, other, atlas, image, holes.cells, matches, size, fits)
            backend[add_votes](other, taps, atlas, matches, size, fits, sums[index])
    return sums


def apply_votes(backend: Backend, atlas: Atlas, image: DeviceArray, sums: DeviceArray, blend: Blend) -> None:
    """Mix the votes into a (C, H, W) first repair, in place, and join the result to the ring."""
    first, mixed = (backend.empty((*image.shape[1:], len(image)), np.float32) for _ in range(2))
    shares = backend.empty(atlas.state.shape, np.float32)
    backend[mix_votes](atlas, image, blend, sums, backend.constant(_TRUST), first, mixed, shares)
    joined = blend_seamlessly(backend, mixed, first, atlas.state == HOLE, atlas.state == RING)
    backend[restore_detail](atlas, first, joined, shares, blend, image)
