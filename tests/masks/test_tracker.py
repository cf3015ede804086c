import numpy as np
import pytest

from tests.masks.scenes import HEIGHT, WIDTH, covered_share, disc, make_background, pan, track
from vinbatch.masks.tracker import frames_to_check
from vinbatch.media.picture import PixelLayout

RED, BLUE = (1.5, 0.4, 0.3), (0.3, 0.5, 1.6)


def shot(count, speed=1):
    return np.repeat(pan(count, speed)[..., None], 3, axis=3)


def add_ball(frames, x, y, step, tint=RED):
    """Draw a textured ball that moves `step` pixels a frame, and return where it is."""
    truth = np.stack([disc(x + step * frame, y, 13) for frame in range(len(frames))])
    for index, (frame, ball) in enumerate(zip(frames, truth, strict=True)):
        frame[ball] = np.roll(make_background(WIDTH, seed=y), step * index, axis=1)[ball][:, None] * tint
    return truth


def assert_follows(truth, masks):
    assert min(map(covered_share, truth, masks)) > 0.95
    assert masks.sum() < 1.8 * truth.sum()


def test_an_object_is_followed_both_ways_to_the_ends_of_the_shot(monkeypatch):
    monkeypatch.setattr("vinbatch.masks.tracker.shot._REVERSE_CHUNK", 3)
    frames = shot(12)
    truth = add_ball(frames, 40, 60, 5)
    masks, warnings = track(frames, [(107, truth[7], False)], first=100)
    assert_follows(truth, masks)
    assert warnings == []


def test_an_object_that_keeps_still_stays_covered():
    frames = shot(10, speed=0)
    truth = add_ball(frames, 80, 60, 0)
    assert_follows(truth, track(frames, [(0, truth[0], False)])[0])


def test_a_box_is_narrowed_to_the_object_in_it():
    frames = shot(6)
    truth = add_ball(frames, 40, 60, 4)
    box = np.zeros((HEIGHT, WIDTH), bool)
    box[38:82, 18:62] = True
    assert_follows(truth, track(frames, [(0, box, True)])[0])


@pytest.mark.parametrize("together", [True, False])
def test_several_objects(together):
    frames = shot(7)
    red, blue = add_ball(frames, 30, 25, 4), add_ball(frames, 130, 95, -4, BLUE)
    outlines = [(0, red[0] | blue[0], False)] if together else [(1, red[1], False), (5, blue[5], False)]
    masks, _ = track(frames, outlines)
    assert_follows(red | blue, masks)


def test_a_later_outline_corrects_an_earlier_one():
    frames = shot(10)
    red, blue = add_ball(frames, 40, 45, 3), add_ball(frames, 40, 72, 3, BLUE)
    masks, warnings = track(frames, [(0, red[0] | blue[0], False), (6, red[6], False)])
    assert min(map(covered_share, red, masks)) > 0.95
    assert covered_share(blue[:3], masks[:3]) > 0.95
    assert covered_share(blue[4:], masks[4:]) < 0.2
    assert warnings == []


def test_an_object_is_found_again_after_passing_behind_a_wall():
    frames = shot(22, speed=0)
    truth = add_ball(frames, 18, 60, 6)
    frames[:, :, 55:105] = make_background(50, seed=9)[..., None] * (0.4, 0.8, 0.4)
    truth[:, :, 55:105] = False
    masks, warnings = track(frames, [(0, truth[0], False)])
    assert_follows(truth[-4:], masks[-4:])
    (warning,) = warnings
    assert "outlined on frame 0 is lost at frame" in warning and "found again" in warning


def test_an_object_that_leaves_is_reported_and_a_similar_one_is_not_tracked():
    frames = shot(16, speed=0)
    leaver, twin = add_ball(frames, 120, 25, 6), add_ball(frames, 30, 90, 0)
    masks, warnings = track(frames, [(0, leaver[0], False)])
    lost = int(np.argmin(masks.any(axis=(1, 2))))
    assert 7 <= lost <= 13
    assert warnings == [f"object outlined on frame 0 is lost at frame {lost}"]
    assert not (masks & twin).any()


def test_a_step_longer_than_the_object_is_followed():
    frames = shot(4, speed=0)
    truth = add_ball(frames, 20, 60, 40)
    assert_follows(truth, track(frames, [(0, truth[0], False)])[0])


def half_hidden_ball():
    """Return frames of a ball that a wall hides most of from frame 3 on, and the ball's first outline."""
    frames = shot(7, speed=0)
    outline = add_ball(frames, 80, 60, 0)[0]
    frames[3:, :, 75:110] = make_background(35, seed=9)[..., None] * (0.4, 0.8, 0.4)
    return frames, outline


def test_the_frame_that_needs_another_outline_is_named():
    frames, outline = half_hidden_ball()
    _, warnings = track(frames, [(0, outline, False)])
    assert frames_to_check(["a.mov: no sound", *warnings]) == [(3, warnings[0])]
    assert "uncertain from frame 3;" in warnings[0]
    visible = outline & (np.arange(WIDTH) < 75)
    assert track(frames, [(0, outline, False), (3, visible, False)])[1] == []


@pytest.mark.parametrize("shape", [(1, 20, 20), (3, 1, 1), (3, 2, 70), (3, 40, 33)])
@pytest.mark.parametrize("outline", ["all", "box", "pixel", "none"])
def test_odd_pictures_and_outlines(shape, outline):
    frames = 255 * np.random.default_rng(0).random(shape)
    mask = np.full(shape[1:], outline in ("all", "box"))
    mask[0, 0] = outline != "none"
    masks, _ = track(
        frames, [(0, mask, outline == "box")], layout=PixelLayout("yuv", 10, chroma_shift=(1, 1))
    )
    assert masks[0][mask].all()
    assert masks.any() == mask.any()
