"""Scoring a segment's repairs as they are made, and keeping crops of the most visible one."""

from __future__ import annotations

import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import cv2
import numpy as np

from vinbatch.job.files import atomic
from vinbatch.job.geometry import Rect
from vinbatch.job.workdir import FORMAT_VERSION, refuse_newer
from vinbatch.media.picture import Picture

if TYPE_CHECKING:
    from vinbatch.analytics.visibility import HoleJudge

_MIN_CROP_SIZE = (160, 120)  # source pixels across and down, so that a speck is seen in its setting
_MAX_STORED_SIDE = 480
_JPEG = [cv2.IMWRITE_JPEG_QUALITY, 92, cv2.IMWRITE_JPEG_SAMPLING_FACTOR, cv2.IMWRITE_JPEG_SAMPLING_FACTOR_444]


@dataclass(frozen=True)
class ReviewCrops:
    """One repair as a player would show it: `before` and `after` are JPEG files, `mask` is a PNG."""

    frame: int
    before: bytes
    mask: bytes
    after: bytes

    @staticmethod
    def load(path: Path) -> ReviewCrops | None:
        """Read stored before, mask and after crops. Return None if the file is missing or damaged."""
        try:
            with path.open("rb") as file, np.load(file) as stored:
                version = int(stored["version"])
                if version <= FORMAT_VERSION:
                    images = (stored[name].tobytes() for name in ("before", "mask", "after"))
                    return ReviewCrops(int(stored["frame"]), *images)
        except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
            return None
        refuse_newer(path, version)
        return None


class _ScoredFrame(NamedTuple):
    score: float
    frame: int
    before: Picture
    after: Picture
    hole: np.ndarray
    spot: Rect


class VisibilityScorer:
    """Scores each repaired frame of one segment, and remembers the most visible repair.

    A player shows the stored picture turned `quarter_turns` times anticlockwise, then `mirrored`.
    """

    def __init__(self, quarter_turns: int = 0, mirrored: bool = False) -> None:
        self._quarter_turns = quarter_turns
        self._mirrored = mirrored
        self._previous: dict[int, Picture] = {}
        self._judge: HoleJudge | None = None
        self._worst: _ScoredFrame | None = None

    def score_frame(self, frame: int, before: Picture, after: Picture, hole: np.ndarray) -> float:
        """Return the frame's visibility score. Frames come in order, and must not be changed later."""
        from vinbatch.analytics.visibility import HoleJudge  # which loads Numba, and reports need none

        hole = np.ascontiguousarray(hole, dtype=bool)
        if self._judge is None or self._judge.hole is not hole:
            self._judge = HoleJudge(hole)
        score, spot = self._judge.score(after, self._previous.get(frame - 1))
        self._previous = {frame: after}
        if self._worst is None or score > self._worst.score:
            self._worst = _ScoredFrame(score, frame, before, after, hole, spot)
        return score

    def save(self, path: Path) -> None:
        """Write before, mask and after crops of the most visible repair, if any frame was scored."""
        if (worst := self._worst) is None:
            return
        crop = self._crop_around(
            _hole_bounds_near(worst.hole, worst.spot, worst.after.rect), worst.after.rect
        )
        images = (
            _crop_to_bgr(worst.before, crop),
            worst.hole[crop.slices] * np.uint8(255),
            _crop_to_bgr(worst.after, crop),
        )
        before, mask, after = (self._orient(_limit_size(image)) for image in images)
        with atomic(path, durable=False) as partial, partial.open("wb") as file:
            np.savez(
                file,
                version=FORMAT_VERSION,
                frame=worst.frame,
                before=cv2.imencode(".jpg", before, _JPEG)[1],
                mask=cv2.imencode(".png", (mask > 0) * np.uint8(255), [cv2.IMWRITE_PNG_BILEVEL, 1])[1],
                after=cv2.imencode(".jpg", after, _JPEG)[1],
            )

    def _crop_around(self, bounds: Rect, picture: Rect) -> Rect:
        """Return a crop around `bounds` that shows as 4:3, where the picture has room for one."""
        across, down = _MIN_CROP_SIZE[::-1] if self._quarter_turns % 2 else _MIN_CROP_SIZE
        scale = max(1.0, 1.4 * bounds.width / across, 1.4 * bounds.height / down)
        width, height = min(round(across * scale), picture.width), min(round(down * scale), picture.height)
        left = min(max((bounds.left + bounds.right - width) // 2, 0), picture.width - width)
        top = min(max((bounds.top + bounds.bottom - height) // 2, 0), picture.height - height)
        return Rect(left, top, left + width, top + height)

    def _orient(self, image: np.ndarray) -> np.ndarray:
        """Rotate and mirror an image as a player would show it."""
        turned = np.rot90(image, self._quarter_turns)
        return np.ascontiguousarray(turned[:, ::-1] if self._mirrored else turned)


def _hole_bounds_near(hole: np.ndarray, spot: Rect, picture: Rect) -> Rect:
    """Return the bounding box of the hole near `spot`: all of a logo, but only part of a long scratch."""
    reach = spot.padded(4 * spot.width) & picture
    _, labels = cv2.connectedComponents(hole[reach.slices].astype(np.uint8))
    label = np.bincount(labels[spot.within(reach).slices].ravel())[1:].argmax() + 1
    x, y, width, height = cv2.boundingRect((labels == label).view(np.uint8))
    return Rect(reach.left + x, reach.top + y, reach.left + x + width, reach.top + y + height)


def _crop_to_bgr(picture: Picture, crop: Rect) -> np.ndarray:
    """Return a rectangle of the picture as 8-bit BGR."""
    return cv2.cvtColor(picture.layout.to_rgb8(picture.canvas(crop)), cv2.COLOR_RGB2BGR)


def _limit_size(image: np.ndarray) -> np.ndarray:
    """Downscale an image so that its longer side is at most 480 pixels."""
    height, width = image.shape[:2]
    scale = _MAX_STORED_SIDE / max(height, width)
    if scale >= 1:
        return image
    size = max(1, round(width * scale)), max(1, round(height * scale))
    return cv2.resize(image, size, interpolation=cv2.INTER_AREA)
