"""Detection through whole jobs: translucent marks, the operator's settings, and stored confidences."""

from contextlib import closing

import cv2
import numpy as np
import pytest
import tifffile

import vinbatch
from tests import reels
from tests.masks.scenes import HEIGHT, WIDTH, add_grain_and_flicker, disc, pan
from tests.reels import read_planes, write_reel
from vinbatch.masks.archive import MaskArchive

DARK, BRIGHT, LARGE = disc(40, 40, 3), disc(110, 40, 3), disc(80, 85, 10)


def read_rgb(path):
    return np.array(reels.read_rgb(path))


def interlace(_, video):
    video.codec_context.options["field_order"] = "tt"


def as_rgb(frames):
    return [np.dstack([frame.clip(0, 255).astype(np.uint8)] * 3) for frame in frames]


def repair(folder, frames, reel_settings=None, **options):
    source = write_reel(folder / "in.mkv", as_rgb(frames), **reel_settings or {})
    result = vinbatch.run(source, folder / "out.mkv", workers=0, **options)
    assert result.ok, result
    assert vinbatch.verify(result.work_dir).ok
    return result


def rms(values):
    return np.sqrt(np.mean(np.square(values, dtype=float)))


def specked():
    frames = add_grain_and_flicker(pan(5))
    frames[2][DARK | LARGE], frames[2][BRIGHT] = 10, 245
    return frames


@pytest.mark.parametrize("lasting", [False, True], ids=["short", "lasting"])
def test_a_faint_scratch_is_taken_out_and_the_grain_under_it_stays(tmp_path, lasting):
    rng, clean = np.random.default_rng(5), add_grain_and_flicker(pan(8), grain=6)
    opacity = np.zeros_like(clean)
    for frame in opacity:
        for column in [80 + rng.uniform(-1, 1)] if lasting else rng.uniform(10, WIDTH - 10, 12):
            top = 0 if lasting else rng.integers(HEIGHT - 70)
            profile = 0.25 * np.exp(-0.5 * (np.arange(WIDTH) - column) ** 2)
            frame[top : HEIGHT if lasting else top + 70] += profile
    damaged = clean * (1 - opacity)
    repair(tmp_path, damaged, detect="scratches")
    under, result = opacity > 0.1, read_rgb(tmp_path / "out.mkv")[..., 1]
    assert rms((result - clean)[under]) < rms((damaged - clean)[under]) / 2.5
    # --grow makes the method fill the marks, and a fill has other grain than the source.
    assert vinbatch.run(
        tmp_path / "in.mkv", tmp_path / "filled.mkv", detect="scratches", grow=1, workers=0
    ).ok
    filled = read_rgb(tmp_path / "filled.mkv")[..., 1]
    true, *steps = (np.diff(1.0 * frames, axis=1)[under[:, 1:]] for frames in (clean, result, filled))
    kept, by_chance = (np.corrcoef(true, each)[0, 1] for each in steps)
    assert kept > by_chance + 0.3


@pytest.mark.parametrize(
    "reel",
    [{}, {"pix_fmt": "yuv420p10le"}, {"pix_fmt": "yuv420p", "prepare": interlace}],
    ids=["rgb", "10-bit", "interlaced"],
)
def test_a_translucent_speck_leaves_no_halo(tmp_path, reel):
    clean = add_grain_and_flicker(pan(5))
    damaged, opacity = clean.copy(), cv2.GaussianBlur((DARK | LARGE) * 0.5, (0, 0), 1.5)
    damaged[2] *= 1 - opacity
    repair(tmp_path, damaged, reel, detect="dirt", sensitivity=0.7)
    truth = write_reel(tmp_path / "clean.mkv", as_rgb(clean), **reel)
    was, now, wanted = (
        read_planes(path)[2][0] * 1.0 for path in (tmp_path / "in.mkv", tmp_path / "out.mkv", truth)
    )
    before, after = (np.abs(cv2.GaussianBlur(luma - wanted, (0, 0), 1)).max() for luma in (was, now))
    assert after < before / 5


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [True, True, True]),
        ({"polarity": "bright"}, [False, True, False]),
        ({"polarity": "dark"}, [True, False, True]),
        ({"max_size": 14}, [True, True, False]),
        ({"ignore": "0,0,60,60@2-2"}, [False, True, True]),
    ],
    ids=str,
)
def test_settings_choose_which_marks_are_repaired(tmp_path, options, expected):
    repair(tmp_path, specked(), detect="dirt")  # a changed setting must not reuse this
    assert vinbatch.run(tmp_path / "in.mkv", tmp_path / "out.mkv", workers=0, detect="dirt", **options).ok
    changed = (read_rgb(tmp_path / "out.mkv") != read_rgb(tmp_path / "in.mkv"))[2].any(axis=2)
    assert [changed[mark].mean() for mark in (DARK, BRIGHT, LARGE)] == expected


def test_each_mark_is_stored_with_its_box_and_confidence_and_the_report_names_the_least_sure(tmp_path):
    result = repair(tmp_path, specked(), detect="dirt")
    (file,) = (tmp_path / "out.mkv.vinbatch").glob("items/*/masks/*.zip")
    with closing(MaskArchive(file)) as archive:
        marks = archive.marks(2)
    centres = sorted(((m.left + m.right) / 2, (m.top + m.bottom) / 2) for m in marks)
    assert np.allclose(centres, [(40, 40), (80, 85), (110, 40)], atol=2)
    assert all(mark.kind == "dirt" and 0.5 < mark.confidence <= 1 for mark in marks)
    (row,) = vinbatch.report(result.work_dir)["jobs"][0]["detection"]
    assert (row["frame"], row["confidence"], row["unfollowed_frames"]) == (
        2,
        min(m.confidence for m in marks),
        0,
    )


def test_where_motion_cannot_be_followed_little_is_done_and_the_report_says_so(tmp_path):
    noise = np.random.default_rng(6).normal(size=(5, HEIGHT, WIDTH))
    frames = add_grain_and_flicker(pan(5, speed=0))
    frames[:, :, 100:] += np.stack([700 * cv2.GaussianBlur(each, (0, 0), 2.5) for each in noise])[
        :, :, 100:
    ].clip(-100, 100)
    (tmp_path / "cuts.txt").write_text("0\n")
    result = repair(tmp_path, frames, detect="dirt", cuts=tmp_path / "cuts.txt")
    assert (read_rgb(tmp_path / "out.mkv") != read_rgb(tmp_path / "in.mkv")).mean() < 0.002
    assert vinbatch.report(result.work_dir)["jobs"][0]["detection"][0]["unfollowed_frames"] == 5


def test_infrared_marks_what_blocks_the_fourth_channel(tmp_path):
    (tmp_path / "scan").mkdir()
    for number, frame in enumerate(as_rgb(specked())):
        infrared = np.full((HEIGHT, WIDTH), 180, np.uint8)
        infrared[DARK & (number == 2)], infrared[BRIGHT & (number == 2)] = 60, 150
        tifffile.imwrite(
            tmp_path / f"scan/{number}.tif", np.dstack([frame, infrared]), extrasamples=["unassalpha"]
        )
    assert vinbatch.run(tmp_path / "scan", tmp_path / "out", infrared=0.6, workers=0).ok
    was, now = (tifffile.imread(tmp_path / name / "2.tif") for name in ("scan", "out"))
    assert now[DARK][:, :3].min() > 60
    assert np.array_equal(now[BRIGHT], was[BRIGHT]) and np.array_equal(now[..., 3], was[..., 3])
    with pytest.raises(vinbatch.RefusedError, match="no fourth channel"):
        vinbatch.run(write_reel(tmp_path / "in.mkv", as_rgb(specked())), tmp_path / "out.mkv", infrared=0.6)
