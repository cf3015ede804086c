"""What is known about an object in one frame, and how the next frame's pixels are weighed against that.

Each cue gives log odds that a pixel is object. Their weights were rounded from a logistic regression on the
cases of `scripts/bench_tracker.py`.
"""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from vinbatch.imaging.poisson import harmonic_fill
from vinbatch.imaging.regions import dilate, keep_seeded
from vinbatch.kernels.table import Backend
from vinbatch.masks.tracker.appearance import AppearanceModel, describe
from vinbatch.masks.tracker.motion import CropMotion, ObjectCrop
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

_MIXED_RIM = 2  # pixels around the object that may be mixed with it
_FLOW_MARGIN = 10  # pixels around the object in which the background's flow is interpolated
_MIN_AREA = 4  # an object with fewer pixels is lost
_LIKELY = 0.4  # probability above which a pixel that is carried from the previous frame counts as object

# The weight of the newest frame in each running mean.
_SHAPE_RATE, _SIZE_RATE, _EXPECTED_SIZE_RATE, _AROUND_RATE = 0.25, 0.3, 0.1, 0.4
_EXTENT_RISE, _EXTENT_FALL = 0.5, 0.12

_BIAS = 0.05  # log odds of a pixel about which no cue says anything
# A missed limb shows more than a little extra fill. So the hole also takes pixels that fall short by these
# log odds, up to this share of the object's size away. The tracker does not learn from them.
_COVER_ODDS, _COVER_REACH = 1.0, 0.25


@dataclass(frozen=True)
class ObjectState:
    """What the tracker knows about an object in one frame.

    Images have the working size. Those with one channel are float32, from 0 to 1.
    """

    rgb: np.ndarray
    mask: np.ndarray  # bool
    cover: np.ndarray  # bool; the mask, and the pixels near it that may be object too
    belief: np.ndarray  # probability that each pixel is object
    shape: np.ndarray  # running mean of recent beliefs, moved with the object
    extent: np.ndarray  # the same, but slow to fall, so that it keeps the parts that are hidden
    repair: np.ndarray  # the frame without the object
    synthesised: np.ndarray  # where `repair` is inpainted, because no frame has shown it
    velocity: np.ndarray  # x, y in pixels a frame
    size: float  # the square root of the area, smoothed over frames
    expected_size: float  # the same, as the outline and the zoom of the object's flow foretell it
    evidence: float  # mean log odds, from appearance and motion alone, that the mask is the object
    outlined: ColourHistogram  # colours of the object in the user's outline
    around: ColourHistogram  # recent colours of the background
    appearance: AppearanceModel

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
        reduced = [max(1, round(side * min(view.scale, 0.7))) for side in mask.shape[::-1]]
        small, covered = (cv2.resize(each, reduced, interpolation=cv2.INTER_AREA) for each in (rgb, whole))
        return cls(
            rgb=rgb,
            mask=mask,
            cover=mask,
            belief=whole,
            shape=whole,
            extent=whole,
            repair=view.paste(cv2.convertScaleAbs(filled, alpha=255), rgb),
            synthesised=whole,
            velocity=np.zeros(2),
            size=size,
            expected_size=size,
            evidence=0,
            outlined=ColourHistogram.from_pixels(index, belief),
            around=ColourHistogram.from_pixels(index, ~hole),
            appearance=AppearanceModel.from_outline(
                crop, belief > 0.5, ~hole, small, ~dilate(covered > 0, _MIXED_RIM + 1)
            ),
        )

    @property
    def swelling(self) -> float:
        """The mask's size over the expected size. It is low if parts are missed, and high if others join."""
        return float(np.count_nonzero(self.mask) ** 0.5 / self.expected_size)

    def advance(self, rgb: np.ndarray, parameters: TrackerParameters) -> "ObjectState | None":
        """Return the object's state in the next frame `rgb`, or None if the object has vanished."""
        step = _FrameUpdate(self, rgb, parameters)
        return step.result() if np.count_nonzero(step.reliable) >= _MIN_AREA else None


class _FrameUpdate:
    """Segments the object in a new frame, in a crop that moves with it. Flow points to the previous frame."""

    def __init__(self, state: ObjectState, rgb: np.ndarray, parameters: TrackerParameters) -> None:
        self._state, self._rgb, self._parameters = state, rgb, parameters
        before = ObjectCrop.around(state.mask | (state.extent > _LIKELY))
        self._motion = motion = CropMotion((state.rgb, rgb), state.belief, before, state.velocity)
        self._prior = motion.carry(state.belief, motion.flow)
        self._features = describe(motion.new)
        self._by_outline, self._by_samples = state.appearance.odds(self._features, motion.after.size)
        # What passes in front must not lead the mask away, so the motion is taken from what looks right.
        support = self._prior * motion.trust / (1 + np.exp(-2 * cv2.blur(self._by_outline, (5, 5))))
        self.reliable = (support > support.max() / 2) & (self._prior > _LIKELY)
        self._away = _distance_from(self._prior > _LIKELY)

    def result(self) -> ObjectState | None:
        """Combine appearance, motion and history into the object's new state; None if it has vanished."""
        state, motion, view = self._state, self._motion, self._motion.after
        rigid, velocity, zoom = motion.rigid_flow(self.reliable)
        shape, extent = (motion.carry(each, rigid) for each in (state.shape, state.extent))
        back = cv2.resize(
            harmonic_fill(motion.flow[::4, ::4], self._away[::4, ::4] < _FLOW_MARGIN), view.size
        )
        repair, synthesised = (motion.carry(each, back) for each in (state.repair, state.synthesised))
        lab = cv2.cvtColor(motion.new, cv2.COLOR_RGB2Lab)
        index = histogram_bins(lab, shape + self._prior, state.size * view.scale)
        far = _distance_from(np.maximum(extent, self._prior) > _LIKELY) / (state.expected_size * view.scale)

        own = self._appearance_odds(index) + self._motion_odds(rigid)
        odds = own + self._history_odds(shape, far) + self._repair_odds(shape, back, repair, synthesised)
        belief = smooth_probabilities(odds, motion.new)
        mask = _remove_strays(threshold_foreground(belief, self._parameters), shape, own)
        hole = dilate(mask, _MIXED_RIM)
        belief *= hole
        whole = view.paste(belief)
        found = whole >= self._parameters.threshold
        if not mask.any() or np.count_nonzero(found) < _MIN_AREA:
            return None
        possible = threshold_foreground(
            smooth_probabilities(odds + _COVER_ODDS, motion.new), self._parameters
        )
        possible = keep_seeded(possible & (far < _COVER_REACH), hole | (extent > _LIKELY))
        return replace(
            state,
            rgb=self._rgb,
            mask=found,
            cover=found | (view.paste(possible.astype(np.float32)) > 0.5),
            belief=whole,
            shape=view.paste(shape + _SHAPE_RATE * (belief - shape)),
            extent=view.paste(extent + np.maximum(_EXTENT_RISE * (belief - extent), -_EXTENT_FALL * extent)),
            repair=view.paste(np.where(hole[..., None], repair, motion.new), self._rgb),
            synthesised=view.paste(synthesised * hole),
            velocity=velocity,
            size=state.size + _SIZE_RATE * (float(belief.sum()) ** 0.5 / view.scale - state.size),
            expected_size=zoom
            * state.expected_size
            * (state.size / state.expected_size) ** _EXPECTED_SIZE_RATE,
            evidence=float(own[mask].mean()),
            around=state.around.update(index, (1 - belief) ** 2 * ~dilate(mask, 1), _AROUND_RATE),
            appearance=state.appearance.update(
                self._features, belief > 0.8, ~dilate(mask, 4), self._by_outline
            ),
        )

    def _appearance_odds(self, index: np.ndarray) -> np.ndarray:
        """Return log odds of being object from each pixel's colour bin, and from the remembered samples."""
        colours = self._state.outlined.log_likelihood(index) - self._state.around.log_likelihood(index)
        by_outline, by_samples = (odds.clip(-2.5, 2.5) for odds in (self._by_outline, self._by_samples))
        return np.asarray(0.4 * colours.clip(-4, 4) + 0.55 * by_outline + 0.6 * by_samples)

    def _motion_odds(self, rigid: np.ndarray) -> np.ndarray:
        """Return log odds of being object from whether the flow is nearer its `rigid` flow or the camera's.

        Moving with the camera counts more, since other things than the object may move against it.
        """
        flow, camera = self._motion.flow, self._motion.camera_flow()
        odds = np.log((pixel_distance(flow, camera) + 1) / (pixel_distance(flow, rigid) + 1)).clip(-2.5, 2.5)
        return np.asarray(self._motion.trust * np.minimum(0.5 * odds, 1.1 * odds))

    def _history_odds(self, shape: np.ndarray, far: np.ndarray) -> np.ndarray:
        """Return log odds of being object from the previous mask, and the object's recent `shape` and size.

        `far` is each pixel's distance from where the object may be, as a share of its size.
        """
        carried = self._motion.trust * (0.32 * logit(self._prior, 0.03) + 0.5)
        usual = 0.3 * logit(cv2.GaussianBlur(shape, (0, 0), 2), 0.05)
        distant = 0.7 * np.minimum(self._away / 20, 1.5) + np.minimum(far, 1)
        return np.asarray(
            carried + usual - distant - 1.8 * float(np.log(max(self._state.swelling, 1))) + _BIAS
        )

    def _repair_odds(
        self, shape: np.ndarray, back: np.ndarray, repair: np.ndarray, synthesised: np.ndarray
    ) -> np.ndarray:
        """Return each pixel's log odds of being the tracked object, from how it differs from the background.

        `repair` is the inpainted background and `back` its flow. Where `synthesised` is high, they count
        less.
        """
        slip = pixel_distance(self._motion.flow, back)
        mismatch = cv2.blur(pixel_distance(self._motion.new, repair), (3, 3))
        region = self._away < _FLOW_MARGIN
        combined = repair_difference(self._motion.new, repair, slip, region, self._parameters.flow_weight)
        doubt = synthesised * self._parameters.mask_movement
        sides = self._prior * (shape + 0.05), (1 - self._prior) * (self._away < 2 * _FLOW_MARGIN)
        return (
            0.1 * calibrate_odds(combined, *sides) * (1 - doubt / 2)
            + 0.2 * calibrate_odds(np.log1p(mismatch / 4) / 4, *sides) * (1 - doubt)
            + 0.15 * calibrate_odds(np.log1p(2 * slip) / 3.5, *sides) * self._parameters.flow_weight
        )


def _distance_from(mask: np.ndarray) -> np.ndarray:
    """Return each pixel's float32 distance in pixels from a bool mask."""
    return cv2.distanceTransform((~mask).view(np.uint8), cv2.DIST_L2, 3)


def _remove_strays(mask: np.ndarray, shape: np.ndarray, odds: np.ndarray) -> np.ndarray:
    """Remove the detached parts of a mask whose log `odds` say that they are background."""
    count, labels = cv2.connectedComponents(dilate(mask, 3).view(np.uint8))
    mass, evidence = (np.bincount(labels[mask], values[mask], count) for values in (shape + 0.1, odds))
    return mask & ((mass == mass.max()) | (evidence > 0))[labels]
