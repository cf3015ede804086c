import cv2
import numpy as np
import pytest

from tests.masks.scenes import HEIGHT, WIDTH, covered, detect, disc, on_film, pan


def dirty(count, blur=0.0):
    """Return a pan with a dark and a bright speck on every frame, and where they are."""
    rng = np.random.default_rng(4)
    frames, truth = pan(count), np.zeros((count, HEIGHT, WIDTH), bool)
    for frame, specks in zip(frames, truth, strict=True):
        for level in (15, 245):
            speck = disc(rng.integers(20, WIDTH - 20), rng.integers(10, HEIGHT - 10), int(rng.integers(2, 6)))
            opacity = cv2.GaussianBlur(speck * 1.0, (0, 0), blur) if blur else speck
            frame += opacity * (level - frame)
            specks |= opacity > 0.15
    return frames, truth


@pytest.mark.parametrize("blur", [0, 1.2])
def test_specks_are_found_through_grain_and_flicker_on_every_frame(blur):
    frames, truth = dirty(6, blur)
    masks = detect("dirt", on_film(frames))
    assert min(map(covered, truth, masks)) > 0.95
    assert masks.sum() < 2.5 * truth.sum()


def test_heavy_grain_and_flicker_are_not_dirt():
    assert detect("dirt", on_film(pan(6), grain=7, flicker=0.15)).mean() < 3e-4


@pytest.mark.parametrize(("repeats", "noise"), [(2, 0), (2, 2), (3, 0), ([1, 2, 1, 2, 1], 2)])
def test_repeated_frames_count_as_one_picture(repeats, noise):
    frames, truth = dirty(5)
    frames = on_film(np.repeat(on_film(frames), repeats, axis=0), grain=noise, flicker=0)
    assert min(map(covered, np.repeat(truth, repeats, axis=0), detect("dirt", frames))) > 0.95


def test_a_fast_ball_stays_while_a_speck_like_it_goes():
    frames = pan(5, speed=0)
    balls = np.stack([disc(25 + 20 * frame, 30 + 6 * frame, 4) for frame in range(5)])
    frames[balls] = frames[2][disc(60, 100, 4)] = 245
    masks = detect("dirt", on_film(frames))
    assert not (masks & balls).any()
    assert masks[2][disc(60, 100, 4)].all()


def test_sensitivity_decides_on_a_faint_speck():
    frames = pan(3, speed=0, scene=np.full((HEIGHT, WIDTH), 120.0))
    frames[1][disc(80, 60, 3)] += 18
    frames = on_film(frames, grain=1.5, flicker=0)
    found = [detect("dirt", frames, sensitivity=sensitivity)[1, 60, 80] for sensitivity in (0, 1)]
    assert found == [False, True]
