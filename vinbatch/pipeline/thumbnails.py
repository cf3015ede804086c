"""Small copies of frames, and how much of the change between two of them motion cannot explain."""

from __future__ import annotations

from functools import cached_property

import cv2
import numpy as np

from vinbatch.media.picture import Picture

_SIZE = (96, 64)
_GRID = np.dstack(np.meshgrid(*map(np.arange, _SIZE))).astype(np.float32)
_GRAIN = 1.0  # contrast, in grey levels of a thumbnail, that may be mere noise
_PATCH = (11, 11)  # over which detail is compared
_OTHER_TINT = 40.0  # mean change of chroma that counts as a wholly other picture
_OTHER_LEVEL = 80.0  # the same for luma, where there is no detail to go by


class Thumbnail:
    """A frame's luma and chroma from 0 to 255, made from a sample of the lines of one field."""

    def __init__(self, picture: Picture) -> None:
        canvas = np.stack([_shrunk(plane) for plane in picture.planes], axis=2) / picture.layout.peak
        if picture.layout.is_float:
            canvas = np.nan_to_num(canvas, posinf=1, neginf=0)
        colours = cv2.cvtColor(picture.layout.to_rgb8(canvas), cv2.COLOR_RGB2YCrCb)
        self.luma = np.ascontiguousarray(colours[..., 0])
        self.chroma = cv2.resize(colours[..., 1:], None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA)
        self.level, contrast = (float(value[0, 0]) for value in cv2.meanStdDev(self.luma))
        gain = 48 / (contrast + 4 * _GRAIN)
        # At a standard contrast and nearly a standard brightness, flicker is no change.
        self.levelled = cv2.addWeighted(self.luma, gain, self.luma, 0, 96 + self.level * (0.25 - gain))

    @cached_property
    def shapes(self) -> np.ndarray:
        """Float luma without the specks and lost blocks that differ on every frame."""
        return _despeckled(self.luma).astype(np.float32)

    def sheet(self) -> np.ndarray:
        """Return levelled luma above both chroma planes, as one grey BGR image."""
        return cv2.cvtColor(np.vstack([self.levelled, np.hstack(cv2.split(self.chroma))]), cv2.COLOR_GRAY2BGR)

    def repeats(self, other: Thumbnail) -> bool:
        """Tell whether both show one picture, as the repeated frames of a transfer do."""
        return cv2.norm(self.levelled, other.levelled, cv2.NORM_L1) < 1.5 * self.levelled.size


def unexplained(before: Thumbnail, after: Thumbnail) -> float:
    """Return about 0 for two views of one scene, 0.8 for unrelated ones, and more for other colours."""
    flow = _flow(_despeckled(after.levelled), _despeckled(before.levelled))
    moved = cv2.remap(before.shapes, flow + _GRID, None, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)
    inside = _inside_bars(before.luma, after.luma)
    mismatch, detailed = min(_mismatch(view[inside], after.shapes[inside]) for view in (moved, before.shapes))
    one, two = (np.sort(side.chroma.reshape(-1, 2), axis=0).astype(np.int16) for side in (before, after))
    level = abs(before.level - after.level) * max(1 - 4 * detailed, 0)
    return mismatch + float(np.abs(one - two).mean()) / _OTHER_TINT + level / _OTHER_LEVEL


def _shrunk(plane: np.ndarray) -> np.ndarray:
    down, across = plane.shape[0] // (6 * _SIZE[1]) * 2, plane.shape[1] // (3 * _SIZE[0])
    sample = plane[:: max(down, 2), :: max(across, 1)].astype(np.float32)
    # Two steps, as averaging is quick only by a whole factor.
    return cv2.resize(cv2.resize(sample, (2 * _SIZE[0], 2 * _SIZE[1])), _SIZE, interpolation=cv2.INTER_AREA)


def _despeckled(luma: np.ndarray) -> np.ndarray:
    return cv2.medianBlur(cv2.morphologyEx(luma, cv2.MORPH_CLOSE, np.ones((5, 5), np.uint8)), 3)


def _flow(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return flow too smooth to bend one picture into an unrelated one."""
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_ULTRAFAST)
    search.setFinestScale(1)
    return search.calc(first, second, np.zeros_like(_GRID))


def _inside_bars(first: np.ndarray, second: np.ndarray) -> tuple[slice, slice]:
    """Leave out plain borders: their edges would match across any cut."""
    spans = []
    for axis in (1, 0):
        lines = np.flatnonzero(np.maximum(first.std(axis=axis), second.std(axis=axis)) > 2 * _GRAIN)
        spans.append(slice(lines[0] + 1, lines[-1]) if len(lines) > 2 * _PATCH[0] else slice(None))
    return spans[0], spans[1]


def _mismatch(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """Return one minus the local correlation of detail where there is any, and that share of the area."""
    one, two = (cv2.GaussianBlur(luma, (0, 0), 0.7) - cv2.blur(luma, (7, 7)) for luma in (first, second))
    power_one, power_two = cv2.blur(one * one, _PATCH), cv2.blur(two * two, _PATCH)
    correlation = cv2.blur(one * two, _PATCH) / np.sqrt(np.maximum(power_one * power_two, 1e-4))
    strongest = np.maximum(power_one, power_two)
    weight = strongest**2 / (strongest**2 + (_GRAIN / 2) ** 4)
    detailed = float(weight.mean())
    return float(np.mean(weight * (1 - correlation.clip(0, 1)))) / max(detailed, 0.25), detailed
