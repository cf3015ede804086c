"""Telling an object from its surroundings by the nearest remembered samples of colour and texture.

Colour histograms confuse things of one colour, and soon learn the tracker's own mistakes. Here the samples
of the outlined frame are kept for good, and they decide which later samples may be learnt.
"""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from vinbatch.masks.tracker.segmentation import to_weighted_lab

_STRIDE = 2  # pixels between the places that are described
_CONTEXT_WEIGHT = 0.7  # of the colour around a place, against its own
_TEXTURE_WEIGHT = 7.0  # Lab units for each factor of e in the strength of the texture
_NOISE = 12.0  # squared distance below which two samples count as equal
_OUTLINED_SAMPLES = 400  # of the object, of its surroundings, and of the rest of the outlined frame
_SAMPLES_PER_FRAME = 120  # of the object that are learnt; twice as many of its surroundings
_FRAMES_KEPT = 4
_VETO = 0.7  # log odds by the outlined frame's samples, against which nothing is learnt


def describe(rgb: np.ndarray) -> np.ndarray:
    """Return (h, w, 9) float32 features of a uint8 image, for every `_STRIDE` pixels each way.

    They are the colour, the colour around it, and the strength of the texture: across, down and coarse.
    """
    size = tuple(-(-side // _STRIDE) for side in rgb.shape[1::-1])
    lab = to_weighted_lab(rgb)
    colour = cv2.resize(lab, size, interpolation=cv2.INTER_AREA)
    context = cv2.GaussianBlur(colour, (0, 0), 1.5)
    slopes = [cv2.Sobel(lab[..., 0], cv2.CV_32F, across, 1 - across, scale=1 / 8) for across in (1, 0)]
    fine = cv2.resize(np.abs(cv2.merge(slopes)), size, interpolation=cv2.INTER_AREA)
    texture = cv2.GaussianBlur(np.dstack([fine, np.abs(colour - context)[..., 0]]), (0, 0), 1.5)
    return np.dstack([colour, _CONTEXT_WEIGHT * context, _TEXTURE_WEIGHT * np.log(texture + 0.5)])


def _pick(features: np.ndarray, where: np.ndarray, count: int) -> np.ndarray:
    """Return up to `count` evenly spread (N, 9) samples of `features` from a bool mask of the image."""
    samples = features[where[::_STRIDE, ::_STRIDE]]
    return samples[np.linspace(0, len(samples) - 1, min(count, len(samples))).astype(int)]


def _log_distances(features: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Return the (h, w) log of each feature's squared distance from the nearest of (N, 9) samples."""
    flat = features.reshape(-1, features.shape[2])
    if not len(samples):
        return np.full(features.shape[:2], 10, np.float32)
    squares = (-2 * samples) @ flat.T
    squares += np.square(samples).sum(axis=1, keepdims=True)
    return np.log(squares.min(axis=0) + np.square(flat).sum(axis=1) + _NOISE).reshape(features.shape[:2])


@dataclass(frozen=True)
class AppearanceModel:
    """(N, 9) samples of an object and of its background: from the outlined frame, and from recent ones."""

    outlined: np.ndarray
    outlined_background: np.ndarray
    recent: tuple[np.ndarray, ...]
    recent_background: tuple[np.ndarray, ...]

    @classmethod
    def from_outline(
        cls, crop: np.ndarray, inside: np.ndarray, outside: np.ndarray, whole: np.ndarray, far: np.ndarray
    ) -> "AppearanceModel":
        """Sample a uint8 `crop` in two bool masks, and the `whole` frame at the same scale in mask `far`."""
        features = describe(crop)
        own, near = (_pick(features, mask, _OUTLINED_SAMPLES) for mask in (inside, outside))
        return cls(own, np.vstack([near, _pick(describe(whole), far, _OUTLINED_SAMPLES)]), (), ())

    def odds(self, features: np.ndarray, size: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """Return log odds of being object at a width and height: by the outlined frame, and by all."""
        own, other = (_log_distances(features, each) for each in (self.outlined, self.outlined_background))
        by_outline = other - own
        if self.recent:
            own = np.minimum(own, _log_distances(features, np.vstack(self.recent)))
            other = np.minimum(other, _log_distances(features, np.vstack(self.recent_background)))
        return cv2.resize(by_outline, size), cv2.resize(other - own, size)

    def update(
        self, features: np.ndarray, inside: np.ndarray, outside: np.ndarray, by_outline: np.ndarray
    ) -> "AppearanceModel":
        """Return the model with samples from two bool masks, except where the odds `by_outline` disagree."""
        own = _pick(features, inside & (by_outline > -_VETO), _SAMPLES_PER_FRAME)
        other = _pick(features, outside & (by_outline < _VETO), 2 * _SAMPLES_PER_FRAME)
        return replace(
            self,
            recent=(own, *self.recent)[:_FRAMES_KEPT],
            recent_background=(other, *self.recent_background)[:_FRAMES_KEPT],
        )
