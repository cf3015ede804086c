"""Taking the frozen grain out of a plate, and making fresh grain, with the model that `flow` uses."""

from collections.abc import Mapping

import cv2
import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.kernels.table import CPU
from vinbatch.media.picture import Picture
from vinbatch.methods.base import Clip, Context
from vinbatch.methods.flow.fields import FlowCache
from vinbatch.methods.flow.grain import GrainModel, measure_grain

_WINDOW = 7, 7  # pixels over which detail is compared with the grain
_IN_FINE_DETAIL = 0.7  # the share of the grain's variance that a blur removes


def grain_of(
    frame: int, pictures: Mapping[int, Picture], holes: Mapping[int, np.ndarray | None]
) -> GrainModel:
    """Return the grain of a whole frame. `pictures` and (H, W) bool `holes` hold it and its neighbours."""
    frames, picture = range(min(pictures), max(pictures) + 1), pictures[frame]
    # Grain is measured beside holes, so a sparse lattice of them spreads the measurement over the picture.
    lattice, hole = np.zeros(picture.planes[0].shape, bool), holes[frame]
    lattice[:: max(picture.rect.height // 6, 24), :: max(picture.rect.width // 6, 24)] = True
    masks = {**holes, frame: lattice if hole is None else lattice | hole}
    uploaded = {number: CPU.upload_picture(each) for number, each in pictures.items()}
    clip = Clip(frames, frames, frames, picture.rect, picture.layout, uploaded.__getitem__, masks.get, CPU)
    return measure_grain(CPU, FlowCache(clip, Context(1, 1)), frame, frames, picture.layout.channels)


def remove_grain(canvas: np.ndarray, model: GrainModel) -> np.ndarray:
    """Return an (H, W, C) canvas without the fine detail that is no stronger than the grain."""
    taps = _whole_filter(model.taps[1])
    taps /= taps.sum()
    fine = canvas - cv2.sepFilter2D(canvas, -1, taps, taps).reshape(canvas.shape)
    power = cv2.blur(np.square(fine).mean(axis=2), _WINDOW)
    share = np.minimum(_IN_FINE_DETAIL * model.variance[0] / np.maximum(power, 1e-12), 1)
    return np.asarray(canvas - share[..., None] * fine)


def make_grain(model: GrainModel, rect: Rect, channels: int, seed: int) -> np.ndarray:
    """Return (height, width, channels) float32 grain for a rectangle of a frame."""
    random = np.random.default_rng([seed, rect.left, rect.top])
    noise = random.random((rect.height, rect.width, 3), np.float32) - np.float32(0.5)
    taps = _whole_filter(model.taps[0])
    return np.asarray(cv2.transform(cv2.sepFilter2D(noise, -1, taps, taps), model.mix)[..., :channels])


def _whole_filter(half: np.ndarray) -> np.ndarray:
    """Return a symmetric filter, given its centre and one side, without the zeros at its ends."""
    return np.trim_zeros(np.concatenate([half[:0:-1], half]))
