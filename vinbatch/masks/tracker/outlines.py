"""From what the user drew to objects at the working size, and from those back to holes."""

from collections.abc import Iterator

import cv2
import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.masks.reduced import working_size
from vinbatch.masks.tracker.hofer import Parameters
from vinbatch.masks.tracker.view import View
from vinbatch.media.picture import Picture
from vinbatch.methods.holes import frame_of, pieces

_WORKING_PIXELS = 600_000
_APART = 0.05  # of the shorter side: parts of one outline further apart are different objects
_GRABCUT_ROUNDS = 4
_LEAST_OF_BOX = 0.15


def reduced_rgb(picture: Picture) -> np.ndarray:
    size = working_size(picture.rect, _WORKING_PIXELS)
    canvas = cv2.resize(picture.canvas(), size, interpolation=cv2.INTER_AREA)
    return picture.layout.to_rgb8(canvas.reshape(*size[::-1], -1))


def objects_in(outline: np.ndarray, is_box: bool, rgb: np.ndarray) -> Iterator[np.ndarray]:
    """Yield a bool mask of the size of `rgb` for each object in a full-size outline."""
    mask = cv2.resize(outline * np.uint8(255), rgb.shape[1::-1], interpolation=cv2.INTER_AREA) > 0
    for rect, part in pieces(mask, gap=round(_APART * min(mask.shape))):
        whole = np.zeros(mask.shape, bool)
        whole[rect.slices] = part
        yield _cut_out(whole, rgb) if is_box else whole


def hole_of(mask: np.ndarray, rect: Rect, parameters: Parameters) -> np.ndarray:
    """Return a working-size mask at the size of `rect`, grown all round."""
    away = cv2.distanceTransform((~mask).view(np.uint8), cv2.DIST_L2, 3)
    growth = max(2, parameters.growth * min(mask.shape))
    return cv2.resize(np.minimum(away, 2 * growth), (rect.width, rect.height)) <= growth


def _cut_out(box: np.ndarray, rgb: np.ndarray) -> np.ndarray:
    """Return the object in a box, by GrabCut (Rother et al. 2004); or the box, if none stands out."""
    view = View.around(box)
    inside = view.cut(box.astype(np.float32)) > 0.5
    if min(np.count_nonzero(inside), np.count_nonzero(~inside)) < 25:  # too few for its colour models
        return box
    labels = np.where(inside, cv2.GC_PR_FGD, cv2.GC_BGD).astype(np.uint8)
    cv2.setRNGSeed(0)
    ground, figure = np.zeros((2, 1, 65))
    rect = frame_of(labels)
    cv2.grabCut(view.cut(rgb), labels, rect, ground, figure, _GRABCUT_ROUNDS, cv2.GC_INIT_WITH_MASK)
    found = view.paste((labels == cv2.GC_PR_FGD).astype(np.float32)) > 0.5
    return found if np.count_nonzero(found) > _LEAST_OF_BOX * np.count_nonzero(box) else box
