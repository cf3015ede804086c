"""What each registered frame would paint in a hole, and what that costs (Ebdelli 2014, section 5.2)."""

import math
from typing import NamedTuple

import numpy as np

from vinbatch.imaging.regions import dilate
from vinbatch.imaging.resize import downscale_matrix, max_pool
from vinbatch.imaging.warping import is_inside, sample_points, transform_points
from vinbatch.job.geometry import Rect
from vinbatch.methods.graphcut.expansion import Lattice, lengths
from vinbatch.methods.sources import flicker
from vinbatch.motion.proxy import Proxy
from vinbatch.motion.registration import RegionHomography, RegionRegistration

_MOST_CELLS = 4000  # larger holes are labelled in coarser cells
_RING = 2  # cells round the hole, where a label can be compared with the frame itself
_PATCH_ROUNDS = 4
_MISFIT_WEIGHT = 8
# Costs in 8-bit levels: of a colour that belongs to another plane, of taking the guide where a frame
# shows the place, and of taking a frame where it does not.
_OTHER_PLANE = 30
_GUESS = 80
_UNSEEN = 100_000


class Cells:
    """The squares of a crop that get a label each: those in its hole, and a ring round them."""

    def __init__(self, rect: Rect, hole: np.ndarray, smallest: int) -> None:
        self.size = max(smallest, math.ceil((np.count_nonzero(hole) / _MOST_CELLS) ** 0.5))
        inner = max_pool(hole, self.size)
        self.lattice = Lattice(dilate(inner, _RING))
        self.ring = ~inner[self.lattice.mask]
        self.in_crop = self.lattice.positions * self.size + (self.size - 1) / 2
        self.centres = self.in_crop + rect[:2]

    def of_pixels(self, points: np.ndarray) -> np.ndarray:
        """Return the nodes of (N, 2) pixels x, y of the crop."""
        return np.asarray(self.lattice.numbers[points[:, 1] // self.size, points[:, 0] // self.size])


class Candidate(NamedTuple):
    """One plane of one frame, as the cells see it."""

    frame: int
    matrix: np.ndarray
    colours: np.ndarray
    seen: np.ndarray
    foreign: np.ndarray  # shows a region that moves by another homography


def candidate(
    cells: Cells, frame: int, source: Proxy, plane: RegionHomography, planes: RegionRegistration
) -> Candidate:
    places = transform_points(cells.centres, downscale_matrix(source.factor) @ plane.matrix)
    colours = sample_points(source.rgb, places).astype(np.float32)
    seen = is_inside(places, source.hole.shape)
    seen &= sample_points(source.hole_distance, places) > 2 + cells.size / source.factor / 2
    foreign = np.zeros_like(seen)
    if len(plane.regions) < planes.region_count:
        foreign = ~np.isin(planes.region_of(cells.lattice.smoothed(colours, 2)), plane.regions)
    return Candidate(frame, plane.matrix, colours, seen, foreign)


def energy(
    cells: Cells, candidates: list[Candidate], guide: np.ndarray, guide_weight: float, alpha: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cost and the colour of each label at each cell. The last label is the guide.

    `guide` is the (N, 3) colours of a first fill, which in the ring are the frame's own.
    """
    seen = np.array([each.seen for each in candidates])
    foreign = np.array([each.foreign for each in candidates])
    colours = np.array(
        [each.colours + flicker((guide - each.colours)[each.seen & cells.ring]) for each in candidates]
    )
    gaps, compared = lengths(colours - guide), seen & cells.ring & ~foreign
    misfit = np.log1p(((gaps**2 * compared).sum(axis=1) + 255**2) / (compared.sum(axis=1) + 1))
    inner = _unsteadiness(cells, colours, seen & ~foreign) + guide_weight * gaps
    data = _MISFIT_WEIGHT * (misfit - misfit.min())[:, None] + _OTHER_PLANE * foreign
    data += np.where(cells.ring, 2 * alpha / _RING / cells.size * gaps, inner)
    data = np.where(seen, data, _UNSEEN)
    last_resort = np.where((seen & ~foreign).any(axis=0), data.min(axis=0) + _GUESS, 0)
    painted = np.where(seen[..., None], colours, guide)
    return np.vstack([data, last_resort]), np.concatenate([painted, guide[None]])


def _unsteadiness(cells: Cells, colours: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return the RMS distance from each label's patches to those of all labels: the stationary term."""
    shares = (seen / np.maximum(seen.sum(axis=0), 1)).astype(np.float32)
    squares = lengths(colours - np.einsum("ln,lnc->nc", shares, colours)) ** 2 * seen.any(axis=0)
    squares += (shares * squares).sum(axis=0)
    return np.asarray(np.sqrt(cells.lattice.smoothed(np.ascontiguousarray(squares.T), _PATCH_ROUNDS).T))
