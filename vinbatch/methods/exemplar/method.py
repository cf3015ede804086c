"""The order of work for each crop of each frame."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from vinbatch.imaging.seamless import blend_seamlessly, fill_smoothly
from vinbatch.imaging.transfers import UploadedPictures
from vinbatch.kernels.portable.language import Bool2, Float1, Float3, clamp, grid, portable
from vinbatch.kernels.table import Backend, DeviceArray
from vinbatch.media.picture import Picture
from vinbatch.methods.base import Clip, Context, Fill, Method, Repair
from vinbatch.methods.exemplar.search import Crop, GreedySearch, Patches, replay
from vinbatch.methods.patches import PatchSize
from vinbatch.methods.spatial import fill_on_backend
from vinbatch.motion.completion import flow_across_holes

# Sigma in pixels. Copied vectors jump from patch to patch, which would tear the warped picture.
_FLOW_BLUR = 4

# Frames repaired and discarded before a segment that starts inside a shot, to give it a history.
_LEAD_IN = 3
_SHADING_BLUR = 3  # sigma in pixels of the blur that separates shading from detail
# The guide fades by this gain times its error on the rim above this level, up to this share.
_FADE_GAIN, _IGNORED_ERROR, _MAX_FADE = 5, 0.005, 0.5


@portable
def invert_flow(flow: Float3, blurred: Float3, hole: Bool2, backward: Float3) -> None:
    """Write the flow that undoes an (H, W, 2) flow, by fixed-point steps. In the hole, `blurred` is read."""
    for y, x in grid(*hole.shape):
        across = down = 0.0
        for _ in range(3):
            column, row = (
                clamp(int(x + across + 0.5), 0, hole.shape[1] - 1),
                clamp(int(y + down + 0.5), 0, len(hole) - 1),
            )
            vector = blurred[row, column] if hole[row, column] else flow[row, column]
            across, down = -vector[0], -vector[1]
        backward[y, x, 0], backward[y, x, 1] = across, down


class _RepairedCrop(NamedTuple):
    """One repaired crop's canvas, and its patches unless there was no source."""

    crop: Crop
    canvas: DeviceArray
    patches: Patches | None


@dataclass(frozen=True)
class _PreviousRepair:
    """The previous frame with its repair, which guides the next one (Hofer 2012, section 4.5)."""

    clip: Clip
    frame: int
    picture: Picture  # uploaded
    mask: DeviceArray | None
    crops: list[_RepairedCrop]

    def patches_in(self, crop: Crop) -> list[Patches]:
        """Return this frame's patches that may reach into a crop of the next."""
        return [
            each.patches for each in self.crops if each.patches and not (each.crop.rect & crop.rect).empty
        ]

    def warp_to_next(self, crop: Crop, canvas: DeviceArray) -> DeviceArray:
        """Return the repaired frame, warped by optical flow onto a crop of the next frame.

        Inside this frame's hole, each patch takes the flow of the place it was copied from.
        """
        backend, rect = self.clip.backend, crop.rect
        image, xp = backend.image, backend.xp
        before = image.canvas(self.picture, rect)
        for own, repaired, _ in self.crops:
            if not (both := own.rect & rect).empty:
                before[both.within(rect).slices] = repaired[both.within(own.rect).slices]
        hole = xp.zeros_like(crop.hole) if self.mask is None else xp.ascontiguousarray(self.mask[rect.slices])
        with self.clip.clock.stage("flow", self.frame + 1):
            flow = flow_across_holes(backend, (before, canvas), (hole, crop.hole), self.clip.layout)
        for patches in self.patches_in(crop):
            flow = replay(backend, patches, rect, flow, hole)
        backward = backend.empty(flow.shape, np.float32)
        backend[invert_flow](flow, image.gaussian_blur(flow, _FLOW_BLUR), hole, backward)
        return image.warp(before, backward, cubic=True)


class Exemplar(Method):
    """Exemplar-based inpainting with volume patches (Hofer 2012)."""

    version: ClassVar[int] = 2

    patch_size: PatchSize = 9
    patch_delta: int = Field(2, ge=0, le=8, description="Pixels added on each side of a patch for matching.")
    search: int = Field(50, ge=1, le=4096, description="How far from the hole sources are sought, in pixels.")
    candidates: int = Field(0, ge=0, le=10**8, description="Sources compared in full per patch; 0 for all.")
    lambda_: float = Field(0.5, alias="lambda", ge=0, le=1, description="Weight of the previous frame.")
    level: bool = Field(True, description="Match the fill's shading to its rim and to the previous frame.")

    @property
    def context(self) -> Context:
        """The frames read around the current one: a few before it, none after."""
        return Context(_LEAD_IN if self.lambda_ else 0, 0)

    @property
    def _greedy(self) -> GreedySearch:
        """The settings of the patch search, from this method's parameters."""
        return GreedySearch(self.patch_size, self.patch_delta, self.search, self.candidates, self.lambda_)

    def repair(self, clip: Clip) -> Iterator[Repair]:
        """Yield each wanted frame's repair, made of its own patches and guided by the previous repair."""
        backend, past = clip.backend, None
        pictures = clip.flows.uploaded if clip.flows else UploadedPictures(clip.picture, backend)
        planned: np.ndarray | None = None
        for frame in range(max(clip.frames.start, clip.wanted.start - self.context.before), clip.wanted.stop):
            hole, mask, repaired = clip.hole(frame), None, []
            if hole is not None:
                if planned is None or not (hole is planned or np.array_equal(hole, planned)):
                    planned, plan = hole, self._greedy.plan(hole, backend)
                mask, crops = plan
                repaired = [self._repair_crop(clip, pictures[frame], crop, past) for crop in crops]
            if self.lambda_:
                past = _PreviousRepair(clip, frame, pictures[frame], mask, repaired)
            if not clip.flows:
                pictures.forget(frame + 1)
            if frame in clip.wanted:
                canvases = backend.download_all([each.canvas for each in repaired]) if repaired else []
                yield Repair(
                    [Fill(each.crop.rect, canvas) for each, canvas in zip(repaired, canvases, strict=True)]
                )

    def _repair_crop(
        self, clip: Clip, picture: Picture, crop: Crop, past: _PreviousRepair | None
    ) -> _RepairedCrop:
        """Fill the hole in one crop of an uploaded picture with patches, guided by the previous repair."""
        layout, backend, known = clip.layout, clip.backend, ~crop.hole
        canvas, guide = fill_smoothly(backend, backend.image.canvas(picture, crop.rect), known), None
        if past:
            guide = past.warp_to_next(crop, canvas)
        elif self.lambda_:
            guide = fill_on_backend(canvas, crop.hole, known, layout, backend, patch_size=self.patch_size)
        hints = past.patches_in(crop) if past else []
        patches = self._greedy.find_patches(crop, canvas, guide, hints, layout, backend)
        return _RepairedCrop(crop, self._render(backend, crop, canvas, patches, guide), patches)

    def _render(
        self,
        backend: Backend,
        crop: Crop,
        canvas: DeviceArray,
        patches: Patches | None,
        guide: DeviceArray | None,
    ) -> DeviceArray:
        """Paste the chosen patches into the hole, and match their shading to the rim and the guide."""
        hole = crop.hole
        if patches is None:
            return canvas if guide is None else blend_seamlessly(backend, guide, canvas, hole, crop.covered)
        if not self.level:
            return replay(backend, patches, crop.rect, canvas, hole)
        pasted = replay(backend, patches, crop.rect, canvas, crop.covered)
        pasted = blend_seamlessly(backend, pasted, canvas, hole, crop.covered)
        if guide is None:
            return pasted
        expected = blend_seamlessly(backend, guide, canvas, hole, crop.covered)
        # A change of exposure moves the whole rim alike, and is no miss.
        on_rim = [image.reshape(-1, image.shape[2]).take(crop.rim, axis=0) for image in (canvas, guide)]
        exposure, residual = backend.xp.median(on_rim[0] - on_rim[1], axis=0), backend.xp.zeros_like(canvas)
        backend[shading_residual](hole, guide, expected, canvas, exposure, pasted, residual)
        shading = backend.image.gaussian_blur(residual, _SHADING_BLUR)
        backend[add_in_hole](hole, shading, min(1.0, 2 * self.lambda_), pasted)
        return pasted


@portable
def shading_residual(
    hole: Bool2,
    guide: Float3,
    expected: Float3,
    smooth: Float3,
    exposure: Float1,
    pasted: Float3,
    residual: Float3,
) -> None:
    """Write by how much the `pasted` patches differ from the shading that they should have, in the hole.

    That is the guide matched to the rim (`expected`), faded to the `smooth` fill where it fitted the rim
    badly. Without the fading, an object that has left the hole would leave a ghost for ever.
    """
    for y, x in grid(*hole.shape):
        channels, miss = len(exposure) if hole[y, x] else 0, 0.0
        for channel in range(channels):
            miss += abs(expected[y, x, channel] - guide[y, x, channel] - exposure[channel]) / channels
        fade = clamp(_FADE_GAIN * (miss - _IGNORED_ERROR), 0.0, _MAX_FADE)
        for channel in range(channels):
            target = expected[y, x, channel] + fade * (smooth[y, x, channel] - expected[y, x, channel])
            residual[y, x, channel] = target - pasted[y, x, channel]


@portable
def add_in_hole(hole: Bool2, image: Float3, gain: float, result: Float3) -> None:
    """Add a multiple of an (H, W, C) image to the hole of `result`."""
    for y, x in grid(*hole.shape):
        for channel in range(image.shape[2] if hole[y, x] else 0):
            result[y, x, channel] += gain * image[y, x, channel]
