import cv2
import numpy as np
import pytest

from tests.masks.scenes import (
    HEIGHT,
    WIDTH,
    add_grain_and_flicker,
    covered_share,
    detect,
    make_background,
    pan,
)

COUNT = 10


def curl(root=0, sway=0):
    turn = np.linspace(0, 1.5, 20)
    points = np.column_stack([60 + (50 + sway) * (1 - np.cos(turn)), root + 60 * np.sin(turn)])
    return cv2.polylines(np.zeros((HEIGHT, WIDTH), np.uint8), [points.astype(np.int32)], False, 1, 2) > 0


@pytest.mark.parametrize("contrast", [-18, 18])
def test_a_faint_broken_wandering_scratch_is_found(contrast):
    truth = np.zeros((COUNT, HEIGHT, WIDTH), bool)
    for frame, column in enumerate([80, 81, 81, 82, 81, 80, 79, 79, 80, 81]):
        truth[frame, 20:, column] = True
    truth[:, 60:66] = False
    masks = detect("scratches", add_grain_and_flicker(pan(COUNT) + contrast * truth))
    assert covered_share(truth, masks) > 0.9
    assert masks.sum() < 6 * truth.sum()


def test_a_tramline_is_found_in_a_locked_off_shot_and_a_post_is_not():
    frames = pan(COUNT, speed=0)
    frames[:, :, 50:52] = frames[:, 30:100, 110:112] = 30
    masks = detect("scratches", add_grain_and_flicker(frames))
    assert masks[:, :, 50:52].all()
    assert not masks[:, :, 60:].any()


@pytest.mark.parametrize("kind", ["scratches", "hair"])
@pytest.mark.parametrize("speed", [1, 3])
def test_a_pole_and_a_branch_that_move_with_the_scene_stay(kind, speed):
    scene = make_background()
    scene[:, 130:133] = scene[:, :WIDTH][curl()] = 30
    assert not detect(kind, add_grain_and_flicker(pan(COUNT, speed, scene))).any()


@pytest.mark.parametrize(("level", "opacity"), [(10, 1), (10, 0.45), (250, 0.8)])
def test_a_quivering_hair_is_found(level, opacity):
    truth = np.stack([curl(sway=frame % 2) for frame in range(COUNT)])
    frames = pan(COUNT)
    masks = detect("hair", add_grain_and_flicker(frames + opacity * truth * (level - frames)))
    assert covered_share(truth, masks) > 0.95
    assert masks.sum() < 2.5 * truth.sum()


def test_a_hair_may_start_at_a_black_border():
    frames = pan(COUNT)
    frames[:, :16] = frames[:, curl(root=16)] = 10
    assert detect("hair", frames)[:, curl(root=16)][:, 10:].all()


def test_a_subtitle_is_not_hair():
    frames = pan(COUNT)
    for frame in frames:
        frame[95:97, 30:130] = frame[85:105, 30:130:10] = 250
    assert not detect("hair", frames).any()
