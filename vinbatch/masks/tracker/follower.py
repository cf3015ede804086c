"""Following one object from frame to frame, and deciding when it is lost or found again."""

from collections import deque
from dataclasses import dataclass, replace

import cv2
import numpy as np

from vinbatch.imaging.poisson import harmonic_fill
from vinbatch.imaging.regions import bounding_rect, dilate, image_rect
from vinbatch.imaging.warping import warp
from vinbatch.job.geometry import Rect
from vinbatch.kernels.table import Backend
from vinbatch.masks.tracker.redetection import ObjectTemplate, TemplateMatch
from vinbatch.masks.tracker.segmentation import (
    ColourHistogram,
    TrackerParameters,
    calibrate_odds,
    histogram_bins,
    logit,
    pixel_distance,
    repair_difference,
    smooth_probabilities,
    threshold_foreground,
)
from vinbatch.media.picture import PixelLayout
from vinbatch.methods.spatial import fill_spatially

_CROP_PIXELS = 32_000  # the crop around an object is downscaled to at most this area
_MIN_CROP_MARGIN = 40  # pixels around the object
_MIN_CROP_SIDE = 32  # pixels that OpenCV's optical flow needs

_MIXED_RIM = 2  # pixels around the object that may be mixed with it

_FLOW_MARGIN = 10  # pixels around the object in which the background's flow is interpolated
_HALF_TRUST_ERROR = 25  # change of colour along the flow, in 8-bit levels, that halves its weight
_MIN_AREA = 4  # an object with fewer pixels is lost
# The weight of the newest frame in each running mean.
_SHAPE_RATE, _SIZE_RATE, _COLOURS_RATE, _AROUND_RATE = 0.25, 0.3, 0.15, 0.4

_TEMPLATE_INTERVAL = 5  # frames between new templates
_MAX_TEMPLATES = 3  # recent templates that are kept
_MIN_TEMPLATE_AREA = 0.85  # share of its usual area below which an object may be partly hidden
_CONFIDENT_ODDS = 0.5  # mean log odds above which the mask is trusted
_MAX_UNCONFIRMED = 4  # frames for which a mask is kept without evidence that it is the object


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


@dataclass(frozen=True)
class ObjectState:
    """What the tracker knows about an object in one frame.

    Images have the working size. Those with one channel are float32, from 0 to 1.
    """

    rgb: np.ndarray
    mask: np.ndarray  # bool
    belief: np.ndarray  # probability that each pixel is object
    shape: np.ndarray  # running mean of recent beliefs, moved with the object
    repair: np.ndarray  # the frame without the object
    synthesised: np.ndarray  # where `repair` is inpainted, because no frame has shown it
    velocity: np.ndarray  # x, y in pixels a frame
    size: float  # the square root of the area, smoothed over frames
    evidence: float  # mean log odds, from colour and motion alone, that the mask is the object
    outlined: ColourHistogram  # colours of the object in the user's outline
    colours: ColourHistogram  # its recent colours
    around: ColourHistogram  # recent colours of the background

    @classmethod
    def start(cls, rgb: np.ndarray, mask: np.ndarray, backend: Backend) -> "ObjectState":
        """Build the first state from a frame and the object's bool mask, inpainting the background."""
        whole = mask.astype(np.float32)
        view = ObjectCrop.around(mask)
        crop, belief = view.cut(rgb), view.cut(whole)
        hole = dilate(belief > 0, _MIXED_RIM)
        filled = fill_spatially(crop / np.float32(255), hole, PixelLayout("rgb"), backend)
        size = float(whole.sum()) ** 0.5
        index = histogram_bins(cv2.cvtColor(crop, cv2.COLOR_RGB2Lab), belief, size * view.scale)
        colours = ColourHistogram.from_pixels(index, belief)
        return cls(
            rgb=rgb,
            mask=mask,
            belief=whole,
            shape=whole,
            repair=view.paste(cv2.convertScaleAbs(filled, alpha=255), rgb),
            synthesised=whole,
            velocity=np.zeros(2),
            size=size,
            evidence=0,
            outlined=colours,
            colours=colours,
            around=ColourHistogram.from_pixels(index, ~hole),
        )


def _advance_state(state: ObjectState, rgb: np.ndarray, parameters: TrackerParameters) -> ObjectState | None:
    """Return the object's state in the next frame `rgb`, or None if the object has vanished."""
    step = _FrameUpdate(state, rgb, parameters)
    return step.result() if np.count_nonzero(step.reliable) >= _MIN_AREA else None


class _FrameUpdate:
    """Segments the object in a new frame, in a crop that moves with it. Flow points to the previous frame."""

    def __init__(self, state: ObjectState, rgb: np.ndarray, parameters: TrackerParameters) -> None:
        self._state, self._rgb, self._parameters = state, rgb, parameters
        self._before = ObjectCrop.around(state.mask | (state.shape > 0.4))
        self._view = self._before.shift(state.velocity)
        old, self._new = self._before.cut(state.rgb), self._view.cut(rgb)
        self._flow = _fine_flow(self._new, old)
        self._prior = self._warp_previous(state.belief, self._flow)
        misfit = cv2.blur(pixel_distance(self._new, warp(old, self._flow)), (3, 3))
        self._trust = 1 / (1 + (misfit / _HALF_TRUST_ERROR) ** 2)
        support = self._prior * self._trust
        self.reliable = (support > support.max() / 2) & (self._prior > 0.4)
        self._away = cv2.distanceTransform((self._prior <= 0.4).view(np.uint8), cv2.DIST_L2, 3)

    def result(self) -> ObjectState | None:
        """Combine colour, motion and history into the object's new state; None if it has vanished."""
        state, view = self._state, self._view
        shift = np.median(self._flow[self.reliable], axis=0)
        shape = self._warp_previous(state.shape, np.broadcast_to(shift, self._flow.shape))
        back = cv2.resize(harmonic_fill(self._flow[::4, ::4], self._away[::4, ::4] < _FLOW_MARGIN), view.size)
        repair, synthesised = (
            self._warp_previous(state.repair, back),
            self._warp_previous(state.synthesised, back),
        )
        lab = cv2.cvtColor(self._new, cv2.COLOR_RGB2Lab)
        index = histogram_bins(lab, shape + self._prior, state.size * view.scale)

        own = self._colour_odds(index) + self._motion_odds(back)
        odds = own + self._history_odds(shape) + self._repair_odds(shape, back, repair, synthesised)
        belief = smooth_probabilities(odds, self._new)
        mask = _remove_strays(threshold_foreground(belief, self._parameters), shape, own)
        hole = dilate(mask, _MIXED_RIM)
        belief *= hole
        whole = view.paste(belief)
        found = whole >= self._parameters.threshold
        if not mask.any() or np.count_nonzero(found) < _MIN_AREA:
            return None
        return replace(
            state,
            rgb=self._rgb,
            mask=found,
            belief=whole,
            shape=view.paste(shape + _SHAPE_RATE * (belief - shape)),
            repair=view.paste(np.where(hole[..., None], repair, self._new), self._rgb),
            synthesised=view.paste(synthesised * hole),
            velocity=np.subtract(view.rect[:2], self._before.rect[:2]) - shift / view.scale,
            size=state.size + _SIZE_RATE * (float(belief.sum()) ** 0.5 / view.scale - state.size),
            evidence=float(own[mask].mean()),
            colours=state.colours.update(index, belief**2, _COLOURS_RATE),
            around=state.around.update(index, (1 - belief) ** 2 * ~dilate(mask, 1), _AROUND_RATE),
        )

    def _warp_previous(self, image: np.ndarray, flow: np.ndarray) -> np.ndarray:
        """Crop an image of the previous frame, and warp it onto the new frame by `flow`."""
        return warp(self._before.cut(image), flow)

    def _history_odds(self, shape: np.ndarray) -> np.ndarray:
        """Return log odds of being object from the previous mask and the object's recent `shape`."""
        carried = logit(self._prior, 0.03) * self._trust
        usual = logit(cv2.GaussianBlur(shape, (0, 0), 2), 0.05)
        return 0.55 * carried + 0.35 * usual - np.minimum(self._away / 20, 1.5) - 0.1

    def _colour_odds(self, index: np.ndarray) -> np.ndarray:
        """Return log odds of being object from each pixel's colour bin.

        The outline's colours count most, because recent ones may include tracking errors.
        """
        state = self._state
        around = state.around.log_likelihood(index)
        outlined, recent = (
            np.clip(colours.log_likelihood(index) - around, -4, 4)
            for colours in (state.outlined, state.colours)
        )
        return 0.5 * outlined + 0.15 * recent

    def _motion_odds(self, back: np.ndarray) -> np.ndarray:
        """Return log odds of being object from how the flow differs from the background's flow `back`."""
        slip = pixel_distance(self._flow, back)
        pace = float(np.percentile(slip[self.reliable], 60))
        return 0.7 * min(pace, 1) * np.clip(np.log((slip + 0.05) / (0.3 * pace + 0.05)), -2.5, 0.5)

    def _repair_odds(
        self, shape: np.ndarray, back: np.ndarray, repair: np.ndarray, synthesised: np.ndarray
    ) -> np.ndarray:
        """Return each pixel's log odds of being the tracked object, from how it differs from the background.

        `repair` is the inpainted background and `back` its flow. Where `synthesised` is high, they count
        less.
        """
        slip, mismatch = pixel_distance(self._flow, back), cv2.blur(pixel_distance(self._new, repair), (3, 3))
        region = self._away < _FLOW_MARGIN
        combined = repair_difference(self._new, repair, slip, region, self._parameters.flow_weight)
        doubt = synthesised * self._parameters.mask_movement
        sides = self._prior * (shape + 0.05), (1 - self._prior) * (self._away < 2 * _FLOW_MARGIN)
        return (
            0.3 * calibrate_odds(combined, *sides) * (1 - doubt / 2)
            + 0.2 * calibrate_odds(np.log1p(mismatch / 4) / 4, *sides) * (1 - doubt)
            + 0.5 * calibrate_odds(np.log1p(2 * slip) / 3.5, *sides) * self._parameters.flow_weight
        )


def _fine_flow(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return full-resolution DIS flow between two RGB images. OpenCV's presets are too coarse for limbs."""
    solver = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
    solver.setFinestScale(0)
    solver.setGradientDescentIterations(12)
    solver.setVariationalRefinementIterations(3)
    greys = (cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY) for rgb in (first, second))
    return solver.calc(*greys, None)  # type: ignore[call-overload]


def _remove_strays(mask: np.ndarray, shape: np.ndarray, odds: np.ndarray) -> np.ndarray:
    """Remove the detached parts of a mask whose log `odds` say that they are background."""
    count, labels = cv2.connectedComponents(dilate(mask, 3).view(np.uint8))
    mass, evidence = (np.bincount(labels[mask], values[mask], count) for values in (shape + 0.1, odds))
    return mask & ((mass == mass.max()) | (evidence > 0))[labels]


class ObjectFollower:
    """Follows one object from its bool mask in a first frame. Frames may come forwards or backwards."""

    def __init__(
        self, rgb: np.ndarray, mask: np.ndarray, backend: Backend, parameters: TrackerParameters
    ) -> None:
        self._backend, self._parameters = backend, parameters
        first = ObjectState.start(rgb, mask, backend)
        self._state: ObjectState | None = first
        self._outlined = first.outlined
        self._given = ObjectTemplate(rgb, mask)
        self._recent: deque[ObjectTemplate] = deque(maxlen=_MAX_TEMPLATES)
        self._age = self._unconfirmed = 0

    def step(self, rgb: np.ndarray) -> np.ndarray | None:
        """Return the object's bool mask in the next frame, or None while it is lost.

        The object is followed from its last place. It is also searched for with stored templates, and
        tracking restarts where it is found elsewhere.
        """
        state = _advance_state(self._state, rgb, self._parameters) if self._state else None
        # The newest likeness is left to age: it may already show what is about to hide the object.
        templates = [self._given, *list(self._recent)[: _MAX_TEMPLATES - 1]]
        matches = {template: template.search(rgb, state.mask if state else None) for template in templates}
        template, best = min(matches.items(), key=lambda item: item[1].cost / (item[1].second_best + 1e-6))
        if _is_elsewhere(best) and _may_jump(state, mask := template.mask_at(best)):
            state = replace(ObjectState.start(rgb, mask, self._backend), outlined=self._outlined)
            self._unconfirmed = 0
        elif state:
            state = self._confirm(state, any(seen.at_track <= seen.cost for seen in matches.values()))
        self._state = state
        return state.mask if state else None

    def _confirm(self, state: ObjectState, recognised: bool) -> ObjectState | None:
        """Return `state`, or None if the object has been neither recognised nor evident for too many frames.

        Every few frames, a picture of a recognised object that is large enough is kept as a template.
        """
        self._age += 1
        if (
            recognised
            and self._age >= _TEMPLATE_INTERVAL
            and np.count_nonzero(state.mask) > _MIN_TEMPLATE_AREA * state.size**2
        ):
            self._recent.append(ObjectTemplate(state.rgb, state.mask))
            self._age = 0
        self._unconfirmed = 0 if recognised or state.evidence > 0 else self._unconfirmed + 1
        return state if self._unconfirmed <= _MAX_UNCONFIRMED else None


def _may_jump(state: ObjectState | None, mask: np.ndarray) -> bool:
    """Return whether tracking may restart at `mask`: the current state is lost or weak, or `mask` is near."""
    if not mask.any():
        return False
    if state is None or state.evidence < _CONFIDENT_ODDS:
        return True
    return not (bounding_rect(mask).padded(round(state.size)) & bounding_rect(state.mask)).empty


def _is_elsewhere(match: TemplateMatch) -> bool:
    """Return whether a template matches clearly better somewhere else than at the tracked position."""
    return match.cost < min(0.85 * match.second_best, 0.58 * match.median_cost, 0.8 * match.at_track)
