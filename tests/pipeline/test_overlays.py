"""`--method unblend`, `--detect logo` and `--detect text`, through whole jobs."""

import cv2
import numpy as np
import pytest

import vinbatch
from tests.masks.scenes import (
    HEIGHT,
    WIDTH,
    add_grain_and_flicker,
    covered_share,
    detect,
    make_background,
    pan,
)
from tests.reels import read_planes, read_rgb, write_reel

COUNT = 20
SHAPE = np.zeros((HEIGHT, WIDTH), np.uint8)
cv2.circle(SHAPE, (110, 30), 9, 255, -1)
cv2.putText(SHAPE, "TV", (121, 38), cv2.FONT_HERSHEY_SIMPLEX, 0.6, 255, 2)
LOGO = cv2.GaussianBlur(SHAPE / 255, (0, 0), 0.6)[..., None]


def footage(speed=11):
    wide = [make_background(seed=seed) for seed in range(3)]
    smooth = [130 + 2.5 * cv2.GaussianBlur(each - 130, (0, 0), 3) for each in wide]
    return np.stack([add_grain_and_flicker(pan(COUNT, speed, each), 1, 0) for each in smooth], axis=3)


def with_logo(frames, opacity=0.5, colour=(235, 235, 235)):
    return frames + opacity * LOGO * (np.array(colour) - frames)


def as_bytes(frames):
    return np.rint(frames).clip(0, 255).astype(np.uint8)


def run(folder, frames, reel=None, **options):
    source = write_reel(folder / "in.mkv", as_bytes(frames), **reel or {})
    (folder / "cuts.txt").write_text("0\n")
    result = vinbatch.run(source, folder / "out.mkv", workers=0, cuts=folder / "cuts.txt", **options)
    assert result.ok and vinbatch.verify(result.work_dir).ok
    return result.items[0]


def error_left(result, damaged, clean):
    """Return the share of the damage's root mean square error that a result still has."""
    return np.linalg.norm(np.asarray(result, float) - clean) / np.linalg.norm(
        np.asarray(damaged, float) - clean
    )


@pytest.mark.parametrize("pix_fmt", [None, "yuv422p10le"])
@pytest.mark.parametrize(
    "options", [{"method": "unblend", "box": "92,12,62,38"}, {"detect": "logo"}], ids=str
)
def test_a_translucent_logo_is_unblended(tmp_path, options, pix_fmt):
    clean = footage()
    run(tmp_path, with_logo(clean), {"pix_fmt": pix_fmt}, max_segment_frames=7, **options)
    write_reel(tmp_path / "clean.mkv", as_bytes(clean), pix_fmt=pix_fmt)
    lumas = (
        [planes[0] for planes in read_planes(tmp_path / f"{name}.mkv")] for name in ("out", "in", "clean")
    )
    assert error_left(*lumas) < 0.1


def test_a_logo_of_two_colours_is_unblended_from_arrays():
    clean, mask = footage(), np.zeros((HEIGHT, WIDTH), bool)
    mask[12:50, 92:154] = True
    damaged = with_logo(clean, colour=(240, 40, 30))
    damaged[:, :, 121:] = with_logo(clean, colour=(240, 240, 240))[:, :, 121:]
    assert error_left(vinbatch.inpaint(as_bytes(damaged), mask, "unblend"), damaged, clean) < 0.3


@pytest.mark.parametrize("opacity", [0.5, 1])
def test_a_logo_that_is_absent_for_a_stretch_is_removed_only_where_it_is(tmp_path, opacity):
    clean = footage()
    damaged = np.concatenate([with_logo(clean[:17], opacity), clean[17:]])
    assert run(tmp_path, damaged, detect="logo").repaired_frames == 17
    result = np.array(read_rgb(tmp_path / "out.mkv"))
    assert error_left(result, damaged, clean) < 0.25


@pytest.mark.parametrize(("speed", "cause"), [(0, "change too little"), (11, "no logo was found")])
def test_without_evidence_of_a_logo_nothing_changes(tmp_path, speed, cause):
    item = run(tmp_path, footage(speed) if speed else with_logo(footage(speed)), detect="logo")
    assert item.repaired_frames == 0
    assert cause in item.warnings[0]


def captioned(text, at, *, speed=3, level=240, outline=2, shown=range(2, 12), drift=0):
    """Return 14 frames of 320 x 240 with a line of text on some, and the text's mask with its outline."""
    scene = cv2.resize(make_background(), None, fx=2, fy=2)
    frames = np.stack([scene[:, speed * frame : speed * frame + 320] for frame in range(14)])
    truth = np.zeros(frames.shape, bool)
    for frame in shown:
        place, words = (at[0] - drift * frame, at[1]), text(frame) if callable(text) else text
        letters = cv2.putText(
            np.zeros((240, 320), np.uint8), words, place, cv2.FONT_HERSHEY_SIMPLEX, 0.55, 255, 1, cv2.LINE_AA
        )
        around = cv2.dilate(letters, cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * outline + 1,) * 2))
        frames[frame] += around / 255 * (15 - frames[frame]) * bool(outline)
        frames[frame] += letters / 255 * (level - frames[frame])
        truth[frame] = around > 60
    return add_grain_and_flicker(frames, grain=1, flicker=0), truth


@pytest.mark.parametrize("style", [{}, {"outline": 0}, {"level": 170}, {"speed": 0}], ids=str)
def test_a_subtitle_is_found_with_its_outline_from_its_first_frame_to_its_last(style):
    frames, truth = captioned("Where are we going, then?", (60, 215), **style)
    masks = detect("text", frames)
    assert covered_share(truth, masks) > 0.98
    assert masks.any(axis=(1, 2)).tolist() == truth.any(axis=(1, 2)).tolist()
    assert masks.sum() < (2 if style.get("outline", 2) else 4) * truth.sum()
    parts = [detect("text", frames, wanted=part) for part in (range(3), range(3, 14))]
    assert np.array_equal(np.concatenate(parts), masks)


def test_a_running_timecode_is_found_in_a_corner():
    frames, truth = captioned(lambda frame: f"10:04:32:{frame:02}", (8, 25), shown=range(14))
    assert covered_share(truth, detect("text", frames)) > 0.98


def test_a_sign_that_moves_with_the_scene_stays():
    assert not detect("text", captioned("RAILWAY STATION", (110, 215), shown=range(14), drift=3)[0]).any()


def test_a_title_stays_unless_its_region_is_given(tmp_path):
    frames, _ = captioned("Many years later", (90, 120))
    rgb = np.stack([frames] * 3, axis=3)
    assert run(tmp_path, rgb, detect="text").repaired_frames == 0
    options = {"detect": "text", "text_region": "40,90,240,50", "workers": 0}
    assert vinbatch.run(tmp_path / "in.mkv", tmp_path / "out.mkv", **options).items[0].repaired_frames == 10
    clean = np.stack([captioned("", (0, 0))[0]] * 3, axis=3)
    assert error_left(read_rgb(tmp_path / "out.mkv"), rgb, clean) < 0.25
