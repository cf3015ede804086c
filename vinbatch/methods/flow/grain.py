"""Measuring the grain beside a hole, and giving a repair what it lacks of it."""

from dataclasses import dataclass

import cv2
import numpy as np

from vinbatch.imaging.warping import pixel_grid
from vinbatch.methods.base import Clip
from vinbatch.methods.flow.candidates import sample_frame
from vinbatch.methods.flow.fields import FlowCache

_PROBES = 16
_QUIET = 0.1, 0.4  # the quantiles of the residual between which it is taken for grain alone
_DEAD = 0.02  # a residual this small comes from black bars or clipped highlights


@dataclass(frozen=True)
class GrainModel:
    """Gaussian noise: its covariance between components, and the blur that gives it its size."""

    covariance: np.ndarray
    size: float = 0.0

    @property
    def variance(self) -> float:
        return float(np.trace(self.covariance)) / len(self.covariance)

    def renewed(
        self, image: np.ndarray, frozen: np.ndarray, moving: np.ndarray, *, strength: float, seed: int
    ) -> np.ndarray:
        """Take the `frozen` share of an image's grain out, and make up what the `moving` share lacks."""
        if self.variance <= 0:
            return image
        fine = image - _blurred(image, 0.8 + self.size)
        local = cv2.blur(np.square(fine).mean(axis=0), (7, 7))
        noisy = np.minimum(1, 0.7 * self.variance / np.maximum(local, 1e-12))
        lacking = strength * np.sqrt(np.maximum(1 - moving, 0))
        return image - fine * (frozen * noisy * min(strength, 1)) + self._noise(image.shape, seed) * lacking

    def _noise(self, shape: tuple[int, ...], seed: int) -> np.ndarray:
        noise = _blurred(np.random.default_rng(seed).random(shape, np.float32) - 0.5, self.size)
        powers, axes = np.linalg.eigh(self.covariance)
        mix = (axes * np.sqrt(np.maximum(powers, 0)) / max(np.sqrt(np.square(noise[0]).mean()), 0.01)).astype(
            np.float32
        )
        return (mix @ noise.reshape(len(mix), -1)).reshape(shape)


def measure_grain(clip: Clip, flows: FlowCache, frame: int) -> GrainModel:
    """Return the grain of what differs from a neighbouring frame, where the flow fits best."""
    neighbours = {
        other: _quiet(flows.between(frame, other).sparse_matches)
        for other in (frame - 1, frame + 1)
        if other in clip.frames
    }
    # One of the two may repeat this frame, grain and all.
    other = max(neighbours, key=lambda other: neighbours[other][:, 4].sum(), default=None)
    if other is None or not len(neighbours[other]):
        return GrainModel(np.zeros((clip.layout.channels,) * 2))
    sparse_matches = (neighbours[other][:, :4] * flows.scale).astype(np.float32)
    residuals = _residuals(clip, frame, other, sparse_matches, 4 + 4 * min(flows.scale, 3))
    samples = residuals.reshape(-1, residuals.shape[3]).astype(float)
    power = max(float(np.square(residuals[..., 0]).mean()), 1e-20)
    slope = np.mean([np.square(np.diff(residuals[..., 0], axis=axis)).mean() for axis in (1, 2)])
    correlation = np.clip(1 - slope / (2 * power), 1e-3, 0.95)
    return GrainModel(samples.T @ samples / len(samples) / 2, float(0.5 / np.sqrt(-np.log(correlation))))


def _quiet(sparse_matches: np.ndarray) -> np.ndarray:
    alive = sparse_matches[:, 4] > _DEAD
    if 3 * alive.sum() <= len(sparse_matches):
        return sparse_matches[:0]
    order = np.flatnonzero(alive)[np.argsort(sparse_matches[alive, 4], kind="stable")]
    return sparse_matches[order[(np.linspace(*_QUIET, _PROBES) * len(order)).astype(int)]]


def _residuals(clip: Clip, frame: int, other: int, sparse_matches: np.ndarray, side: int) -> np.ndarray:
    """Return (N, side, side, C): how the probed squares change, apart from their brightness."""
    here = sparse_matches[:, None, None, :2] + pixel_grid(side, side) - side // 2
    own, moved = (
        sample_frame(clip, number, points.reshape(-1, 2)).reshape(-1, side, side, 4)
        for number, points in ((frame, here), (other, here + sparse_matches[:, None, None, 2:4]))
    )
    change = (own - moved)[..., : clip.layout.channels]
    whole = (own[..., 3] * moved[..., 3] > 0).all(axis=(1, 2), keepdims=True)[..., None]
    return (change - change.mean(axis=(1, 2), keepdims=True)) * whole


def _blurred(planes: np.ndarray, sigma: float) -> np.ndarray:
    return np.stack([cv2.GaussianBlur(plane, (0, 0), max(sigma, 0.1)) for plane in planes])
