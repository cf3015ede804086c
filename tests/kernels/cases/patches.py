import numpy as np

from vinbatch.kernels.reference.patches import KNOWN, LARGEST_RADIUS, MISSING, SOURCE, VOID, Scene


def _scene(rng, shape, radius, weights, levels=range(256), missing=0.5):
    """Sources lie in the upper left, holes and ignored pixels to their right."""
    side = 2 * radius + 1
    state = rng.choice([MISSING, VOID, KNOWN], shape, p=[missing, (1 - missing) / 8, (1 - missing) * 7 / 8])
    clear = max(side, shape[1] // 2)
    state[:, :clear] = KNOWN
    state[radius : shape[0] - radius, radius : clear - radius] = SOURCE
    state = np.pad(state, radius).astype(np.uint8)
    planes = rng.choice(levels, (len(weights), 3, *state.shape)).astype(np.uint8)
    table = np.array([[0, hole, given, given, given] for given, hole in weights], np.int32)
    return Scene(planes, state, table, radius)


def _opposite_scene(rng, radius):
    """The largest distance there can be: black against white at full weight."""
    side = 2 * radius + 1
    scene = _scene(rng, (side, 2 * side), radius, [(32, 32)], [0], missing=1)
    scene.planes[:, :, scene.state == MISSING] = 255
    return scene


def _scenes(rng):
    yield _scene(rng, (5, 6), 2, [(32, 0)])
    yield _scene(rng, (17, 31), 4, [(16, 6), (16, 16)])
    yield _scene(rng, (12, 24), 3, [(5, 1)], levels=[7])
    yield _scene(rng, (21, 44), 9, [(1, 0), (31, 31)], levels=[0, 255])
    yield _opposite_scene(rng, LARGEST_RADIUS)


def _fields(rng):
    for scene in _scenes(rng):
        stride = int(rng.integers(scene.radius // 2, scene.radius + 1))
        shape = scene.state[
            scene.radius : -scene.radius : stride, scene.radius : -scene.radius : stride
        ].shape
        field = rng.choice(np.flatnonzero(scene.state == SOURCE), shape)
        yield scene, np.where(rng.random(shape) < 0.8, field, -1).astype(np.int32), stride


def patch_distances(rng):
    for scene, count in zip(_scenes(rng), (0, 9, 3, 2, 40), strict=True):
        targets = rng.choice(np.flatnonzero(scene.state != VOID), count)
        candidates = rng.integers(-9, scene.state.size + 9, (count, 150))
        candidates[:, 0] = np.flatnonzero(scene.state == SOURCE)[-1]
        yield scene, targets.astype(np.int32), candidates.astype(np.int32)


def improve_field(rng):
    for (scene, field, stride), count in zip(_fields(rng), (0, 40, 8, 8, 1), strict=True):
        yield scene, field, stride, rng.integers(-90, 90, (7, count), np.int32)


def vote_field(rng):
    for scene, field, stride in _fields(rng):
        costs = 2 ** rng.integers(0, 36, field.shape)
        yield scene, field, stride, costs, 2 ** rng.integers(0, 17, field.shape, np.int32)
