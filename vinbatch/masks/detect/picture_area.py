"""Finding the part of a frame that is picture, so that detectors leave its borders alone.

Outside it lie letterbox bars, the gate's edge, frame lines, perforations and the sound track of an
overscanned film, and a tape's head-switching band and VITC or caption lines. Each side is found from
profiles: a few numbers for each row and each column.
"""

import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.kernels.table import Backend, DeviceArray

_STEP = 4  # pixels between the samples of a profile's line
_BAR_REACH = 0.25  # share of the picture, from each side, in which a bar may end
_MIN_BAR = 0.012  # width of a bar that does not touch the side, as a share; a thinner one may be a scratch
_FLAT = 2.0  # grey levels by which a line of a bar deviates from its median on average, beyond its grain
_MAX_DEVIATION = 20.0  # grey levels; a speck on a bar counts as no more than this
_BLACK, _WHITE = 45, 235  # grey levels beyond which a bar lies
_MIN_EDGE, _EDGE_WIDTH = 14, 6  # a bar ends in a step of this many grey levels within this many pixels
_UNSTABLE_REACH = 0.07  # share of the picture, from each side, in which lines may hold data or tape noise
_UNSTABLE_RATIO, _UNSTABLE_LEVELS = 3.0, 5.0  # such a line changes by this times the usual, plus this
_MARGIN = 3  # pixels beside a border, in which it moves with the gate's weave


def measure_profiles(backend: Backend, clean: DeviceArray, disagreement: DeviceArray) -> list[DeviceArray]:
    """Return the (3, W) profile of the columns and the (3, H) profile of the rows, on the backend.

    `clean` is the (H, W) luma without marks, and `disagreement` the difference between two aligned
    neighbours. A profile has each line's median level, mean deviation from that, and mean disagreement.
    """
    xp, profiles = backend.xp, []
    # Only the middle of each line counts, since a sound track runs through the frame lines.
    down, across = (slice(side // 5, side - side // 5, _STEP) for side in clean.shape)
    for axis, samples in enumerate((np.s_[down], np.s_[:, across])):
        levels = xp.median(clean[samples], axis=axis, keepdims=True)
        deviations = xp.minimum(xp.abs(clean[samples] - levels), _MAX_DEVIATION).mean(axis=axis)
        profiles.append(xp.stack([levels.ravel(), deviations, disagreement[samples].mean(axis=axis)]))
    return profiles


def find_picture_area(columns: np.ndarray, rows: np.ndarray) -> Rect:
    """Return the rectangle inside all borders, from the two profiles of `measure_profiles`."""
    left, right, top, bottom = (_border_width(p) for p in (columns, columns[:, ::-1], rows, rows[:, ::-1]))
    return Rect(left, top, columns.shape[1] - right, rows.shape[1] - bottom)


def _border_width(profile: np.ndarray) -> int:
    """Return how many lines at the start of a profile are not picture."""
    levels, deviations, changes = profile
    count = len(levels)
    if count < 8 * _EDGE_WIDTH:
        return 0
    usual = np.median(changes[count // 4 : -count // 4])
    unstable = changes[: round(_UNSTABLE_REACH * count)] > _UNSTABLE_RATIO * usual + _UNSTABLE_LEVELS
    # A few changing lines away from the side are a scratch or a dropout.
    wide = max(2 * _MIN_BAR * count, _EDGE_WIDTH)
    ends = [stop for start, stop in _runs(unstable) if start < _EDGE_WIDTH or stop - start >= wide]
    flat = (deviations < _FLAT + changes / 2) & ((levels < _BLACK) | (levels > _WHITE))
    flat[0] |= levels[0] < levels[1:_EDGE_WIDTH].max() / 2  # a sliver of the gate
    for start, stop in _runs(flat):
        if stop <= _BAR_REACH * count and (start == 0 or stop - start >= max(_MIN_BAR * count, _EDGE_WIDTH)):
            steps = np.abs(levels[stop : stop + _EDGE_WIDTH] - levels[stop - 1])
            if steps.max() > _MIN_EDGE:
                ends.append(stop + int(np.argmax(steps > 0.8 * steps.max())))
    return max(ends) + _MARGIN if ends else 0


def _runs(flags: np.ndarray) -> list[list[int]]:
    """Return the start and the exclusive end of each run of true values in a 1-D bool array."""
    return list(np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).tolist())
