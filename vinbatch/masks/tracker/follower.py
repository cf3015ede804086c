"""Following one object from frame to frame, and deciding when it is uncertain, lost or found again."""

from collections import deque
from dataclasses import replace

import numpy as np

from vinbatch.imaging.regions import bounding_rect
from vinbatch.kernels.table import Backend
from vinbatch.masks.tracker.redetection import ObjectTemplate, TemplateMatch
from vinbatch.masks.tracker.segmentation import TrackerParameters
from vinbatch.masks.tracker.state import ObjectState

_TEMPLATE_INTERVAL = 5  # frames between new templates
_MAX_TEMPLATES = 3  # recent templates that are kept
_MIN_TEMPLATE_AREA = 0.85  # share of its usual area below which an object may be partly hidden
_CONFIDENT_ODDS = 0.5  # mean log odds above which the mask is trusted
_MAX_UNCONFIRMED = 4  # frames for which a mask is kept without evidence that it is the object

# The mask is uncertain if its mean log odds are lower, if its size over the expected size is outside this
# range, or if the pixels that may be object too make it this many times as large.
_UNCERTAIN_ODDS = 0.75
_USUAL_SWELLING = 0.65, 1.4
_UNCERTAIN_COVER = 1.7


class ObjectFollower:
    """Follows one object from its bool mask in a first frame. Frames may come forwards or backwards."""

    def __init__(
        self, rgb: np.ndarray, mask: np.ndarray, backend: Backend, parameters: TrackerParameters
    ) -> None:
        self._backend, self._parameters = backend, parameters
        first = ObjectState.start(rgb, mask, backend)
        self._state: ObjectState | None = first
        self._outlined, self._appearance = first.outlined, first.appearance
        self._given = ObjectTemplate(rgb, mask)
        self._recent: deque[ObjectTemplate] = deque(maxlen=_MAX_TEMPLATES)
        self._age = self._unconfirmed = 0

    def step(self, rgb: np.ndarray) -> np.ndarray | None:
        """Return the object's bool mask in the next frame, or None while it is lost.

        The object is followed from its last place. It is also searched for with stored templates, and
        tracking restarts where it is found elsewhere.
        """
        state = self._state.advance(rgb, self._parameters) if self._state else None
        # The newest likeness is left to age: it may already show what is about to hide the object.
        templates = [self._given, *list(self._recent)[: _MAX_TEMPLATES - 1]]
        matches = {template: template.search(rgb, state.mask if state else None) for template in templates}
        template, best = min(matches.items(), key=lambda item: item[1].cost / (item[1].second_best + 1e-6))
        if _is_elsewhere(best) and _may_jump(state, mask := template.mask_at(best)):
            state = ObjectState.start(rgb, mask, self._backend)
            state = replace(state, outlined=self._outlined, appearance=self._appearance)
            self._unconfirmed = 0
        elif state:
            state = self._confirm(state, any(seen.at_track <= seen.cost for seen in matches.values()))
        self._state = state
        return state.cover if state else None

    @property
    def is_uncertain(self) -> bool:
        """Whether the last mask may miss much of the object, or hold much else."""
        state = self._state
        if state is None:
            return False
        (least, most), mask = _USUAL_SWELLING, state.mask
        may_be_leaving = mask[[0, -1]].any() or mask[:, [0, -1]].any()
        return bool(
            state.evidence < _UNCERTAIN_ODDS
            or state.swelling > most
            or (state.swelling < least and not may_be_leaving)
            or np.count_nonzero(state.cover) > _UNCERTAIN_COVER * np.count_nonzero(mask)
        )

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
