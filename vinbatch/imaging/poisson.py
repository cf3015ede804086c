"""Smooth interpolation and seamless blending: solvers for Laplace's and Poisson's equations."""

import cv2
import numpy as np

from vinbatch.imaging.resize import halve
from vinbatch.kernels.reference.multigrid import add_coarse, coarsen_residual, coarsen_weights, relax
from vinbatch.kernels.table import Backend, DeviceArray

# weighted mean of a pixel's eight neighbours
_SMOOTHING_KERNEL = np.array([[1, 2, 1], [2, 0, 2], [1, 2, 1]], np.float32) / 12
_JACOBI_SWEEPS = 6  # smoothing passes on each level of `harmonic_fill`

_MID_GREY = 0.5  # fills an image that has no known pixel

_REGULARISATION = np.float32(1e-6)  # added to the diagonal, so that a region with no data has a solution
_COARSEST_SIDE = 4  # pixels; multigrid stops halving at this size


def harmonic_fill(field: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return a float32 copy of `field` with its masked values interpolated smoothly from the others.

    `field` is (H, W) or (H, W, C) with up to four channels, and `mask` is (H, W) bool. Laplace's equation
    is solved approximately, coarse to fine. If everything is masked, the result is zero.
    """
    values = field.astype(np.float32)
    unknown = mask.astype(np.uint8)
    cv2.copyTo(np.zeros_like(values), unknown, values)
    return values if mask.all() else _fill_coarse_to_fine(values, unknown)


def _fill_coarse_to_fine(values: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """Interpolate `values` in place where `unknown`: upscale a half-size fill, then smooth it."""
    if not cv2.countNonZero(unknown):
        return values
    height, width = unknown.shape
    share = halve((unknown == 0).astype(np.float32))
    coarse = halve(values).reshape(*share.shape, -1) / np.maximum(share, 1e-6)[..., None]
    coarse = _fill_coarse_to_fine(coarse, (share == 0).astype(np.uint8))
    cv2.copyTo(cv2.resize(coarse, None, fx=2, fy=2)[:height, :width], unknown, values)
    for _ in range(_JACOBI_SWEEPS):
        cv2.copyTo(
            cv2.filter2D(values, -1, _SMOOTHING_KERNEL, borderType=cv2.BORDER_REPLICATE), unknown, values
        )
    return values


def smooth_fill(canvas: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Interpolate an (H, W, C) float32 canvas smoothly from its `usable` pixels; mid grey if it has none."""
    return harmonic_fill(canvas, ~usable) if usable.any() else np.full_like(canvas, _MID_GREY)


def match_rim(fill: np.ndarray, canvas: np.ndarray, rim: np.ndarray) -> np.ndarray:
    """Add a smooth offset to `fill` so that it equals `canvas` on the bool `rim` (Pérez et al. 2003).

    Both images are (H, W, C) float32.
    """
    return fill + harmonic_fill(canvas - fill, ~rim)


def forward_differences(planes: np.ndarray) -> np.ndarray:
    """Return the (2, ..., H, W) x and y gradients of (..., H, W) planes; zero in the last column and row."""
    found = np.zeros((2, *planes.shape), planes.dtype)
    np.subtract(planes[..., 1:], planes[..., :-1], out=found[0, ..., :-1])
    np.subtract(planes[..., 1:, :], planes[..., :-1, :], out=found[1, ..., :-1, :])
    return found


def edge_minimum(plane: np.ndarray) -> np.ndarray:
    """Return (2, H, W): the minimum of each pixel and its right, then its lower, neighbour; 0 at the end."""
    found = np.zeros((2, *plane.shape), plane.dtype)
    np.minimum(plane[:, 1:], plane[:, :-1], out=found[0, :, :-1])
    np.minimum(plane[1:], plane[:-1], out=found[1, :-1])
    return found


def divergence(field: np.ndarray) -> np.ndarray:
    """Return the (..., H, W) divergence of a (2, ..., H, W) field laid out like `forward_differences`."""
    found = field[0] + field[1]
    found[..., 1:] -= field[0, ..., :-1]
    found[..., 1:, :] -= field[1, ..., :-1, :]
    return found


class PoissonSolver:
    """Multigrid solver for a weighted, screened Poisson equation.

    It minimises the sum of `data_weight * u**2 - 2 * rhs * u` and `edge_weights *
    forward_differences(u)**2`. `data_weight` is (H, W), and `edge_weights` is (2, H, W) or a number. Only
    the pixels of the (H, W) bool `domain`, and the edges between them, take part.
    """

    def __init__(
        self,
        backend: Backend,
        domain: np.ndarray,
        data_weight: np.ndarray,
        edge_weights: np.ndarray | float = 1.0,
    ) -> None:
        self._backend = backend
        self._relax, self._residual, self._add = (
            backend[relax],
            backend[coarsen_residual],
            backend[add_coarse],
        )
        finest = np.empty((3, *domain.shape), np.float32)
        np.multiply(data_weight + _REGULARISATION, domain, out=finest[0])
        np.multiply(edge_minimum(domain), edge_weights, out=finest[1:], dtype=np.float32)
        self._levels = [backend.upload(finest)]
        coarsen = backend[coarsen_weights]
        while max(size := self._levels[-1].shape[1:]) > _COARSEST_SIDE:
            self._levels.append(backend.zeros((3, (size[0] + 1) // 2, (size[1] + 1) // 2), np.float32))
            coarsen(*self._levels[-2:])

    def solve(self, rhs: np.ndarray, *, start: np.ndarray | None = None, cycles: int = 2) -> np.ndarray:
        """Return the (C, H, W) float32 solution for a (C, H, W) right-hand side.

        It starts from `start`, or from zero. Each V-cycle cuts the error to about a fifth.
        """
        backend = self._backend
        device_rhs = backend.upload(rhs.astype(np.float32, copy=False))
        values = backend.zeros(rhs.shape, np.float32) if start is None else backend.upload(start.copy())
        for cycle in range(cycles):
            self._v_cycle(0, values, device_rhs, warm=bool(cycle) or start is not None)
        return backend.download(values)

    def _v_cycle(self, level: int, values: DeviceArray, rhs: DeviceArray, *, warm: bool) -> None:
        """Improve `values` in place by one multigrid V-cycle from `level` down; `warm` also smooths first."""
        weights = self._levels[level]
        if level + 1 == len(self._levels):
            self._relax(values, weights, rhs, 8)
            return
        if warm:  # from a cold start, smoothing first would hide the overall level from the coarse grids
            self._relax(values, weights, rhs, 1)
        shape = (rhs.shape[0], *self._levels[level + 1].shape[1:])
        residual, correction = self._backend.zeros(shape, np.float32), self._backend.zeros(shape, np.float32)
        self._residual(values, weights, rhs, residual)
        self._v_cycle(level + 1, correction, residual, warm=warm)
        self._add(values, weights, correction)
        self._relax(values, weights, rhs, 2)
