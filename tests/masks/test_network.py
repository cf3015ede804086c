"""The mark network on both backends, and the picture area."""

import numpy as np
import pytest

from tests.emulator import any_gpu
from tests.masks.scenes import HEIGHT, WIDTH, add_grain_and_flicker, covered_share, detect, disc, pan, picture
from vinbatch.kernels.table import CPU
from vinbatch.motion.interpolation import interpolate_frame


def test_the_gpu_finds_the_same_marks():
    frames = pan(3)[:, :48, :64]
    frames[1][disc(30, 20, 4)[:48, :64]] = 10
    frames = add_grain_and_flicker(frames)
    expected = detect("dirt", frames, wanted=range(1, 2), sensitivity=0.8)
    with any_gpu() as backend:
        found = detect("dirt", frames, wanted=range(1, 2), sensitivity=0.8, backend=backend)
        captions = detect("text", frames, wanted=range(1, 2), backend=backend)
        lines = detect("scratches", frames, wanted=range(1, 2), backend=backend)
        pictures = [picture(frame) for frame in frames[::2]]
        uploaded, mask = map(backend.upload_picture, pictures), frames[0] > 128
        between = backend.download(interpolate_frame(backend, *uploaded, 0.5, backend.upload(mask)))
    assert np.abs(between - interpolate_frame(CPU, *pictures, 0.5, mask)).mean() < 0.01
    assert not captions.any() and not lines.any()
    assert expected[0, 20, 30]
    assert (found & expected).sum() > 0.8 * (found | expected).sum()


def overscanned(count):
    """Return film with a sound track, perforations and a frame line, and a mask of what is not picture."""
    rng, frames = np.random.default_rng(2), pan(count)
    for frame in frames:
        frame[:, : 32 + rng.integers(2)] = frame[: 12 + rng.integers(2)] = 12
        for row, width in enumerate(np.convolve(rng.integers(0, 12, HEIGHT), np.ones(3) / 3, "same")):
            frame[row, 12 : 12 + int(width)] = 240
        frame[rng.integers(8, 11) + 30 * np.arange(4)[:, None] + np.arange(8), 1:8] = 250
        frame[disc(rng.integers(50, 140), 5, 3)] = 240
    outside = np.zeros((HEIGHT, WIDTH), bool)
    outside[:, :34] = outside[:14] = True
    return frames, outside


@pytest.mark.parametrize("kind", ["dirt", "scratches", "dropouts"])
def test_the_sound_track_perforations_and_frame_line_are_left_alone(kind):
    frames, outside = overscanned(6)
    speck = disc(90, 70, 4)
    frames[3][speck] = 10
    masks = detect(kind, add_grain_and_flicker(frames), sensitivity=0.9)
    assert not (masks & outside).any()
    assert kind != "dirt" or covered_share(speck, masks[3]) == 1


def test_a_wandering_scratch_near_the_side_is_not_taken_for_a_border():
    frames = np.tile(pan(10), 3)
    columns = [20, 22, 21, 23, 21, 20, 22, 23, 21, 22]
    frames[np.arange(10), :, columns] = 20
    assert detect("scratches", add_grain_and_flicker(frames))[np.arange(10), :, columns].mean() > 0.95


@pytest.mark.parametrize("line_step", [1, 2])
def test_dropouts_are_found_and_the_tapes_own_edge_lines_are_not(line_step):
    rng, frames = np.random.default_rng(3), pan(5)
    truth = np.zeros(frames.shape, bool)
    for number, frame in enumerate(frames):
        frame[1:3] = np.repeat(rng.choice([16, 200], WIDTH // 8), 8)  # VITC or captions
        frame[-4:] = np.repeat(rng.uniform(0, 255, (4, WIDTH // 20)), 20, axis=1)  # head switching
        top, left = 20 + 17 * number, int(rng.integers(10, 60))
        streak = np.s_[top : top + 2 * line_step : line_step, left : left + 70]
        frame[streak] += np.linspace(2.5, 0, 70).clip(0, 1) * (235 - frame[streak])
        truth[number][streak][:, :60] = True
    masks = detect("dropouts", add_grain_and_flicker(frames, flicker=0))
    assert covered_share(truth, masks) > 0.95
    assert not masks[:, :4].any() and not masks[:, -5:].any()
