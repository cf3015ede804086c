"""Following one object through frames: carrying it along, giving it up, and finding it again."""

from collections import deque
from dataclasses import replace

import numpy as np

from vinbatch.kernels.table import Backend
from vinbatch.masks.tracker.hofer import Parameters
from vinbatch.masks.tracker.likeness import Likeness, Sighting
from vinbatch.masks.tracker.state import State
from vinbatch.masks.tracker.step import advanced
from vinbatch.methods.holes import bounds

_EVERY = 5  # frames between likenesses
_KEPT = 3
_WANING = 0.85  # an object with less than this share of its usual area may be going out of sight
_CONVINCING = 0.5  # log odds
_PATIENCE = 4  # frames for which a mask is kept although nothing says that it is the object


class Follower:
    """Frames may come forwards or backwards in time."""

    def __init__(self, rgb: np.ndarray, mask: np.ndarray, backend: Backend, parameters: Parameters) -> None:
        self._backend, self._parameters = backend, parameters
        first = State.start(rgb, mask, backend)
        self._state: State | None = first
        self._outlined = first.outlined
        self._given = Likeness(rgb, mask)
        self._recent: deque[Likeness] = deque(maxlen=_KEPT)
        self._age = self._doubts = 0

    def step(self, rgb: np.ndarray) -> np.ndarray | None:
        """Return the object's bool mask in the next frame, or None while it is lost."""
        state = advanced(self._state, rgb, self._parameters) if self._state else None
        # The newest likeness is left to age: it may already show what is about to hide the object.
        likenesses = [self._given, *list(self._recent)[: _KEPT - 1]]
        sightings = {likeness: likeness.sought(rgb, state.mask if state else None) for likeness in likenesses}
        likeness, best = min(sightings.items(), key=lambda item: item[1].cost / (item[1].rival + 1e-6))
        if _is_elsewhere(best) and _may_jump(state, mask := likeness.mask_at(best)):
            state = replace(State.start(rgb, mask, self._backend), outlined=self._outlined)
            self._doubts = 0
        elif state:
            state = self._checked(state, any(seen.at_track <= seen.cost for seen in sightings.values()))
        self._state = state
        return state.mask if state else None

    def _checked(self, state: State, recognised: bool) -> State | None:
        """Remember an object that is surely in view, and give up a mask that has slid off it."""
        self._age += 1
        if recognised and self._age >= _EVERY and np.count_nonzero(state.mask) > _WANING * state.size**2:
            self._recent.append(Likeness(state.rgb, state.mask))
            self._age = 0
        self._doubts = 0 if recognised or state.evidence > 0 else self._doubts + 1
        return state if self._doubts <= _PATIENCE else None


def _may_jump(state: State | None, mask: np.ndarray) -> bool:
    """A mask that still looks like the object is given up only for a sighting close by."""
    if not mask.any():
        return False
    if state is None or state.evidence < _CONVINCING:
        return True
    return not (bounds(mask).padded(round(state.size)) & bounds(state.mask)).empty


def _is_elsewhere(sighting: Sighting) -> bool:
    """Say whether the object has been seen, unmistakably, where the tracker does not have it."""
    return sighting.cost < min(0.85 * sighting.rival, 0.58 * sighting.usual, 0.8 * sighting.at_track)
