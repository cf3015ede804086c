"""A removed object's shadow lies on the ring, and a seamless blend would spread it through the hole."""

import cv2
import numpy as np

from vinbatch.imaging.poisson import PoissonSolver, divergence, edge_minimum
from vinbatch.imaging.resize import downscale_planes, max_pool_exact, repeat_pixels
from vinbatch.kernels.table import Backend
from vinbatch.methods.flow.sheet import Sheet

_DIMMING = 0.2  # a ring that lacks this share of its light may be in shadow, and one that lacks twice that is
_BLACK = 0.02  # keeps noise in the dark from counting as a large share
_WINDOW = 5, 5  # at half the working size; over this, the errors of a misplaced texture cancel
_SEAM_HOLD = np.float32(4e-4)


def shadow_on_ring(
    sheet: Sheet,
    known: np.ndarray,
    blend: np.ndarray,
    seams: np.ndarray,
    covered: np.ndarray,
    backend: Backend,
) -> np.ndarray | None:
    """Return what shadows add to the `known` ring, if there are any and the hole is deep enough to stain.

    `seams` are the slopes of the `blend` that no candidate has. With those closed, the blend says what
    the ring should show where it is `covered`, but for flicker, which is taken to be the median error.
    """
    factor, where = 2 * sheet.scale, sheet.ring & covered
    share = downscale_planes(where.astype(np.float32), factor)
    domain, on_ring = max_pool_exact(sheet.domain, factor), share > 0
    if not on_ring.any() or on_ring.sum() > domain.sum() / 2:
        return None
    load = downscale_planes(divergence(seams * edge_minimum(covered)[:, None]), factor) * factor**2
    offset = PoissonSolver(backend, domain, np.full(domain.shape, _SEAM_HOLD)).solve(load)
    error = downscale_planes((known - blend) * where, factor) / np.maximum(share, 1e-3)
    offset += np.median((error - offset)[:, on_ring], axis=1)[:, None, None]
    lacking = cv2.blur((offset[0] - error[0]) * share, _WINDOW)
    light = cv2.blur(downscale_planes((known[0] + np.float32(_BLACK)) * where, factor), _WINDOW) + lacking
    shaded = np.clip(lacking / np.maximum(light, 1e-6) / _DIMMING - 1, 0, 1) * on_ring
    if not shaded.any():
        return None
    expected = blend + np.stack([cv2.resize(plane, sheet.shape[::-1]) for plane in offset])
    return (known - expected) * (repeat_pixels(shaded, factor) * where)
