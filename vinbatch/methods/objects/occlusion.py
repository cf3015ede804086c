"""Choosing and placing a template for each frame of an occlusion (Mahalingam 2010, section 4.5)."""

from typing import NamedTuple

import numpy as np

from vinbatch.methods.objects.likeness import Templates
from vinbatch.methods.objects.tracks import Sighting, Track, Tracker

_AREA_RANGE = 0.6, 1.6  # of the median, for a sighting to be a template
_ANCHOR_SHARE = 0.25  # of an object that must be in view for its place to be measured
# Mean dissimilarities beyond which a thing is no steady object, or its templates do not fit it.
_MOST_CHANGE = 0.6
_WORST_FIT = 0.6


class Placement(NamedTuple):
    """A template, and the world position that its centre takes."""

    template: Sighting
    centre: np.ndarray


def usable_templates(track: Track) -> list[Sighting]:
    """Return the whole sightings of about the usual size, in order."""
    whole = [each for each in track.sightings.values() if each.whole]
    usual = np.median([each.area for each in whole]) if whole else 0
    return [each for each in whole if _AREA_RANGE[0] * usual <= each.area <= _AREA_RANGE[1] * usual]


def course(sightings: list[Sighting], frames: range) -> np.ndarray:
    """Return the object's centre in each frame: straight between sightings, and straight on beyond."""
    times, centres = (
        np.array([each.frame for each in sightings]),
        np.array([each.centre for each in sightings]),
    )
    velocity = np.polyfit(times, centres, 1)[0]
    return _spread(frames, times, centres - np.outer(times, velocity)) + np.outer(frames, velocity)


def bridge(tracker: Tracker, track: Track, hidden: range, window: int) -> dict[int, Placement]:
    """Return a placement for each frame of `hidden`, or none if the templates cannot be trusted."""
    templates = Templates(tracker, usable_templates(track))
    groups = _groups(templates.sightings, window)
    if not len(groups):
        return {}
    mutual = templates.mutual()
    if mutual[groups[:, 0], groups[:, 1]].mean() > _MOST_CHANGE:
        return {}
    frames = range(hidden.start - window + 1, hidden.stop + window - 1)
    costs, centres = _observations(templates, track, frames)
    chosen = _cheapest_path(costs, mutual, groups)
    anchors = [
        index for index in centres if track.sightings[frames[index]].area > _ANCHOR_SHARE * templates.area
    ]
    if not anchors or costs[anchors, chosen[anchors]].mean() > _WORST_FIT:
        return {}
    measured = np.array(
        [
            templates.refined(track.sightings[frames[index]], chosen[index], centres[index][chosen[index]])
            for index in anchors
        ]
    )
    # Equations 4.11 and 4.12: add up the templates' own steps, and spread the drift between anchors.
    walked = np.cumsum(_strides(templates.sightings)[chosen], axis=0)
    walked += _spread(range(len(frames)), np.array(anchors), measured - walked[anchors])
    return {
        frame: Placement(templates.sightings[template], centre)
        for frame, template, centre in zip(frames, chosen, walked, strict=True)
        if frame in hidden
    }


def _groups(sightings: list[Sighting], window: int) -> np.ndarray:
    """Return (N, window) indices of the templates that come from consecutive frames."""
    times = np.array([each.frame for each in sightings])
    groups = np.arange(len(times) - window + 1)[:, None] + np.arange(window)
    return groups[times[groups[:, -1]] - times[groups[:, 0]] == window - 1]


def _observations(
    templates: Templates, track: Track, frames: range
) -> tuple[np.ndarray, dict[int, np.ndarray]]:
    """Return each template's dissimilarity in each frame, and its centres in those that show the object."""
    costs, centres = np.zeros((len(frames), len(templates.sightings))), {}
    for index, (frame, expected) in enumerate(zip(frames, course(templates.sightings, frames), strict=True)):
        if sighting := track.sightings.get(frame):
            costs[index], centres[index] = templates.compare(sighting, expected)
    return costs, centres


def _cheapest_path(costs: np.ndarray, mutual: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return a template per frame, from the sliding groups that fit and overlap best (equation 4.9)."""
    window = groups.shape[1]
    overlap = mutual[groups[:, None, 1:], groups[None, :, :-1]] - mutual.diagonal()[groups[:, None, 1:]]
    changes = np.maximum(overlap, 0).sum(axis=2)
    fits = [costs[start + np.arange(window), groups].sum(axis=1) for start in range(len(costs) - window + 1)]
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


def _strides(sightings: list[Sighting]) -> np.ndarray:
    """Return the step with which each template arrived; the usual one where that is not known."""
    steps = np.diff([each.centre for each in sightings], axis=0)
    known = np.diff([each.frame for each in sightings]) == 1
    usual = steps[known].mean(axis=0)
    return np.vstack([usual, np.where(known[:, None], steps, usual)])


def _spread(wanted: range, times: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(wanted, times, values) for values in vectors.T])
