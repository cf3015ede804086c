"""Scanning large FFV1 reels skips frames, and finds the same cuts as a full scan."""

import cv2
import numpy as np
import pytest

import vinbatch
from tests.reels import write_reel
from vinbatch.media.files import open_reel
from vinbatch.pipeline import cuts, scanning


def shot(count, seed, grain):
    rng = np.random.default_rng(seed)
    scene = cv2.resize(rng.uniform(40, 215, (24, 40, 3)), (400, 240), interpolation=cv2.INTER_CUBIC)
    views = (scene[:, shift : shift + 320] + rng.normal(0, grain, (240, 320, 3)) for shift in range(count))
    return [view.clip(0, 255).astype(np.uint8) for view in views]


@pytest.fixture
def source(tmp_path, monkeypatch):
    """A one-frame insert at 17 that only its size gives away, and a cut at 53 that keeps the size."""
    monkeypatch.setattr(scanning, "_MIN_PIXELS_TO_SKIP", 0)
    frames = shot(53, 0, 6) + shot(25, 1, 6)
    frames[17] = shot(1, 2, 4)[0]
    return write_reel(tmp_path / "in.mkv", frames, pix_fmt="yuv444p")


def test_skimming_finds_every_cut(source):
    assert [start for start, _ in vinbatch.plan(source).items[0].shots] == [0, 17, 18, 53]


@pytest.mark.parametrize("split", [1, 12, 13, 18, 50, 77])
def test_calm_stretches_are_skipped_in_any_chunks(source, tmp_path, split):
    reel = open_reel(source, tmp_path)
    chunks = range(split), range(split, reel.frames)
    found = [
        n for chunk in chunks for part in scanning.ranges_to_scan(reel, chunk, lambda: None) for n in part
    ]
    assert found == [*range(13, 25), *range(49, 61)]


def test_an_estimate_skims_as_the_job_does(source, cli, tmp_path, monkeypatch):
    scanned = []
    monkeypatch.setattr(cuts, "find_cuts", lambda reel, frames, **_: scanned.append(frames) or [])
    status, _, err = cli("plan", source, "-o", tmp_path / "out.mkv", "--box", "8,8,12,12", "--estimate")
    assert status == 0, err
    assert scanned == 2 * [range(13, 25), range(49, 61)]  # for the plan, and for the sample
