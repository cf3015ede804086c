"""Rebuilding a whole frame from the frames on both sides of it, by motion-compensated interpolation.

The flow between the two frames is known at their own pixels, not at those of the missing frame. It is moved
there from each side, which gives two candidates for each pixel's path. Near an occlusion they differ, and the
path on which both frames look alike wins. A pixel that only one frame shows is taken from that one.
"""

from typing import NamedTuple

import numpy as np

from vinbatch.imaging.regions import image_rect
from vinbatch.imaging.resize import downscale_factor
from vinbatch.kernels.table import Backend, DeviceArray
from vinbatch.media.picture import Picture

_INVERSION_STEPS = 3
_MATCH_SIGMA = 2.5  # pixels over which the two ends of a path are compared
_MATCH_FLOOR = 3.0  # grey levels of mismatch that count as none
_CONSISTENCY = 3.0  # pixels between a flow and its reverse at which a source gets half the weight
_DETAIL_SIGMA = 0.9  # pixels; finer detail and grain are restored to the sources' strength
_MAX_DETAIL_GAIN = 1.25


class _Path(NamedTuple):
    """For each pixel of the missing frame, at the flow's size: where it is in both frames, and how likely."""

    flows: tuple[DeviceArray, DeviceArray]  # (h, w, 2) to the earlier and to the later frame
    weights: tuple[DeviceArray, DeviceArray]  # (h, w, 1) of each of the two samples


def interpolate_frame(
    backend: Backend, before: Picture, after: Picture, time: float, mask: DeviceArray | None = None
) -> DeviceArray:
    """Return the (H, W, C) float32 canvas of the frame at `time`, from 0 at `before` to 1 at `after`.

    Both pictures are uploaded ones, and the result is on the backend. With an (H, W) bool `mask`, the result
    has one more channel: the share of each pixel that comes from under the mask.
    """
    image, xp = backend.image, backend.xp
    canvases = [image.canvas(picture) for picture in (before, after)]
    if mask is not None:
        canvases = [xp.concatenate([each, mask.astype(np.float32)[..., None]], axis=2) for each in canvases]
    height, width, _ = canvases[0].shape
    factor = downscale_factor(image_rect(canvases[0]))
    small = max(1, height // factor), max(1, width // factor)
    lumas = [image.resize(image.grey8(picture), small, "area") for picture in (before, after)]
    total = weights = power = 0
    for path in _candidate_paths(backend, lumas, time):
        for canvas, flow, weight in zip(canvases, path.flows, path.weights, strict=True):
            if factor > 1:
                flow = xp.stack(
                    [flow[..., 0] * (width / small[1]), flow[..., 1] * (height / small[0])], axis=2
                )
                flow, weight = (image.resize(each, (height, width)) for each in (flow, weight))
            sample = image.warp(canvas, flow, cubic=True)
            detail = sample - image.gaussian_blur(sample, _DETAIL_SIGMA)
            total, weights, power = (
                total + weight * sample,
                weights + weight,
                power + weight * detail * detail,
            )
    # Averaging weakens grain and fine texture, so the frame would look softer than its neighbours.
    mean = total / weights
    detail = mean - image.gaussian_blur(mean, _DETAIL_SIGMA)
    wanted, left = (image.box_blur(each, (9, 9)) for each in (power / weights, detail * detail))
    gain = xp.sqrt((xp.abs(wanted) + 1e-7) / (xp.abs(left) + 1e-7))
    return mean + (xp.clip(gain, 1, _MAX_DETAIL_GAIN) - 1) * detail


def _candidate_paths(backend: Backend, lumas: list[DeviceArray], time: float) -> list[_Path]:
    """Return two guesses of where each pixel of the frame at `time` lies in two uint8 lumas, with their
    weights.

    One comes from the forward optical flow, and one from the backward flow.
    """
    image, xp = backend.image, backend.xp
    forward, backward = image.dense_flow([(lumas[0], lumas[1]), (lumas[1], lumas[0])])
    levels = [luma.astype(np.float32)[..., None] for luma in lumas]
    # A pixel that the other frame hides has a flow that its reverse does not undo.
    errors = [one + image.warp(other, one) for one, other in ((forward, backward), (backward, forward))]
    seen_twice = [1 / (1 + (error * error).sum(axis=2, keepdims=True) / _CONSISTENCY**2) for error in errors]
    paths = []
    for known, moment in ((forward, time), (-backward, time - 1)):
        motion = known
        for _ in range(_INVERSION_STEPS):
            motion = image.warp(known, -moment * motion)
        flows = -time * motion, (1 - time) * motion
        ends = [image.warp(level, flow) for level, flow in zip(levels, flows, strict=True)]
        likelihood = (
            _MATCH_FLOOR / (_MATCH_FLOOR + image.gaussian_blur(xp.abs(ends[0] - ends[1]), _MATCH_SIGMA))
        ) ** 2
        # An end that the other frame hides is the only view of that point, so it counts more.
        visible = [image.warp(each, flow) for each, flow in zip(seen_twice, flows, strict=True)]
        first, second = (
            likelihood * share * (1.5 - own) * (_is_inside(backend, flow) + 1e-3)
            for share, own, flow in zip((1 - time, time), visible, flows, strict=True)
        )
        paths.append(_Path(flows, (first, second)))
    return paths


def _is_inside(backend: Backend, flow: DeviceArray) -> DeviceArray:
    """Return (h, w, 1) float32: 1 where the flow ends inside the picture, and 0 elsewhere."""
    xp, (height, width, _) = backend.xp, flow.shape
    x = flow[..., 0] + xp.arange(width, dtype=np.float32)
    y = flow[..., 1] + xp.arange(height, dtype=np.float32)[:, None]
    return ((x > -1) & (x < width) & (y > -1) & (y < height)).astype(np.float32)[..., None]
