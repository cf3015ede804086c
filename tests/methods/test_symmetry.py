import cv2
import numpy as np
import pytest

from tests.methods.clips import run_method, texture
from vinbatch.methods import create_method

SIZE, CENTRE = 150, 75 + 75j
POINTS = np.add.outer(1j * np.arange(SIZE), np.arange(SIZE))


def polygon(radii, tilt):
    corners = CENTRE + np.array(radii) * np.exp(1j * (tilt + 2 * np.pi * np.arange(len(radii)) / len(radii)))
    corners = np.rint(np.column_stack([corners.real, corners.imag])).astype(np.int32)
    return cv2.fillPoly(np.zeros((SIZE, SIZE), np.uint8), [corners], 1) > 0


def scene(shape, hidden):
    """Return a textured shape on a textured ground, and a hole over that share of it."""
    canvas = np.where(shape[..., None], 0.6 + texture(SIZE, SIZE, seed=1) / 3, texture(SIZE, SIZE) / 3)
    edge = np.quantile(POINTS.real[shape], 1 - hidden)
    return canvas[None], ((POINTS.real >= edge) & (np.abs(POINTS - CENTRE) < 62))[None]


def outline_error(name, shape, hidden):
    """Return how far from the true outline the repair puts a pixel on the wrong side."""
    found = run_method(create_method(name, {}), *scene(shape, hidden))[0].mean(axis=2) > 0.47
    depth = sum(cv2.distanceTransform(side.view(np.uint8), cv2.DIST_L2, 0) for side in (shape, ~shape))
    return depth[found != shape].max(initial=0)


@pytest.mark.parametrize("tilt", [0, 0.2, 0.52])
def test_a_hexagon_with_two_fifths_hidden_is_completed(tilt):
    hexagon = polygon([50] * 6, tilt)
    assert outline_error("symmetry", hexagon, 0.4) <= 2
    assert outline_error("exemplar", hexagon, 0.4) > 6


@pytest.mark.parametrize(
    ("radii", "hidden"),
    [([50] * 90, 0.4), ([52, 30] * 5, 0.25), ([52] * 4, 0.2), ([50, 50, 40, 40] * 8, 0.6)],
    ids=["disc", "star", "square", "cog"],
)
def test_other_orders_are_completed(radii, hidden):
    assert outline_error("symmetry", polygon(radii, 0.1), hidden) <= 3


def test_a_shape_without_symmetry_is_left_to_exemplar():
    shot = scene(polygon([50, 25, 45, 52, 30, 48, 20, 36, 50], 0), 0.3)
    np.testing.assert_array_equal(
        *(run_method(create_method(name, {}), *shot) for name in ("symmetry", "exemplar"))
    )
