import cv2
import numpy as np
import pytest

import vinbatch
from tests.methods.clips import RGB, box, pan, picture_of, run_method, texture
from vinbatch.kernels.table import CPU
from vinbatch.media.picture import PixelLayout
from vinbatch.methods.base import Clip
from vinbatch.methods.flow.method import Flow

LEVEL = 1 / 255
SIZE = 80, 128


def logo(count):
    return box((count, *SIZE), 26, 48, 28, 32)


def still(count, noise, *, channels=3):
    grain = np.random.default_rng(1).normal(0, noise * LEVEL, (count, *SIZE, channels))
    return (texture(*SIZE, grain=3.0) + grain).astype(np.float32)


def error(result, truth, holes):
    return np.sqrt(np.square(result - truth)[holes].mean()) / LEVEL


def changes(result, where):
    """Return the change of each frame from the one before, in levels."""
    return np.sqrt(np.square(np.diff(result, axis=0)[:, where]).mean(axis=(1, 2))) / LEVEL


def repairs(canvases, holes, wanted=None, **parameters):
    shot, pictures = range(len(canvases)), [picture_of(canvas, RGB) for canvas in canvases]
    method, wanted = Flow(**parameters), wanted or shot
    frames = range(max(0, wanted.start - method.context.before), shot.stop)
    arguments = shot, pictures[0].rect, RGB, pictures.__getitem__, holes.__getitem__, CPU
    return list(method.repair(Clip(wanted, frames, *arguments, opening=lambda: (pictures[0], holes[0]))))


def drawn(canvases, holes, found):
    result = canvases.copy()
    for canvas, hole, repair in zip(result, holes, found, strict=True):
        for rect, fill in repair.fills:
            np.copyto(canvas[rect.slices], fill, where=hole[rect.slices][..., None])
    return result


@pytest.mark.parametrize(
    "layout", [RGB, PixelLayout("grey", 16), PixelLayout("yuv", 10, chroma_shift=(1, 1))]
)
def test_a_pan_reveals_what_a_logo_hides(layout):
    truth, holes = pan(20, *SIZE, speed=4), logo(20)
    expected = np.stack([picture_of(canvas, layout).canvas() for canvas in truth])
    assert error(run_method(Flow(), truth, holes, layout), expected, holes) < 1.5


def test_high_quality_does_no_harm_where_the_flow_is_exact():
    truth, holes = pan(12, *SIZE, speed=4), logo(12)
    assert error(run_method(Flow(quality="high"), truth, holes), truth, holes) < 1.5


def test_high_quality_follows_motion_that_changes_from_place_to_place():
    wall, (y, x) = texture(*SIZE, grain=3.0), np.indices(SIZE, np.float32)
    ripples = [(x + 2 * np.sin(y / 6 + time), y + 2 * np.sin(x / 6 + 2 * time)) for time in range(6)]
    truth = np.stack([cv2.remap(wall, *each, cv2.INTER_CUBIC, None, cv2.BORDER_REFLECT) for each in ripples])
    holes = (np.random.default_rng(0).random((6, 10, 16)) < 0.08).repeat(8, axis=1).repeat(8, axis=2)
    normal, high = (run_method(Flow(quality=each, grain=0), truth, holes) for each in ("normal", "high"))
    assert error(high, truth, holes) < 0.9 * error(normal, truth, holes)


def test_high_quality_keeps_the_grain_and_never_reads_the_hole():
    truth = pan(8, *SIZE, speed=3)
    noisy = (truth + np.random.default_rng(0).normal(0, 5 * LEVEL, truth.shape)).astype(np.float32)
    holes = (np.random.default_rng(0).random((8, 10, 16)) < 0.08).repeat(8, axis=1).repeat(8, axis=2)
    white, black = (
        vinbatch.inpaint(np.where(holes[..., None], np.float32(level), noisy), holes, quality="high")
        for level in (1, 0)
    )
    np.testing.assert_array_equal(white, black)
    assert 4.3 < error(white, truth, holes) < 5.7


def test_what_passed_long_ago_is_carried_by_the_anchors():
    truth, holes = pan(40, *SIZE, speed=2), logo(40)
    assert (
        error(run_method(Flow(reach=6), truth, holes)[-8:], truth[-8:], holes[-8:]) < truth.std() / LEVEL / 4
    )


def test_flicker_leaves_no_bands():
    gains = np.random.default_rng(0).uniform(0.88, 1.12, (20, 1, 1, 1)).astype(np.float32)
    truth, holes = pan(20, *SIZE, speed=4) * gains, logo(20)
    flicker = error(truth / gains, truth, holes)
    assert error(run_method(Flow(), truth, holes), truth, holes) < flicker / 2


def test_scattered_dirt_is_recovered_even_where_boxes_overlap():
    truth, holes = pan(5, *SIZE, speed=2), np.zeros((5, *SIZE), np.uint8)
    cv2.line(holes[2], (10, 5), (110, 75), 1, 2)
    holes[2, 10:14, 90:95] = holes[1, 40:50, 60:70] = holes[3, :5, :5] = 1
    assert error(run_method(Flow(), truth, holes > 0), truth, holes > 0) < 1


def test_recovered_and_synthesised_pixels_are_counted_apart():
    holes = logo(6)
    holes[3, 5:10, 5:10] = True
    assert [repair.recovered for repair in repairs(still(6, 1), holes)] == [0, 0, 0, 25, 0, 0]


def test_what_no_frame_shows_has_texture_and_stands_still():
    truth, holes = still(20, 0.5), logo(20)
    result = run_method(Flow(grain=0), truth, holes)
    assert changes(result, holes[0]).max() < 0.7
    assert np.diff(result[10, 30:50, 52:76], axis=0).std() > 0.6 * np.diff(truth[10], axis=0).std()


@pytest.mark.parametrize("hole", [logo(1)[0], box(SIZE, 0, 60, 80, 3)], ids=["logo", "tramline"])
def test_grain_moves_in_the_hole_as_it_does_outside_and_stays_grey(hole):
    truth = still(12, 5, channels=1)
    truth = truth - texture(*SIZE, grain=3.0) + texture(*SIZE, grain=3.0)[..., :1]
    result = run_method(Flow(), truth, np.stack([hole] * 12))
    assert 0.75 < changes(result, hole).mean() / changes(result, ~hole).mean() < 1.25
    assert np.ptp(result, axis=3).max() <= 1.01 * LEVEL


@pytest.mark.filterwarnings("error")
def test_infinite_samples_in_repeated_frames_cause_no_warning():
    canvases = still(1, 0).repeat(3, axis=0)
    canvases[:, 0, 0] = np.inf
    result = run_method(Flow(), canvases, logo(3), PixelLayout("rgb", 32, is_float=True))
    assert np.isfinite(result).all()


def test_a_repeated_frame_gets_the_same_repair():
    result = run_method(Flow(), still(5, 4).repeat(2, axis=0), logo(10))
    assert np.array_equal(result[::2], result[1::2])
    assert changes(result[::2], logo(1)[0]).min() > 3


def test_the_parts_of_a_still_shot_share_one_fill():
    truth, holes = still(30, 2), logo(30)
    found = [
        repair for start in (0, 15) for repair in repairs(truth, holes, range(start, start + 15), grain=0)
    ]
    result = drawn(truth, holes, found)
    assert changes(result[[2, -2]], holes[0]) < 2.5


@pytest.mark.parametrize("speed", [0, 1])
def test_a_join_changes_no_more_than_other_frames(speed):
    noise = np.random.default_rng(0).normal(0, 2 * LEVEL, (30, *SIZE, 3)).astype(np.float32)
    truth, holes = pan(30, *SIZE, speed=speed) + noise, logo(30)
    parts = [run_method(Flow(reach=12), truth, holes, wanted=range(start, start + 15)) for start in (0, 15)]
    steps = changes(np.concatenate(parts), holes[0])
    assert steps[14] < 1.3 * np.median(steps)


def test_a_large_picture_is_worked_at_reduced_size_and_repaired_at_full():
    wide = np.tile(texture(271, 490, grain=3.0), (4, 4, 1))[:1081]
    truth = np.stack([wide[:, 7 * frame : 7 * frame + 1913] for frame in range(3)])
    holes = np.zeros(truth.shape[:3], bool)
    holes[1, 501:560, 903:990] = holes[1, -9:, -30:-20] = True
    assert error(run_method(Flow(), truth, holes), truth, holes) < 1


@pytest.mark.parametrize(("dtype", "peak"), [(np.uint8, 255), (np.uint16, 65535), (np.float32, 1)])
@pytest.mark.parametrize("channels", [0, slice(None)], ids=["grey", "colour"])
def test_arrays_of_any_type_are_repaired_alike(dtype, peak, channels):
    truth, holes = pan(6, *SIZE, speed=4)[..., channels], box((6, *SIZE), 30, 50, 12, 8)
    result = vinbatch.inpaint((truth * peak).astype(dtype), holes)
    assert result.dtype == dtype
    assert error(result / peak, truth, holes) < 1.2


def test_a_passer_by_leaves_no_ghost_on_a_still_camera():
    truth, holes = still(36, 0.5), logo(36)
    figure = texture(SIZE[0], 60, seed=3) * np.float32([1, 0.2, 0.2])
    for frame, canvas in enumerate(truth):
        scene = np.pad(canvas, ((0, 0), (60, 200), (0, 0)))
        scene[:, 7 * frame : 7 * frame + 60] = figure
        canvas[:] = scene[:, 60:-200]
    last = run_method(Flow(reach=12), truth, holes)[-1]
    assert error(last, truth[-1], holes[-1]) < 1.8 * truth[-1].std() / LEVEL
    assert np.abs(np.diff(last, axis=1)).max() < 1.5 * np.abs(np.diff(truth[-1], axis=1)).max()


def test_a_fast_pan_is_followed():
    truth, holes = pan(8, 240, 400, speed=70, grain=1.5), box((8, 240, 400), 90, 170, 60, 60)
    assert error(run_method(Flow(), truth, holes), truth, holes) < 3


def test_a_shadow_on_the_rim_leaves_little_haze_in_the_hole():
    truth, holes = pan(9, 160, 320, speed=0), np.zeros((9, 160, 320), bool)
    shaded = truth.copy()
    for frame in range(9):
        left = 10 + 28 * frame
        holes[frame, 30:120, left : left + 70] = True
        shaded[frame, 120:132, left : left + 70] *= 0.3
    haze = (truth - run_method(Flow(), shaded, holes))[4, 85:100, 132:182].mean()
    assert abs(haze) < 4 * LEVEL
