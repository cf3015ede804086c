"""Least squares on a pixel grid, as a sheet of springs brought to rest by multigrid."""

import numpy as np

from vinbatch.kernels.reference.multigrid import add_coarse, coarsen_residual, coarsen_springs, relax
from vinbatch.kernels.table import Backend, DeviceArray

_SLACK = np.float32(1e-6)  # holds a part that nothing else holds
_COARSEST_SIDE = 4


def differences(planes: np.ndarray) -> np.ndarray:
    """Return (2, ..., H, W): each pixel's right and lower neighbour less itself; zero at the border."""
    found = np.zeros((2, *planes.shape), planes.dtype)
    np.subtract(planes[..., 1:], planes[..., :-1], out=found[0, ..., :-1])
    np.subtract(planes[..., 1:, :], planes[..., :-1, :], out=found[1, ..., :-1, :])
    return found


def lesser_end(plane: np.ndarray) -> np.ndarray:
    """Return (2, H, W): the lesser value at the ends of each link to the right and down."""
    found = np.zeros((2, *plane.shape), plane.dtype)
    np.minimum(plane[:, 1:], plane[:, :-1], out=found[0, :, :-1])
    np.minimum(plane[1:], plane[:-1], out=found[1, :-1])
    return found


def divergence(links: np.ndarray) -> np.ndarray:
    """Return what the (2, ..., H, W) links carry out of each pixel."""
    found = links[0] + links[1]
    found[..., 1:] -= links[0, ..., :-1]
    found[..., 1:, :] -= links[1, ..., :-1, :]
    return found


class Springs:
    """Minimises the sum of `ground * u**2 - 2 * load * u` and of `links * differences(u)**2`.

    Only the pixels of the (H, W) bool `domain`, and the links between them, take part.
    """

    def __init__(
        self, backend: Backend, domain: np.ndarray, ground: np.ndarray, links: np.ndarray | float = 1.0
    ) -> None:
        self._backend = backend
        self._relax, self._residual, self._add = (
            backend[relax],
            backend[coarsen_residual],
            backend[add_coarse],
        )
        finest = np.empty((3, *domain.shape), np.float32)
        np.multiply(ground + _SLACK, domain, out=finest[0])
        np.multiply(lesser_end(domain), links, out=finest[1:], dtype=np.float32)
        self._levels = [backend.upload(finest)]
        coarsen = backend[coarsen_springs]
        while max(size := self._levels[-1].shape[1:]) > _COARSEST_SIDE:
            self._levels.append(backend.zeros((3, (size[0] + 1) // 2, (size[1] + 1) // 2), np.float32))
            coarsen(*self._levels[-2:])

    def solve(self, load: np.ndarray, *, start: np.ndarray | None = None, cycles: int = 2) -> np.ndarray:
        """Return the (C, H, W) float32 values `u`. Each cycle cuts the error to about a fifth."""
        backend = self._backend
        forces = backend.upload(load.astype(np.float32, copy=False))
        values = backend.zeros(load.shape, np.float32) if start is None else backend.upload(start.copy())
        for cycle in range(cycles):
            self._cycle(0, values, forces, warm=bool(cycle) or start is not None)
        return backend.download(values)

    def _cycle(self, level: int, values: DeviceArray, load: DeviceArray, *, warm: bool) -> None:
        springs = self._levels[level]
        if level + 1 == len(self._levels):
            self._relax(values, springs, load, 8)
            return
        if warm:  # from a cold start, smoothing first would hide the overall level from the coarse grids
            self._relax(values, springs, load, 1)
        shape = (load.shape[0], *self._levels[level + 1].shape[1:])
        residual, correction = self._backend.zeros(shape, np.float32), self._backend.zeros(shape, np.float32)
        self._residual(values, springs, load, residual)
        self._cycle(level + 1, correction, residual, warm=warm)
        self._add(values, springs, correction)
        self._relax(values, springs, load, 2)
