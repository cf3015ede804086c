"""Block matching beside holes, and the completion of its flow inside them."""

import cv2
import numpy as np
import pytest

from tests.methods.clips import box, texture
from vinbatch.imaging.warping import warp
from vinbatch.kernels.table import CPU
from vinbatch.media.picture import PixelLayout
from vinbatch.motion.blocks import COMPARED, XX, YY, Matches, mark_hole, match_cells
from vinbatch.motion.completion import FIRST_ZONE, complete_flow, dominant_at, flow_across_holes, local_at

SHAPE = 96, 160
HOLE = box(SHAPE, 32, 48, 32, 64)


def grey(seed=0):
    return (255 * texture(*SHAPE, seed=seed)[..., 0]).round().astype(np.uint8)


def moved(picture, x, y):
    return warp(picture, np.full((*SHAPE, 2), (-x, -y), np.float32), cv2.INTER_LANCZOS4)


def complete(matches, zone):
    rows, columns = np.nonzero(zone)
    zones = np.int32([[columns.min(), rows.min(), columns.max() + 1, rows.max() + 1]])
    return complete_flow(CPU, Matches(np.stack([matches] * 2), 0, 0), zone * np.uint8(FIRST_ZONE), zones)


def test_matches_are_exact_right_beside_a_hole_and_under_flicker():
    beside = box((24, 40), 7, 12, 1, 16)
    pair = mark_hole(grey(), HOLE), mark_hole(moved(grey(), 1.3, -0.4) + 9, HOLE)
    matches = match_cells(*pair, np.full((24, 40, 2), (1, 0), np.float32), beside, CPU)
    assert np.abs(matches[beside, :2] - (1.3, -0.4)).mean() < 0.1


@pytest.mark.parametrize("step", [(3, -1), (-19, 8)])
def test_flow_crosses_a_fixed_hole(step):
    pair = [
        np.where(HOLE, 1, picture / 255).astype(np.float32)[..., None]
        for picture in (grey(), moved(grey(), *step))
    ]
    flow = flow_across_holes(CPU, pair, (HOLE, HOLE), PixelLayout("grey"))
    assert np.abs(flow[HOLE] - step).mean() < 0.3


def test_local_and_dominant_flow_differ_where_a_subject_touches_the_hole():
    subject = box(SHAPE, 0, 0, 96, 60)
    first, second = np.where(subject, grey(1), grey()), np.where(subject, grey(1), moved(grey(), 4, 0))
    guess = np.where(subject[::4, ::4, None], 0, (4, 0)).astype(np.float32)
    zone = box((24, 40), 3, 7, 18, 26)
    layers = complete(match_cells(mark_hole(first, HOLE), mark_hole(second, HOLE), guess, zone, CPU), zone)
    assert layers.local[0, 0, 12, 12] < 0.7 and layers.local[0, 0, 12, 25] > 3.5
    assert max(abs(dominant_at(layers, 0, 0, *cell)[0] - 4) for cell in np.argwhere(zone)) < 0.2
    assert layers.foreground[0, 5:19, 8:11].all() and not layers.foreground[0, :, 17:].any()


def test_a_blend_of_two_motions_becomes_the_subjects_and_the_rest_stays():
    matches = np.zeros((20, 30, 7), np.float32)
    matches[..., [XX, YY, COMPARED]] = 4000, 4000, 64
    matches[5:15, 8:22], matches[:, :6, 0] = 0, 6
    layers = complete(matches, np.ones((20, 30), bool))
    layers.local[0, 0, 5:15, 8:15], layers.local[0, 0, 5:15, 15:22] = 3, 0.5
    assert local_at(layers, matches[9, 10], 0, 0, 9, 10)[0] == pytest.approx(6, abs=0.1)
    assert local_at(layers, matches[9, 18], 0, 0, 9, 18)[0] == 0.5
