"""Choosing and placing a template for each frame of an occlusion (Mahalingam 2010, section 4.5).

The dissimilarity (equations 4.4 to 4.6) is linear in three images of the object and three of the
template, so all templates are compared at all shifts in one matrix product. Grey levels run from 0 to 1,
and an uncovered pixel costs 1.
"""

from typing import NamedTuple

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from vinbatch.imaging.resize import downscale
from vinbatch.imaging.warping import translation_matrix
from vinbatch.methods.objects.tracking import MultiObjectTracker, ObjectDetection, ObjectTrack

_LONGEST_SIDE = 48  # pixels to which templates are downscaled for the coarse search

_AREA_RANGE = 0.6, 1.6  # of the median area, for a detection to be a template
_MIN_VISIBLE_SHARE = 0.25  # of an object, for its position to be measured
# Largest mean dissimilarities: between consecutive templates, and of templates to detections.
_MAX_POSE_CHANGE = 0.6
_MAX_FIT_COST = 0.6


class _TemplateSet:
    """The whole detections of one object as templates, each centred in a box of the same size."""

    def __init__(self, tracker: MultiObjectTracker, detections: list[ObjectDetection]) -> None:
        self._tracker = tracker
        self.detections = detections
        self.area = float(np.median([each.area for each in detections]))
        spans = [
            np.reshape(each.rect, (2, 2)) + tracker.origins[each.frame] - each.centre for each in detections
        ]
        size = 2 * np.abs(spans).max(axis=(0, 1)) + 2
        self.factor = int(np.ceil(size.max() / _LONGEST_SIDE))
        self._size = np.ceil(size / self.factor).astype(int) * self.factor
        self._coarse = np.array(
            [downscale(self._template_terms(each), self.factor).ravel() for each in detections]
        )

    def pairwise_costs(self) -> np.ndarray:
        """Return the (N, N) dissimilarity of every template to every other, per pixel of the object."""
        return np.array([self._search(each, each.centre, 1).min(axis=(0, 1)) for each in self.detections])

    def compare(self, detection: ObjectDetection, expected: np.ndarray) -> np.ndarray:
        """Return (S, S, N): each template's dissimilarity to a detection at coarse shifts around
        `expected`.
        """
        return self._search(detection, expected, int(self._size.max() // self.factor // 5) + 1)

    def refine_centre(self, detection: ObjectDetection, template: int, centre: np.ndarray) -> np.ndarray:
        """Return centre near `centre` at which a template best matches a detection, to subpixel precision."""
        reach = self.factor + 1
        observed, _ = self._observation_terms(detection, centre, self._size + 2 * reach)
        costs = cv2.matchTemplate(observed, self._template_terms(self.detections[template]), cv2.TM_CCORR)
        weights = np.exp((costs.min() - costs) / (0.005 * self.area))
        shift = np.tensordot(np.indices(costs.shape), weights / weights.sum())[::-1]
        return np.asarray(centre + shift - reach)

    def _search(self, detection: ObjectDetection, centre: np.ndarray, reach: int) -> np.ndarray:
        """Return (S, S, N): the cost of each template at every shift of up to `reach` coarse pixels."""
        factor = self.factor
        observed, area = self._observation_terms(detection, centre, self._size + 2 * reach * factor)
        width, height = self._size // factor
        windows = sliding_window_view(downscale(observed, factor), (height, width, 3))
        costs = (windows.reshape(-1, height * width * 3) @ self._coarse.T * factor**2 + area) / self.area
        return np.asarray(costs.reshape(2 * reach + 1, 2 * reach + 1, -1))

    def _template_terms(self, detection: ObjectDetection) -> np.ndarray:
        """Return a template's three images in the dissimilarity: its mask times 1, grey and grey squared."""
        mask, grey, _ = self._crop_images(detection, detection.centre, self._size)
        return np.dstack([mask, mask * grey, mask * grey**2])

    def _observation_terms(
        self, detection: ObjectDetection, centre: np.ndarray, size: np.ndarray
    ) -> tuple[np.ndarray, int]:
        """Return a detection's three images that multiply a template's in the dissimilarity and the constant.

        A template is also charged for covering visible background.
        """
        mask, grey, visible = self._crop_images(detection, centre, size)
        return np.dstack(
            [mask * (grey**2 - 1) + visible * (1 - mask), -2 * mask * grey, mask]
        ), detection.area

    def _crop_images(
        self, detection: ObjectDetection, centre: np.ndarray, size: np.ndarray
    ) -> list[np.ndarray]:
        """Return a detection's mask, its frame's grey levels and unhidden pixels, in a box around
        `centre`.
        """
        own = self._tracker.proxies[detection.frame]
        corner = centre - self._tracker.origins[detection.frame] - (size - 1) / 2

        def cut(image: np.ndarray, start: np.ndarray) -> np.ndarray:
            boxed = cv2.warpAffine(image, translation_matrix(*-start)[:2], size.tolist())
            return boxed.astype(np.float32) / 255

        white, visible = np.uint8(255), own.hole_distance > 1
        if detection.in_front is not None:
            visible &= ~detection.in_front
        return [
            cut(detection.mask * white, corner - detection.rect[:2]),
            cut(own.grey, corner),
            cut(visible * white, corner),
        ]


class TemplatePlacement(NamedTuple):
    """A template, and the world position at which its centre is drawn."""

    template: ObjectDetection
    centre: np.ndarray


def usable_templates(track: ObjectTrack) -> list[ObjectDetection]:
    """Return a track's unoccluded detections of about the median area, in frame order."""
    whole = [each for each in track.detections.values() if each.whole]
    usual = np.median([each.area for each in whole]) if whole else 0
    return [each for each in whole if _AREA_RANGE[0] * usual <= each.area <= _AREA_RANGE[1] * usual]


def predict_path(detections: list[ObjectDetection], frames: range) -> np.ndarray:
    """Return the object's (N, 2) centre in each of `frames`, interpolated and extrapolated linearly."""
    times, centres = (
        np.array([each.frame for each in detections]),
        np.array([each.centre for each in detections]),
    )
    velocity = np.polyfit(times, centres, 1)[0]
    return _interpolate(frames, times, centres - np.outer(times, velocity)) + np.outer(frames, velocity)


def plan_occlusion(
    tracker: MultiObjectTracker, track: ObjectTrack, hidden: range, window: int
) -> dict[int, TemplatePlacement]:
    """Return a template and position for each frame in which an object is `hidden`; empty if none fits."""
    templates = _TemplateSet(tracker, usable_templates(track))
    groups = _consecutive_groups(templates.detections, window)
    if not len(groups):
        return {}
    mutual = templates.pairwise_costs()
    if mutual[groups[:, 0], groups[:, 1]].mean() > _MAX_POSE_CHANGE:
        return {}
    frames = range(hidden.start - window + 1, hidden.stop + window - 1)
    expected = predict_path(templates.detections, frames)
    volumes = {
        index: templates.compare(track.detections[frame], expected[index])
        for index, frame in enumerate(frames)
        if frame in track.detections
    }
    costs, centres = _best_shifts(volumes, expected, templates.factor, len(mutual))
    paths = np.array([each.centre for each in templates.detections]) / templates.factor
    fits = [
        window_costs(volumes, range(start, start + window), groups, paths, expected / templates.factor)
        for start in range(len(frames) - window + 1)
    ]
    chosen = _cheapest_path(fits, mutual, groups)
    anchors = [
        index
        for index in centres
        if track.detections[frames[index]].area > _MIN_VISIBLE_SHARE * templates.area
    ]
    if not anchors or costs[anchors, chosen[anchors]].mean() > _MAX_FIT_COST:
        return {}
    measured = np.array(
        [
            templates.refine_centre(
                track.detections[frames[index]], chosen[index], centres[index][chosen[index]]
            )
            for index in anchors
        ]
    )
    # Equations 4.11 and 4.12: add up the templates' own steps, and spread the drift between anchors.
    walked = np.cumsum(_frame_steps(templates.detections)[chosen], axis=0)
    walked += _interpolate(range(len(frames)), np.array(anchors), measured - walked[anchors])
    return {
        frame: TemplatePlacement(templates.detections[template], centre)
        for frame, template, centre in zip(frames, chosen, walked, strict=True)
        if frame in hidden
    }


def _consecutive_groups(detections: list[ObjectDetection], window: int) -> np.ndarray:
    """Return (N, window) indices of every run of templates that come from consecutive frames."""
    times = np.array([each.frame for each in detections])
    groups = np.arange(len(times) - window + 1)[:, None] + np.arange(window)
    return groups[times[groups[:, -1]] - times[groups[:, 0]] == window - 1]


def _best_shifts(
    volumes: dict[int, np.ndarray], expected: np.ndarray, factor: int, count: int
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Return each template's least dissimilarity in each frame, and its centre there (equation 4.4).

    `volumes` has the (S, S, `count`) costs around the `expected` centre of each frame with a detection.
    """
    costs, centres = np.zeros((len(expected), count)), {}
    for index, volume in volumes.items():
        flat, side = volume.reshape(-1, count), len(volume)
        shifts = np.column_stack(np.divmod(flat.argmin(axis=0), side))[:, ::-1] - side // 2
        costs[index], centres[index] = flat.min(axis=0), expected[index] + shifts * factor
    return costs, centres


def window_costs(
    volumes: dict[int, np.ndarray], frames: range, groups: np.ndarray, paths: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    """Return how badly each group of consecutive templates fits a window of frames.

    If the object shows in all of them, the group keeps its own steps and is aligned as a whole (equation
    4.7). Otherwise each template is aligned alone. `paths` and `expected` are the centres of the templates
    and of the frames' (S, S, N) cost `volumes`, in coarse pixels.
    """
    shown = [
        (volumes[frame], frame, groups[:, step]) for step, frame in enumerate(frames) if frame in volumes
    ]
    if len(shown) < len(frames):
        return sum((volume.min(axis=(0, 1))[own] for volume, _, own in shown), np.zeros(len(groups)))
    departures = paths[groups] - expected[frames]
    offsets = np.rint(departures - departures.mean(axis=1, keepdims=True)).astype(int)
    shifts, total = np.arange(len(shown[0][0])), np.zeros(())
    for step, (volume, _, own) in enumerate(shown):
        x, y = ((offsets[:, step, axis, None] + shifts).clip(0, shifts[-1]) for axis in (0, 1))
        total = total + volume[y[:, :, None], x[:, None, :], own[:, None, None]]
    return np.asarray(total.min(axis=(1, 2)))


def _cheapest_path(fits: list[np.ndarray], mutual: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Choose a template for each frame by dynamic programming, for best fit and continuity (equation 4.9)."""
    window = groups.shape[1]
    overlap = mutual[groups[:, None, 1:], groups[None, :, :-1]] - mutual.diagonal()[groups[:, None, 1:]]
    changes = np.maximum(overlap, 0).sum(axis=2)
    totals, choices = fits[0], []
    for fit in fits[1:]:
        options = totals[:, None] + changes
        choices.append(options.argmin(axis=0))
        totals = options.min(axis=0) + fit
    path = [totals.argmin()]
    for choice in reversed(choices):
        path.append(choice[path[-1]])
    chosen, half = groups[path[::-1]], window // 2
    return np.concatenate([chosen[0, :half], chosen[:, half], chosen[-1, half + 1 :]])


def _frame_steps(detections: list[ObjectDetection]) -> np.ndarray:
    """Return each detection's (N, 2) motion since the previous frame.

    The result is the mean motion where that is unknown.
    """
    steps = np.diff([each.centre for each in detections], axis=0)
    known = np.diff([each.frame for each in detections]) == 1
    usual = steps[known].mean(axis=0)
    return np.vstack([usual, np.where(known[:, None], steps, usual)])


def _interpolate(wanted: range, times: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Interpolate (N, 2) `vectors`, known at `times`, linearly at each of the `wanted` times."""
    return np.column_stack([np.interp(wanted, times, values) for values in vectors.T])
