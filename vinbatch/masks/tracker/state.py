"""What the tracker knows of an object in one frame."""

from dataclasses import dataclass

import cv2
import numpy as np

from vinbatch.kernels.table import Backend
from vinbatch.masks.tracker.appearance import Colours, cells
from vinbatch.masks.tracker.view import View
from vinbatch.media.layout import Layout
from vinbatch.methods.exemplar.still import fill_still
from vinbatch.methods.holes import grown

RIM = 2  # pixels around the object that may be mixed with it


@dataclass(frozen=True)
class State:
    """All images are of the working size; those of one channel are float32, from 0 to 1."""

    rgb: np.ndarray
    mask: np.ndarray  # bool
    belief: np.ndarray
    shape: np.ndarray  # the beliefs of recent frames, moved with the object as a whole
    repair: np.ndarray  # the frame without the object
    made_up: np.ndarray  # where no frame has shown what the repair has
    velocity: np.ndarray
    size: float  # the square root of the area, smoothed over frames
    evidence: float  # mean log odds, from colour and motion alone, that the mask is the object
    outlined: Colours  # the object's, under the outline given
    colours: Colours  # the object's, lately
    around: Colours  # the background's, lately

    @classmethod
    def start(cls, rgb: np.ndarray, mask: np.ndarray, backend: Backend) -> "State":
        whole = mask.astype(np.float32)
        view = View.around(mask)
        crop, belief = view.cut(rgb), view.cut(whole)
        hole = grown(belief > 0, RIM)
        filled = fill_still(crop / np.float32(255), hole, Layout("rgb"), backend)
        size = float(whole.sum()) ** 0.5
        index = cells(cv2.cvtColor(crop, cv2.COLOR_RGB2Lab), belief, size * view.scale)
        colours = Colours.counted(index, belief)
        return cls(
            rgb=rgb,
            mask=mask,
            belief=whole,
            shape=whole,
            repair=view.paste(cv2.convertScaleAbs(filled, alpha=255), rgb),
            made_up=whole,
            velocity=np.zeros(2),
            size=size,
            evidence=0,
            outlined=colours,
            colours=colours,
            around=Colours.counted(index, ~hole),
        )
