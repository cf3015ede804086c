"""A crop that moves with an object, and the motion in it: the object's, the camera's, and each pixel's."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from vinbatch.imaging.regions import bounding_rect, dilate, image_rect
from vinbatch.imaging.resize import downscale_by_halving, size_within
from vinbatch.imaging.warping import pixel_grid, warp
from vinbatch.job.geometry import Rect
from vinbatch.masks.tracker.redetection import match_costs
from vinbatch.masks.tracker.segmentation import pixel_distance, to_weighted_lab

_CROP_PIXELS = 32_000  # the crop around an object is downscaled to at most this area
_MIN_CROP_MARGIN = 40  # pixels around the object
_MIN_CROP_SIDE = 32  # pixels that OpenCV's optical flow needs
_CAMERA_PIXELS = 25_000  # the frame is downscaled to this area to measure the camera's motion

_STEP_SIDE = 24  # pixels; to search for its step, an object is downscaled to about this square
_STEP_REACH = 40  # pixels that this search reaches beyond the object's own size
_SAME_STEP = 5  # crop pixels within which two steps lead to the same flow

_HALF_TRUST_ERROR = 25  # change of colour along the flow, in 8-bit levels, that halves its weight
_HALF_TRUST_GAP = 3  # crop pixels between the flow and the reversed flow that do the same
_MAX_ZOOM = 0.1  # share by which an object's size may change from one frame to the next


@dataclass(frozen=True)
class ObjectCrop:
    """A rectangle around an object, resized so that large and small objects cost the same."""

    rect: Rect
    whole: Rect
    size: tuple[int, int]  # width and height of the crop

    @classmethod
    def around(cls, mask: np.ndarray) -> "ObjectCrop":
        """Return the crop around a bool mask, with a margin."""
        box, whole = bounding_rect(mask), image_rect(mask)
        rect = box.padded(max(_MIN_CROP_MARGIN, (box.width + box.height) // 7)) & whole
        scale = min(1, (_CROP_PIXELS / (rect.width * rect.height)) ** 0.5)
        width, height = (max(_MIN_CROP_SIDE, round(side * scale)) for side in (rect.width, rect.height))
        return cls(rect, whole, (width, height))

    @property
    def scale(self) -> float:
        """Crop pixels per picture pixel."""
        return self.size[0] / self.rect.width

    def shift(self, step: np.ndarray) -> "ObjectCrop":
        """Return the crop moved by `step` x, y in pixels, but kept inside the picture."""
        rect, whole = self.rect, self.whole
        room = (-rect.left, -rect.top), (whole.right - rect.right, whole.bottom - rect.bottom)
        x, y = np.clip(np.rint(step), *room).astype(int).tolist()
        return replace(self, rect=Rect(rect.left + x, rect.top + y, rect.right + x, rect.bottom + y))

    def cut(self, image: np.ndarray) -> np.ndarray:
        """Cut the rectangle out of an image, and resize it to the crop's size."""
        # Area averaging is slow, and needed only where linear sampling would skip pixels.
        how = cv2.INTER_AREA if self.scale < 0.5 else cv2.INTER_LINEAR
        return cv2.resize(image[self.rect.slices], self.size, interpolation=how)

    def paste(self, crop: np.ndarray, onto: np.ndarray | None = None) -> np.ndarray:
        """Return a copy of `onto`, or a blank picture, with `crop` resized back into its rectangle."""
        image = np.zeros((self.whole.height, self.whole.width), crop.dtype) if onto is None else onto.copy()
        image[self.rect.slices] = cv2.resize(crop, (self.rect.width, self.rect.height))
        return image


class CropMotion:
    """The motion from a new frame back to the previous one, in crops around an object.

    `before` and `after` are the crops in the two frames, and `new` is the uint8 picture in `after`. `flow` is
    (h, w, 2) float32 in crop pixels, and `trust` says from 0 to 1 how well each vector explains the picture.
    """

    def __init__(
        self, frames: tuple[np.ndarray, np.ndarray], belief: np.ndarray, before: ObjectCrop, step: np.ndarray
    ) -> None:
        """Take two uint8 frames, the object's probabilities in the first, and its expected step x, y."""
        self._frames, self._belief, self.before = frames, belief, before
        old, weights, found = before.cut(frames[0]), before.cut(belief), _search_step(frames, belief, step)
        steps = [step, found] if np.hypot(*(found - step)) * before.scale > _SAME_STEP else [step]
        trials = []
        for crop in map(before.shift, steps):
            onward = _fine_flow(old, new := crop.cut(frames[1]))
            trials.append(((weights * _colour_trust(old, new, onward)).sum(), crop, new, onward))
        _, self.after, self.new, onward = max(trials, key=lambda trial: trial[0])
        self.flow = _fine_flow(self.new, old)
        gap = pixel_distance(self.flow, -warp(onward, self.flow)) / _HALF_TRUST_GAP
        self.trust = _colour_trust(self.new, old, self.flow) / (1 + gap**2)

    def carry(self, image: np.ndarray, flow: np.ndarray) -> np.ndarray:
        """Crop an image of the previous frame, and warp it onto the new frame by `flow`."""
        return warp(self.before.cut(image), flow)

    def rigid_flow(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Fit a shift and a zoom to the flow in a bool mask.

        Return their flow, the step x, y in pixels of the picture, and the factor by which the size grew.
        """
        shift, offsets = np.median(self.flow[pixels], axis=0), pixel_grid(*pixels.shape)
        offsets = offsets - np.median(offsets[pixels], axis=0)
        outward = (offsets * (self.flow - shift)).sum(axis=2) / (np.square(offsets).sum(axis=2) + 1)
        zoom = float(np.clip(np.median(outward[pixels]), -_MAX_ZOOM, _MAX_ZOOM))
        step = np.subtract(self.after.rect[:2], self.before.rect[:2]) - shift / self.after.scale
        return shift + zoom * offsets, step, 1 / (1 + zoom)

    def camera_flow(self) -> np.ndarray:
        """Return the flow that the crop would have if it all moved as most of the frame does."""
        matrix, crop = _camera_motion(self._frames, self._belief), self.after
        gain, grid = np.divide(crop.size, (crop.rect.width, crop.rect.height)), pixel_grid(*self.trust.shape)
        places = ((grid + 0.5) / gain + crop.rect[:2]) @ matrix[:, :2].T + matrix[:, 2]
        return np.asarray((places - self.before.rect[:2]) * gain - 0.5 - grid, np.float32)


def _colour_trust(first: np.ndarray, second: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """Return, from 0 to 1, how well each pixel's colour holds along the flow between two uint8 images."""
    misfit = cv2.blur(pixel_distance(first, warp(second, flow)), (3, 3))
    return 1 / (1 + (misfit / _HALF_TRUST_ERROR) ** 2)


def _fine_flow(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return full-resolution DIS flow between two RGB images. OpenCV's presets are too coarse for limbs."""
    solver = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
    solver.setFinestScale(0)
    solver.setGradientDescentIterations(12)
    solver.setVariationalRefinementIterations(3)
    greys = (cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY) for rgb in (first, second))
    return solver.calc(*greys, None)  # type: ignore[call-overload]


def _search_step(
    frames: tuple[np.ndarray, np.ndarray], belief: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    """Return the step x, y in pixels by which an object best matches from one frame to the next.

    Optical flow misses a step that is long for the object's size. Steps near `expected` are preferred.
    """
    box, size = bounding_rect(belief > belief.max() / 2), float(belief.sum()) ** 0.5
    scale, reach = min(1, _STEP_SIDE / size), _STEP_REACH + size
    area = box.padded(round(reach + np.abs(expected).max())) & image_rect(belief)
    template, lab = (
        to_weighted_lab(downscale_by_halving(rgb[rect.slices], scale))
        for rgb, rect in zip(frames, (box, area), strict=True)
    )
    costs = match_costs(lab, template, downscale_by_halving(belief[box.slices], scale) ** 2 + 1e-6)
    centres = pixel_grid(*costs.shape) + np.array(template.shape[1::-1]) % 2 / 2
    steps = centres * np.divide((area.width, area.height), costs.shape[::-1]) + area[:2]
    steps -= np.add(box[:2], box[2:]) / 2
    costs = (costs + 1) * (1 + 0.5 * np.square((steps - expected) / reach).sum(axis=2))
    return np.asarray(steps.reshape(-1, 2)[costs.argmin()])


def _camera_motion(frames: tuple[np.ndarray, np.ndarray], belief: np.ndarray) -> np.ndarray:
    """Return the 2 x 3 affine matrix that takes most of the second frame to the first, the object aside."""
    width, height = (max(_MIN_CROP_SIDE, side) for side in size_within(image_rect(belief), _CAMERA_PIXELS))
    flow = _fine_flow(*(cv2.resize(rgb, (width, height), interpolation=cv2.INTER_AREA) for rgb in frames))
    chosen = np.zeros((height, width), bool)
    chosen[2::5, 2::5] = True
    chosen &= ~dilate(cv2.resize(belief, (width, height)) > 0.5, 4)
    points, gain = pixel_grid(height, width)[chosen] + 0.5, np.divide(belief.shape[::-1], (width, height))
    if len(points) < 10:
        return np.eye(2, 3)
    matrix, _ = cv2.estimateAffine2D(
        (points + flow[chosen]) * gain, points * gain, ransacReprojThreshold=gain[0]
    )
    return np.eye(2, 3) if matrix is None else matrix
