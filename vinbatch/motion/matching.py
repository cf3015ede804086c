"""Exact flow beside holes, from patches that are compared on their known pixels alone."""

from typing import NamedTuple

import cv2
import numpy as np

from vinbatch.kernels.reference.tracing import CELL, PATCH, SUBPIXELS, match_patches
from vinbatch.kernels.table import Backend

_BORDER = PATCH + 2
# Where, in cells, a patch looks for other motions to try. The first is its own.
_NEIGHBOURS = np.array(
    [
        (0, 0),
        (2, 0),
        (0, 2),
        (-2, 0),
        (0, -2),
        (5, 0),
        (0, 5),
        (-5, 0),
        (0, -5),
        (3, 3),
        (3, -3),
        (-3, 3),
        (-3, -3),
    ]
)


class Matches(NamedTuple):
    """What was measured in each cell. Where nothing was, `flow` is the guess and the rest is zero."""

    flow: np.ndarray  # (2, h, w)
    tensor: np.ndarray  # (3, h, w) sums of the slopes' products xx, xy, yy
    variance: np.ndarray  # of the residual, in grey levels
    compared: np.ndarray  # the number of pixels

    def sharpness(self) -> tuple[np.ndarray, np.ndarray]:
        """Return how well each step is pinned down, in its best and its worst direction."""
        xx, xy, yy = self.tensor / ((self.variance + 4) * PATCH**2)
        mean, spread = (xx + yy) / 2, cv2.magnitude((xx - yy) / 2, xy)
        return mean + spread, np.maximum(mean - spread, 0)

    def misfit(self, flow: np.ndarray) -> np.ndarray:
        """Return by how many times each residual would grow under another (2, h, w) flow."""
        (x, y), (xx, xy, yy) = flow - self.flow, self.tensor
        return (xx * x * x + 2 * xy * x * y + yy * y * y) / ((self.variance + 4) * PATCH**2)


def blanked(grey: np.ndarray, hole: np.ndarray) -> np.ndarray:
    """Return a uint8 picture in the form that `match_cells` takes, without what is in its hole."""
    marked = grey.astype(np.int16)
    marked[hole] = -1
    return cv2.copyMakeBorder(marked, *(_BORDER,) * 4, cv2.BORDER_CONSTANT, value=-1)


def match_cells(
    first: np.ndarray, second: np.ndarray, guess: np.ndarray, wanted: np.ndarray, backend: Backend
) -> Matches:
    """Measure the flow between two `blanked` pictures in the `wanted` cells of a (h, w, 2) guess."""
    rows, columns = np.nonzero(wanted)
    corners = np.stack([columns, rows], axis=1) * CELL + _BORDER + (CELL - PATCH) // 2
    reach = np.abs(_NEIGHBOURS).max()
    fine = np.pad(
        np.rint(guess * SUBPIXELS).astype(np.int32), ((reach, reach), (reach, reach), (0, 0)), "edge"
    )
    around = ((rows + reach) * fine.shape[1] + columns + reach)[:, None] + _NEIGHBOURS @ (1, fine.shape[1])
    arrays = first, second, corners.astype(np.int32), fine.reshape(-1, 2).take(around, axis=0)
    found = backend.zeros((len(rows), 7), np.float32)
    backend[match_patches](*map(backend.upload, arrays), found)  # type: ignore[call-arg]
    planes = np.zeros((7, *wanted.shape), np.float32)
    planes[:2] = guess.transpose(2, 0, 1)
    planes[:, rows, columns] = backend.download(found).T
    return Matches(planes[:2], planes[2:5], planes[5], planes[6])
