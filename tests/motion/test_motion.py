import cv2
import numpy as np

from tests.methods.clips import box, texture
from vinbatch.imaging.poisson import (
    PoissonSolver,
    divergence,
    edge_minimum,
    forward_differences,
    harmonic_fill,
)
from vinbatch.imaging.warping import resize_flow, warp
from vinbatch.kernels.table import CPU
from vinbatch.motion.blocks import complete_local_flow, fit_dominant_flow, mark_hole, match_cells
from vinbatch.motion.dense import masked_flow
from vinbatch.motion.registration import register

SHAPE = 96, 160
HOLE = box(SHAPE, 32, 48, 32, 64)


def grey(seed=0):
    return cv2.convertScaleAbs(texture(*SHAPE, seed=seed)[..., 0], alpha=255)


def moved(picture, x, y):
    return warp(picture, np.full((*SHAPE, 2), (-x, -y), np.float32), cv2.INTER_LANCZOS4)


def test_the_poisson_solver_converges():
    rng = np.random.default_rng(0)
    domain = ~box((40, 53), 10, 10, 12, 20)
    ground = (rng.random(domain.shape) < 0.05).astype(np.float32)
    links = rng.uniform(0.2, 1, (2, *domain.shape)).astype(np.float32)
    load = ground * rng.normal(5, 1, (2, *domain.shape))
    values = PoissonSolver(CPU, domain, ground, links).solve(load, cycles=12)
    force = (
        load
        - ground * values
        + divergence(forward_differences(values) * (links * edge_minimum(domain))[:, None])
    )
    assert np.abs(force[:, domain]).max() < 1e-3
    assert not values[:, ~domain].any()


def test_harmonic_completion_continues_a_ramp():
    ramp = np.add.outer(np.arange(SHAPE[0]), np.arange(SHAPE[1])).astype(np.float32)
    assert np.abs(harmonic_fill(np.where(HOLE, np.nan, ramp), HOLE) - ramp).max() < 4


def test_masked_flow_crosses_a_fixed_hole():
    pair = [np.where(HOLE, np.uint8(255), picture) for picture in (grey(), moved(grey(), 3, -1))]
    assert np.abs(masked_flow(*pair, HOLE, HOLE)[HOLE] - (3, -1)).mean() < 0.3


def test_resized_flow_is_in_the_new_pixels():
    assert np.allclose(resize_flow(np.ones((4, 6, 2), np.float32), 8, 18), (3, 2))


def test_registration_ignores_masked_pixels():
    mask = box(SHAPE, 0, 0, 96, 70)
    second = np.where(mask, grey(), moved(grey(), 2.5, 1))
    matrix = register(grey(), second, mask, mask)
    assert np.allclose(cv2.perspectiveTransform(np.float32([[[120, 50]]]), matrix), (122.5, 51), atol=0.1)


def test_registration_of_blank_pictures_is_the_identity():
    assert np.array_equal(register(*np.zeros((2, *SHAPE), np.uint8)), np.eye(3))


def test_matches_are_exact_right_beside_a_hole_and_under_flicker():
    beside = box((24, 40), 7, 12, 1, 16)
    pair = mark_hole(grey(), HOLE), mark_hole(moved(grey(), 1.3, -0.4) + 9, HOLE)
    matches = match_cells(*pair, np.full((24, 40, 2), (1, 0), np.float32), beside, CPU)
    assert np.abs(matches.flow[:, beside].T - (1.3, -0.4)).mean() < 0.1


def test_local_and_dominant_flow_differ_where_a_subject_touches_the_hole():
    subject = box(SHAPE, 0, 0, 96, 60)
    first, second = np.where(subject, grey(1), grey()), np.where(subject, grey(1), moved(grey(), 4, 0))
    guess = np.where(subject[::4, ::4, None], 0, (4, 0)).astype(np.float32)
    domain = box((24, 40), 3, 7, 18, 26)
    matches = match_cells(mark_hole(first, HOLE), mark_hole(second, HOLE), guess, domain, CPU)
    local, dominant = complete_local_flow(matches, domain, CPU), fit_dominant_flow(matches, domain, CPU)
    assert local[0, 12, 12] < 0.7 and local[0, 12, 25] > 3.5
    assert np.abs(dominant[0][domain] - 4).max() < 0.2
