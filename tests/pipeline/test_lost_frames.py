"""Rebuilding lost frames: named, masked or detected."""

import json

import cv2
import numpy as np
import pyarrow.parquet as pq
import pytest

import vinbatch
from tests.masks.scenes import HEIGHT, WIDTH, add_grain_and_flicker, make_background, pan
from tests.reels import read_planes, write_reel


def scene(count=16, seed=0):
    wide = 130 + 2 * (make_background(seed=seed) - 130)
    return add_grain_and_flicker(pan(count, speed=2, scene=wide), grain=1, flicker=0)


def write(path, frames, **settings):
    return write_reel(path, [np.dstack([f.clip(0, 255).astype(np.uint8)] * 3) for f in frames], **settings)


def luma(path):
    return np.array([planes[0] for planes in read_planes(path)], float)


def run(folder, frames, reel=None, **options):
    """Return the result, the frames that changed, and the shots."""
    source = write(folder / "in.mkv", frames, **reel or {})
    result = vinbatch.run(source, folder / "out.mkv", workers=0, **options)
    assert result.ok and vinbatch.verify(result.work_dir).ok
    (plan,) = (folder / "out.mkv.vinbatch").glob("items/*/plan.json")
    changed = np.flatnonzero((luma(source) != luma(folder / "out.mkv")).any(axis=(1, 2))).tolist()
    return result, changed, json.loads(plan.read_text())["shots"]


def interlace(_, video):
    video.codec_context.options["field_order"] = "tt"


@pytest.mark.parametrize(
    ("options", "reel"),
    [
        ({"replace_frames": "4, 9-10"}, {}),
        ({"replace_frames": [4, "9-10"], "max_segment_frames": 1}, {"pix_fmt": "yuv420p10le"}),
        ({"detect": "lost"}, {"pix_fmt": "yuv420p", "prepare": interlace}),
        ({"box": [f"0,0,{WIDTH},{HEIGHT}@4", f"0,0,{WIDTH},{HEIGHT}@9-10"]}, {}),
        ({"mask": "masks"}, {}),
    ],
    ids=["named", "split", "detected", "box", "mask"],
)
def test_black_frames_are_rebuilt_and_are_no_cuts(tmp_path, monkeypatch, options, reel):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "masks").mkdir()
    frames, lost = scene(), [4, 9, 10]
    truth = luma(write(tmp_path / "clean.mkv", frames, **reel))
    for number in range(len(frames)):
        cv2.imwrite(f"masks/{number}.png", np.full((HEIGHT, WIDTH), 255 * (number in lost), np.uint8))
    frames[lost] = 0
    result, changed, shots = run(tmp_path, frames, reel, **options)
    assert (changed, shots) == (lost, [[0, 16]])
    error, held = (each - truth[lost] for each in (luma(tmp_path / "out.mkv")[lost], truth[[3, 8, 11]]))
    assert error.std() < held.std() / 3
    rows = [row for row in pq.read_table(f"{result.work_dir}/timings").to_pylist() if row["hole_pixels"]]
    assert [row["synthesised_pixels"] for row in rows] == [HEIGHT * WIDTH] * 3


def test_a_logo_leaves_no_trace_beside_its_place_on_a_rebuilt_frame(tmp_path):
    frames = pan(9, speed=5, scene=130 + 2 * (make_background() - 130))
    truth = luma(write(tmp_path / "clean.mkv", frames))
    frames[:, 30:42, 60:80], frames[4] = 255, 0
    run(tmp_path, frames, replace_frames="4", box="60,30,20,12")
    error = (luma(tmp_path / "out.mkv") - truth)[4, 30:42]
    assert max(np.abs(error[:, 55:60].mean()), np.abs(error[:, 80:85].mean())) < 4


def test_white_and_torn_frames_are_found_and_a_camera_flash_is_not(tmp_path):
    frames = scene(20)
    frames[3], frames[14] = 250, frames[14] * 1.6 + 20
    frames[8, 55:] = np.roll(frames[8, 55:], 37, axis=1)
    assert run(tmp_path, frames, detect="lost")[1] == [3, 8]


def test_fades_and_black_between_scenes_are_picture(tmp_path):
    gains = np.array([1, 1, 1, 0.7, 0.4, 0.1, 0, 0.1, 0.4, 0.7, 1, 1, 1])[:, None, None]
    frames = np.concatenate([scene(13) * gains, np.zeros((2, HEIGHT, WIDTH)), scene(6, seed=1)])
    assert run(tmp_path, frames, detect="lost")[1] == []


@pytest.mark.parametrize("options", [{"detect": "lost"}, {"replace_frames": "4-10"}], ids=str)
def test_a_long_run_is_reported_and_left(tmp_path, options):
    frames = scene()
    frames[4:11] = 0
    result, changed, _ = run(tmp_path, frames, **options)
    assert changed == []
    assert "frames 4-10 are left as they are" in result.items[0].warnings[0]


def test_a_lost_frame_at_a_cut_takes_nothing_from_the_other_shot(tmp_path):
    frames = np.concatenate([scene(8), scene(8, seed=1)])
    frames[7] = 0
    _, changed, shots = run(tmp_path, frames, replace_frames=7)
    assert (changed, shots) == ([7], [[0, 8], [8, 16]])
    assert np.abs(np.diff(luma(tmp_path / "out.mkv")[6:8], axis=0)).mean() < 1


@pytest.mark.parametrize(
    ("value", "cause"), [("16", "last frame is 15"), ("5-2", "ends before"), ("x", "not a")]
)
def test_wrong_frame_numbers_are_refused(tmp_path, value, cause):
    with pytest.raises(vinbatch.RefusedError, match=cause):
        vinbatch.run(write(tmp_path / "in.mkv", scene()), tmp_path / "out.mkv", replace_frames=value)
