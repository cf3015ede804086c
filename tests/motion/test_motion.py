import cv2
import numpy as np

from tests.methods.clips import box, texture
from vinbatch.imaging.poisson import (
    harmonic_fill,
)
from vinbatch.imaging.warping import resize_flow, warp
from vinbatch.motion.registration import register

SHAPE = 96, 160
HOLE = box(SHAPE, 32, 48, 32, 64)


def grey(seed=0):
    return cv2.convertScaleAbs(texture(*SHAPE, seed=seed)[..., 0], alpha=255)


def moved(picture, x, y):
    return warp(picture, np.full((*SHAPE, 2), (-x, -y), np.float32), cv2.INTER_LANCZOS4)


def test_harmonic_completion_continues_a_ramp():
    ramp = np.add.outer(np.arange(SHAPE[0]), np.arange(SHAPE[1])).astype(np.float32)
    assert np.abs(harmonic_fill(np.where(HOLE, np.nan, ramp), HOLE) - ramp).max() < 4


def test_resized_flow_is_in_the_new_pixels():
    assert np.allclose(resize_flow(np.ones((4, 6, 2), np.float32), 8, 18), (3, 2))


def test_registration_ignores_masked_pixels():
    mask = box(SHAPE, 0, 0, 96, 70)
    second = np.where(mask, grey(), moved(grey(), 2.5, 1))
    matrix = register(grey(), second, mask, mask)
    assert np.allclose(cv2.perspectiveTransform(np.float32([[[120, 50]]]), matrix), (122.5, 51), atol=0.1)


def test_registration_of_blank_pictures_is_the_identity():
    assert np.array_equal(register(*np.zeros((2, *SHAPE), np.uint8)), np.eye(3))
