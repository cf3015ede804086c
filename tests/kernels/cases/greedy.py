import numpy as np

from tests.kernels.cases.patches import _opposite_scene, _scene
from vinbatch.kernels.reference.patches import SOURCE


def _case(rng, scene, inner, shortlist=0):
    side, (height, width) = 2 * scene.radius + 1, scene.state.shape
    grid = -(-height // side), -(-width // side)
    y, x = np.moveaxis(rng.choice(np.argwhere(scene.state == SOURCE), grid), 2, 0)
    reach = rng.integers(0, 30, (4, *grid))
    box = [x - reach[0], y - reach[1], x + 1 + reach[2], y + 1 + reach[3]]
    box = np.stack(box, axis=2).clip(scene.radius, [width - scene.radius, height - scene.radius] * 2)
    cells = np.dstack([box, rng.integers(-width, 0, grid)]).astype(np.int32)
    return scene, cells, rng.integers(1, 257, (side, side), np.int32), inner, shortlist


def _smoothed(scene):
    """Ramps under slight noise, on which bounds and early exits decide."""
    y, x = np.indices(scene.state.shape)
    scene.planes[:] = scene.planes // 32 + 100 + 90 * np.sin(y / 3) * np.cos(x / 7)
    return scene


def fill_greedily(rng):
    yield _case(rng, _scene(rng, (5, 6), 2, [(32, 0)]), 1)
    yield _case(rng, _scene(rng, (9, 12), 2, [(32, 0)], missing=0), 2)
    yield _case(rng, _scene(rng, (14, 24), 2, [(32, 0)], levels=[9], missing=1), 2)
    yield _case(rng, _scene(rng, (24, 30), 3, [(16, 0), (16, 16)], levels=[0, 255]), 2)
    yield _case(rng, _smoothed(_scene(rng, (30, 44), 4, [(16, 0), (16, 16)], missing=0.95)), 3)
    yield _case(rng, _smoothed(_scene(rng, (20, 30), 3, [(32, 0)], missing=0.9)), 3, shortlist=5)
    yield _case(rng, _scene(rng, (20, 40), 8, [(0, 0), (32, 32)], missing=0.9), 6, shortlist=10**6)
    yield _case(rng, _opposite_scene(rng, 23), 15)
