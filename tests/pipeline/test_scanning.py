"""Scanning large FFV1 and ProRes reels decodes little, and finds the same cuts as a full scan."""

import av
import cv2
import numpy as np
import pytest

import vinbatch
from tests.reels import write_reel
from vinbatch.imaging.prores import block_means
from vinbatch.imaging.resize import downscale
from vinbatch.media.av_frames import filter_frame
from vinbatch.media.files import open_reel
from vinbatch.pipeline import cuts, sampling, scanning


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
    assert found == [17, 18, 53]


def test_an_estimate_skims_as_the_job_does(source, cli, tmp_path, monkeypatch):
    scanned = []
    assert sampling.find_cuts is cuts.find_cuts  # bound before the patch, so its warm-up is not recorded
    monkeypatch.setattr(cuts, "find_cuts", lambda reel, frames, **_: scanned.append(frames) or [])
    status, _, err = cli("plan", source, "-o", tmp_path / "out.mkv", "--box", "8,8,12,12", "--estimate")
    assert status == 0, err
    assert scanned == 2 * [range(17, 19), range(53, 54)]  # for the plan, and for the sample


def test_unsteady_sizes_do_not_cause_a_full_decode(tmp_path, monkeypatch):
    monkeypatch.setattr(scanning, "_MIN_PIXELS_TO_SKIP", 0)
    frames = shot(37, 0, 6)
    frames[::2] = shot(37, 0, 6.5)[::2]
    reel, reads = open_reel(write_reel(tmp_path / "in.mkv", frames, pix_fmt="yuv444p"), tmp_path), []
    assert np.abs(np.diff(np.log(reel.lossless_sizes()))).min() > scanning._MAX_SIZE_CHANGE
    assert scanning.ranges_to_scan(reel, range(37), lambda: reads.append(1)) == []
    assert len(reads) == 13


def write_prores(path, frames, encoder="prores_aw", pix_fmt="yuv422p10le", **options):
    with av.open(path, "w") as container:
        stream = container.add_stream(encoder, 25, options)
        stream.height, stream.width, stream.pix_fmt = *frames[0].shape[:2], pix_fmt
        for image in frames:
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(image), "rgb24").reformat(format=pix_fmt)
            container.mux(
                stream.encode(filter_frame(frame, ("setfield", "tff")) if "flags" in options else frame)
            )
        container.mux(stream.encode())
    return open_reel(path, path.parent)


@pytest.mark.parametrize(
    "coding",
    [
        {},
        {"encoder": "prores_ks", "profile": "0", "mbs_per_slice": "4"},
        {"encoder": "prores_ks", "profile": "4", "pix_fmt": "yuva444p10le"},
        {"encoder": "prores_ks", "profile": "3", "flags": "+ildct"},
    ],
)
def test_block_means_are_those_of_the_decoded_frame(tmp_path, coding):
    reel = write_prores(tmp_path / "in.mov", [shot(1, 0, 6)[0][:224, :304]], **coding)
    (packet,), (picture,) = reel.prores_packets(range(1)), reel.read(range(1))
    canvas, found = picture.canvas(), block_means(packet)
    if "flags" in coding:
        canvas, found = canvas[::2], found[::2]
    assert np.abs(found[..., 0] - downscale(canvas[..., 0], 8)).max() < 0.002
    assert np.abs(found[::2, ::2, 1:] - downscale(canvas[..., 1:], 16)).max() < 0.002


def test_damaged_prores_gives_no_means_or_means_in_range(tmp_path):
    (packet,) = write_prores(tmp_path / "in.mov", shot(1, 0, 6)).prores_packets(range(1))
    assert block_means(packet[: len(packet) // 2]) is None
    rng = np.random.default_rng(0)
    for _ in range(200):
        damaged = np.frombuffer(packet, np.uint8).copy()
        damaged[rng.integers(20, 400, 4)] = rng.integers(0, 256, 4)
        means = block_means(damaged.tobytes())
        assert means is None or 0 <= means.min() <= means.max() <= 1


def test_large_prores_is_scanned_without_decoding(tmp_path, monkeypatch):
    frames = [cv2.resize(frame, (960, 720)) for frame in shot(7, 0, 2) + shot(7, 1, 2)]
    reel = write_prores(tmp_path / "in.mov", frames)
    monkeypatch.setattr(type(reel), "read", None)
    assert cuts.find_cuts(reel, range(14), threads=1, tick=lambda: None) == [7]
