"""`--codec source` on long-GOP video: clean GOPs are copied, and the joins decode exactly."""

import re

import numpy as np
import pytest

from tests.media.recordings import (
    read_side_data,
    repair,
    repair_and_verify,
    verify_fault,
    write_broadcast,
    write_captioned_mpeg2,
)
from tests.reels import moving_frames, read_packets, read_planes, read_times, write_reel
from vinbatch.media.files import open_reel
from vinbatch.media.picture import Picture, PixelLayout
from vinbatch.media.video.packet_structure import PacketStructure
from vinbatch.media.video.splice.patches import apply_patch, make_patch
from vinbatch.media.video.splice.splicers import Mpeg2Splicer
from vinbatch.media.video.splice.target import SplicedTarget

FRAMES = 30
# GOPs show frames 0-3, 4-9, 10-15 and so on. All but the first begin with two B-frames.
OPEN_GOPS = {"g": "6", "bf": "2", "sc_threshold": "1000000000", "qmin": "2", "qmax": "2"}
CLOSED_GOPS = {"g": "6", "bf": "3", "x264-params": "scenecut=0"}


def write_source(path, codec="mpeg2video", **more):
    options = (OPEN_GOPS if codec == "mpeg2video" else CLOSED_GOPS) | more
    return write_reel(path, moving_frames(FRAMES), codec=codec, rate=25, options=options)


def changed_frames(source, output):
    pairs = zip(read_planes(source), read_planes(output), strict=True)
    return [frame for frame, (was, now) in enumerate(pairs) if not all(map(np.array_equal, was, now))]


def gop_of_frames(path, cache):
    index = open_reel(path, cache).index()
    return (np.cumsum(index.packets["key"]) - 1)[index.frame_packets]


@pytest.mark.parametrize(
    ("codec", "given", "written"),
    [
        ("mpeg2video", "mxf", "mxf"),
        ("mpeg2video", "ts", "mov"),
        ("libx264", "mp4", "mp4"),
        ("libx264", "mkv", "ts"),
        ("libx264", "ts", "mp4"),
    ],
)
@pytest.mark.parametrize("frame", [0, 13, FRAMES - 1])
def test_only_the_gop_with_the_hole_and_its_dependants_change(tmp_path, codec, given, written, frame):
    source, output = write_source(tmp_path / f"in.{given}", codec), tmp_path / f"out.{written}"
    warnings = repair_and_verify(source, output, box=f"16,16,8,8@{frame}-{frame}", codec="source")
    gops = gop_of_frames(source, tmp_path / "cache")
    own = np.flatnonzero(gops == gops[frame])
    allowed = range(own[0], own[-1] + 1 + 2 * (codec == "mpeg2video"))
    changed = changed_frames(source, output)
    assert frame in changed and set(changed) <= set(allowed)
    assert "encoded anew" not in warnings
    np.testing.assert_allclose(np.diff(read_times(output)), 1 / 25, atol=1e-3)


def test_copied_packets_are_the_sources_bytes(tmp_path):
    source, output = write_source(tmp_path / "in.mp4", "libx264"), tmp_path / "out.mp4"
    repair(source, output, box="16,16,8,8@13-14", codec="source")
    same = [was == now for was, now in zip(read_packets(source), read_packets(output), strict=True)]
    assert same == [frame not in range(12, 18) for frame in range(FRAMES)]


def test_mpeg2_headers_run_on_through_the_joins(tmp_path):
    source = write_source(tmp_path / "in.mov", gop_timecode="09:59:59:20", maxrate="9M", bufsize="1M")
    output = tmp_path / "out.mov"
    repair(source, output, box="16,16,8,8@13-13", codec="source")
    packets, first, shown = read_packets(output), 0, []
    assert {packet[:11] for packet in packets if packet[3] == 0xB3} == {read_packets(source)[0][:11]}
    for turn, packet in enumerate(packets):
        if header := re.search(b"\0\0\1\xb8(....)", packet, re.DOTALL):
            bits, first = int.from_bytes(header[1]), turn
            seconds = 3600 * (bits >> 26 & 31) + 60 * (bits >> 20 & 63) + (bits >> 13 & 63)
            assert 25 * seconds + (bits >> 7 & 63) == 25 * 35_999 + 20 + turn
        shown.append(first + (int.from_bytes(packet.partition(b"\0\0\1\0")[2][:2]) >> 6))
    assert shown == np.argsort(open_reel(output, tmp_path / "cache").index().frame_packets).tolist()


def test_captions_stay_on_their_frames(tmp_path):
    source, output = write_captioned_mpeg2(tmp_path / "in.m2v", FRAMES, 0), tmp_path / "out.mov"
    repair_and_verify(source, output, box="16,16,8,8@13-13", codec="source")
    assert read_side_data(output, "A53_CC") == read_side_data(source, "A53_CC")
    assert len(changed_frames(source, output)) <= 8


def test_a_detector_leaves_the_gops_in_which_it_finds_nothing(tmp_path):
    frames = [np.full((96, 128, 3), 90, np.uint8) for _ in range(FRAMES)]
    frames[13][40:46, 60:66] = 255
    source = write_reel(tmp_path / "in.mov", frames, codec="mpeg2video", rate=25, options=OPEN_GOPS)
    repair_and_verify(source, tmp_path / "out.mov", box=None, detect="dirt", codec="source")
    assert read_planes(tmp_path / "out.mov")[13][0].max() < 130
    assert read_packets(tmp_path / "out.mov")[-6:] == read_packets(source)[-6:]


def test_a_recording_that_starts_inside_a_gop_keeps_its_frames(tmp_path):
    whole = write_broadcast(tmp_path / "whole.ts", 10, count=FRAMES).read_bytes()
    source, output = tmp_path / "in.ts", tmp_path / "out.ts"
    source.write_bytes(whole[len(whole) // 188 // 4 * 188 :])
    repair_and_verify(source, output, box="16,16,8,8@1-1", codec="source")
    assert read_packets(output)[-2:] == read_packets(source)[-2:]


@pytest.mark.parametrize(
    ("codec", "options", "suffix", "given", "reason"),
    [
        ("libx264", {"g": "250"}, "mp4", {}, "no entry point after its first frame"),
        ("libx264", {"bf": "0"}, "mp4", {"bf": "2", "b_strategy": "0"}, "reorders frames further"),
        ("mpeg2video", {}, "mov", {"pix_fmt": "yuv422p"}, "new frames would be yuv422p"),
        ("mpeg4", {"x264-params": ""}, "mp4", {}, "new mpeg4 frames cannot be mixed"),
    ],
)
def test_everything_is_encoded_where_no_join_is_proven(tmp_path, codec, options, suffix, given, reason):
    source, output = write_source(tmp_path / f"in.{suffix}", codec, **options), tmp_path / f"out.{suffix}"
    warnings = repair_and_verify(source, output, box="16,16,8,8@3-3", codec="source", codec_option=given)
    assert "every frame is encoded anew" in warnings and reason in warnings
    assert open_reel(output, tmp_path / "a").header.codec == open_reel(source, tmp_path / "b").header.codec


def test_the_trial_notices_a_join_that_changes_a_copied_frame(tmp_path, monkeypatch):
    def with_other_matrix(self, copied, dropped, is_entry):
        data = bytes(copied.data)
        return copied._replace(
            data=data[:11] + bytes([data[11] | 1] + [99] * 64) + data[12:] if is_entry else data
        )

    monkeypatch.setattr(Mpeg2Splicer, "without_leading", with_other_matrix)
    warnings = repair_and_verify(write_source(tmp_path / "in.mov"), tmp_path / "out.mov", codec="source")
    assert "would not decode as it does in the source" in warnings


def test_verify_proves_the_copied_frames(tmp_path):
    source, output = write_source(tmp_path / "in.mov"), tmp_path / "out.mov"
    repair(source, output, box="16,16,8,8@1-1", codec="source")
    packet = next(packet for packet in read_packets(output)[::-1] if packet[3] == 0xB3)
    at = packet.index(b"\0\0\1\1") + 4  # the first slice's quantiser
    altered = packet[:at] + bytes([packet[at] ^ 8]) + packet[at + 1 :]
    output.write_bytes(output.read_bytes().replace(packet, altered))
    assert re.search(r"frame 2\d is altered outside the mask", verify_fault(output))


def test_a_run_is_not_encoded_again_after_a_failed_stitch(tmp_path, monkeypatch):
    source, output = write_source(tmp_path / "in.mov"), tmp_path / "out.mov"
    with monkeypatch.context() as patch, pytest.raises(AssertionError):
        patch.setattr(SplicedTarget, "stitch", lambda *_: 1 / 0)
        repair(source, output, box="16,16,8,8@13-13", codec="source", retries=0)
    monkeypatch.setattr(SplicedTarget, "encode_run", lambda *_: 1 / 0)
    repair_and_verify(source, output, box="16,16,8,8@13-13", codec="source")
    repair_and_verify(source, output, box="16,16,8,8@13-13", codec="source", checksums="md5")
    assert 13 in changed_frames(source, output)


def test_the_default_says_how_large_a_long_gop_source_becomes(tmp_path):
    frames = [np.zeros((128, 256, 3), np.uint8)] * 8
    source = write_reel(tmp_path / "in.mov", frames, codec="mpeg2video", rate=25, options=OPEN_GOPS)
    warnings = repair(source, tmp_path / "out.mxf")
    assert re.search(r"anew with dnxhd, which is lossy, and .* MB become about .* MB", warnings)
    assert "--codec source keeps mpeg2video and copies the GOPs" in warnings


def test_the_source_codec_of_intra_video_copies_its_frames(tmp_path):
    source, output = write_reel(tmp_path / "in.mov", moving_frames(4), codec="prores"), tmp_path / "out.mkv"
    repair_and_verify(source, output, box="16,16,8,8@1-1", codec="source")
    assert changed_frames(source, output) == [1]


@pytest.mark.parametrize("b_frames", [0, 1, 2])
def test_mpeg2_frame_order_from_headers_is_the_decoders(tmp_path, monkeypatch, b_frames):
    source = write_source(tmp_path / "in.mxf", bf=str(b_frames))
    with monkeypatch.context() as patch:
        patch.setattr("vinbatch.media.video.index._IndexBuilder._frames_from_decoding", None)
        quick = open_reel(source, tmp_path / "quick").index()
    monkeypatch.setattr(PacketStructure, "display_order", lambda _: None)
    decoded = open_reel(source, tmp_path / "decoded").index()
    assert quick.frame_packets.tolist() == decoded.frame_packets.tolist() and quick.runs == decoded.runs


@pytest.mark.parametrize("seed", range(6))
def test_a_patch_gives_the_repaired_picture_back(seed):
    rng, dtype = np.random.default_rng(seed), (np.uint8, np.uint16)[seed % 2]
    planes = [rng.integers(0, 255, (9, width)).astype(dtype)[:, :-1] for width in (13, 7, 7)]
    original = Picture(PixelLayout("yuv", chroma_shift=(1, 0)), tuple(planes))
    repaired = original.copy()
    for plane in repaired.planes:
        plane[rng.random(plane.shape) < seed / 5] = np.iinfo(dtype).max
    assert all(
        map(np.array_equal, apply_patch(original, make_patch(original, repaired)).planes, repaired.planes)
    )
