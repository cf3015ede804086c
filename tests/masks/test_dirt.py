import cv2
import numpy as np
import pytest

from tests.masks.scenes import HEIGHT, WIDTH, add_grain_and_flicker, covered_share, detect, disc, pan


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
    masks = detect("dirt", add_grain_and_flicker(frames))
    assert min(map(covered_share, truth, masks)) > 0.95
    assert masks.sum() < 2.5 * truth.sum()


def test_heavy_grain_and_flicker_are_not_dirt():
    assert detect("dirt", add_grain_and_flicker(pan(6), grain=7, flicker=0.15)).mean() < 3e-4


@pytest.mark.parametrize(("repeats", "noise"), [(2, 0), (2, 2), (3, 0), ([1, 2, 1, 2, 1], 2)])
def test_repeated_frames_count_as_one_picture(repeats, noise):
    frames, truth = dirty(5)
    frames = add_grain_and_flicker(
        np.repeat(add_grain_and_flicker(frames), repeats, axis=0), grain=noise, flicker=0
    )
    assert min(map(covered_share, np.repeat(truth, repeats, axis=0), detect("dirt", frames))) > 0.95


def test_a_fast_ball_stays_while_a_speck_like_it_goes():
    frames = pan(5, speed=0)
    balls = np.stack([disc(25 + 20 * frame, 30 + 6 * frame, 4) for frame in range(5)])
    frames[balls] = frames[2][disc(60, 100, 4)] = 245
    masks = detect("dirt", add_grain_and_flicker(frames))
    assert not (masks & balls).any()
    assert masks[2][disc(60, 100, 4)].all()


def test_sensitivity_decides_on_a_faint_speck():
    frames = pan(3, speed=0, scene=np.full((HEIGHT, WIDTH), 120.0))
    frames[1][disc(80, 60, 3)] += 18
    frames = add_grain_and_flicker(frames, grain=1.5, flicker=0)
    found = [detect("dirt", frames, sensitivity=sensitivity)[1, 60, 80] for sensitivity in (0, 1)]
    assert found == [False, True]


def faintly_dirty(count):
    """Return a pan over plain ground with a dozen soft, faint specks on frame 1, and their middles."""
    rng = np.random.default_rng(7)
    frames, middles = 64 + pan(count) / 2, np.zeros((HEIGHT, WIDTH), bool)
    for index in range(12):
        x, y = 25 + 36 * (index % 4) + rng.integers(-5, 6), 20 + 40 * (index // 4) + rng.integers(-5, 6)
        frames[1] += rng.choice((-28, 28)) * cv2.GaussianBlur(disc(x, y, 2) * 1.0, (0, 0), 1)
        middles |= disc(x, y, 1)
    return frames, middles


def test_faint_soft_specks_are_found_on_a_dirty_print():
    frames, middles = faintly_dirty(3)
    masks = detect("dirt", add_grain_and_flicker(frames, grain=1))
    assert covered_share(middles, masks[1]) > 0.9
    assert masks.sum() < 15 * middles.sum()


def test_a_puff_of_smoke_stays_among_faint_specks():
    frames, _ = faintly_dirty(3)
    frames[1] += 12 * cv2.GaussianBlur(disc(79, 40, 12) * 1.0, (0, 0), 5)
    assert not detect("dirt", add_grain_and_flicker(frames, grain=1))[1][disc(79, 40, 6)].any()


def test_a_repeat_is_known_despite_ringing_at_an_edge():
    frames, truth = dirty(4)
    frames[:, :, :6] = 0
    frames, truth = np.repeat(add_grain_and_flicker(frames), 2, axis=0), np.repeat(truth, 2, axis=0)
    frames[1::2, 40:46, 5:8] += 19
    assert min(map(covered_share, truth, detect("dirt", frames))) > 0.95
