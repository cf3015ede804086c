import cv2
import numpy as np
import pytest

from tests.methods.clips import box, texture
from vinbatch.kernels.table import CPU
from vinbatch.motion.blind import blind_flow
from vinbatch.motion.completion import harmonic
from vinbatch.motion.layers import dominant_flow, local_flow
from vinbatch.motion.matching import blanked, match_cells
from vinbatch.motion.registration import register
from vinbatch.motion.springs import Springs, differences, divergence, lesser_end
from vinbatch.motion.warping import resize_flow, warp

SHAPE = 96, 160
HOLE = box(SHAPE, 32, 48, 32, 64)


def grey(seed=0):
    return cv2.convertScaleAbs(texture(*SHAPE, seed=seed)[..., 0], alpha=255)


def moved(picture, x, y):
    return warp(picture, np.full((*SHAPE, 2), (-x, -y), np.float32), cv2.INTER_LANCZOS4)


def test_springs_come_to_rest():
    rng = np.random.default_rng(0)
    domain = ~box((40, 53), 10, 10, 12, 20)
    ground = (rng.random(domain.shape) < 0.05).astype(np.float32)
    links = rng.uniform(0.2, 1, (2, *domain.shape)).astype(np.float32)
    load = ground * rng.normal(5, 1, (2, *domain.shape))
    values = Springs(CPU, domain, ground, links).solve(load, cycles=12)
    force = load - ground * values + divergence(differences(values) * (links * lesser_end(domain))[:, None])
    assert np.abs(force[:, domain]).max() < 1e-3
    assert not values[:, ~domain].any()


def test_harmonic_completion_continues_a_ramp():
    ramp = np.add.outer(np.arange(SHAPE[0]), np.arange(SHAPE[1])).astype(np.float32)
    assert np.abs(harmonic(np.where(HOLE, np.nan, ramp), HOLE) - ramp).max() < 4


def test_blind_flow_crosses_a_fixed_hole():
    pair = [np.where(HOLE, np.uint8(255), picture) for picture in (grey(), moved(grey(), 3, -1))]
    assert np.abs(blind_flow(*pair, HOLE, HOLE)[HOLE] - (3, -1)).mean() < 0.3


def test_resized_flow_is_in_the_new_pixels():
    assert np.allclose(resize_flow(np.ones((4, 6, 2), np.float32), 8, 18), (3, 2))


@pytest.mark.parametrize("model", ["affine", "homography"])
def test_registration_ignores_masked_pixels(model):
    mask = box(SHAPE, 0, 0, 96, 70)
    second = np.where(mask, grey(), moved(grey(), 2.5, 1))
    matrix = register(grey(), second, mask, mask, model=model)
    assert np.allclose(cv2.perspectiveTransform(np.float32([[[120, 50]]]), matrix), (122.5, 51), atol=0.1)


def test_registration_of_blank_pictures_is_the_identity():
    assert np.array_equal(register(*np.zeros((2, *SHAPE), np.uint8)), np.eye(3))


def test_matches_are_exact_right_beside_a_hole_and_under_flicker():
    beside = box((24, 40), 7, 12, 1, 16)
    pair = blanked(grey(), HOLE), blanked(moved(grey(), 1.3, -0.4) + 9, HOLE)
    matches = match_cells(*pair, np.full((24, 40, 2), (1, 0), np.float32), beside, CPU)
    assert np.abs(matches.flow[:, beside].T - (1.3, -0.4)).mean() < 0.1


def test_the_two_completions_part_where_a_subject_touches_the_hole():
    subject = box(SHAPE, 0, 0, 96, 60)
    first, second = np.where(subject, grey(1), grey()), np.where(subject, grey(1), moved(grey(), 4, 0))
    guess = np.where(subject[::4, ::4, None], 0, (4, 0)).astype(np.float32)
    domain = box((24, 40), 3, 7, 18, 26)
    matches = match_cells(blanked(first, HOLE), blanked(second, HOLE), guess, domain, CPU)
    local, dominant = local_flow(matches, domain, CPU), dominant_flow(matches, domain, CPU)
    assert local[0, 12, 12] < 0.7 and local[0, 12, 25] > 3.5
    assert np.abs(dominant[0][domain] - 4).max() < 0.2
