"""Broadcast clocks, joined recordings, dropped frames and captures that stop early."""

import os
from fractions import Fraction

import av
import numpy as np
import pytest

from tests.media.recordings import read_sound_times, repair, repair_and_verify, write_broadcast, write_dv
from tests.reels import moving_frames, read_packets, read_planes, read_times, write_reel
from vinbatch.job.errors import MediaError, RefusedError
from vinbatch.media.files import open_reel, probe

WRAP = 2**33 / 90000  # seconds, after which a transport stream's clock starts again


@pytest.mark.parametrize("start", [50000, WRAP - 0.3, WRAP - 30])
@pytest.mark.parametrize("name", ["b.mkv", "b.mp4", "b.ts"])
def test_a_broadcast_clock_does_not_become_a_duration(tmp_path, start, name):
    source, output = write_broadcast(tmp_path / "a.ts", round(start, 3)), tmp_path / name
    assert ("starts at 0 s" in repair_and_verify(source, output)) == (name != "b.ts")
    times = np.array(read_times(output))
    assert name == "b.ts" or 0 <= times[0] < 0.1
    np.testing.assert_allclose(times - times[0], np.arange(15) / 25, atol=0.001)
    expected = read_sound_times(source) - read_times(source)[0]
    np.testing.assert_allclose(read_sound_times(output) - times[0], expected, atol=0.002)


@pytest.mark.parametrize("starts", [(1, 1), (50000, 20, 90000), (5, 4000)])
@pytest.mark.parametrize(
    ("codec", "sound", "name"),
    [("mpeg2video", "mp2", "b.mkv"), ("libx264", "aac", "b.mp4"), ("libx264", "ac3", "b.ts")],
)
def test_joined_recordings_follow_each_other_in_step(tmp_path, starts, codec, sound, name):
    parts = [
        write_broadcast(tmp_path / f"{n}.ts", s, codec=codec, audio=[sound]) for n, s in enumerate(starts)
    ]
    source, output = tmp_path / "a.ts", tmp_path / name
    source.write_bytes(b"".join(part.read_bytes() for part in parts))
    warnings = repair_and_verify(source, output, max_segment_frames=4)
    assert f"holds {len(parts)} recordings, the second from frame 15" in warnings
    times = np.reshape(read_times(output), (len(parts), 15))
    assert 0.039 < np.diff(times.ravel()).min() <= np.diff(times.ravel()).max() < 0.081
    expected = read_sound_times(parts[0]) - read_times(parts[0])[0]
    found = read_sound_times(output).reshape(len(parts), -1) - times[:, :1]
    np.testing.assert_allclose(found, [expected] * len(parts), atol=0.002)


@pytest.mark.parametrize("codec", ["mpeg2video", "libx264"])
def test_recordings_that_start_and_stop_inside_a_frame_are_joined(tmp_path, codec):
    parts = [
        write_broadcast(tmp_path / "part.ts", start, count=40, size=(160, 128), codec=codec).read_bytes()
        for start in (900, 20)
    ]
    third = len(parts[0]) // 3 // 188 * 188
    (tmp_path / "a.ts").write_bytes(parts[0][: 2 * third] + parts[1][third:])
    repair_and_verify(tmp_path / "a.ts", tmp_path / "b.mkv", box="0,0,8,8", max_segment_frames=7)
    whole = {planes[0][16:].tobytes() for planes in read_planes(tmp_path / "part.ts")}
    found = [planes[0][16:].tobytes() for planes in read_planes(tmp_path / "b.mkv")]
    assert len(found) > 40 and whole.issuperset(found)


def test_sound_that_overlaps_slightly_at_a_join_is_written_to_mp4(tmp_path):
    parts = [write_broadcast(tmp_path / "a.ts", start).read_bytes() for start in (1, 1.56)]
    (tmp_path / "a.ts").write_bytes(b"".join(parts))
    repair_and_verify(tmp_path / "a.ts", tmp_path / "b.mp4")
    assert read_packets(tmp_path / "b.mp4", "audio") == read_packets(tmp_path / "a.ts", "audio")


def test_a_transport_stream_with_a_hole_is_still_damaged(tmp_path):
    path = write_broadcast(tmp_path / "a.ts", 1, count=40, size=(160, 128), audio=())
    with av.open(path) as container:
        at = [packet.pos for packet in container.demux() if packet.is_keyframe][2] + 188 * 3
    path.write_bytes(path.read_bytes()[:at] + path.read_bytes()[at + 188 * 2 :])
    with pytest.raises(MediaError, match="is damaged"):
        list(open_reel(path, tmp_path).read(range(30)))


@pytest.mark.parametrize("stamps", [[0, 1, 3, 4, 8, 9], [0, 2, 4, 5, 6, 7]])
@pytest.mark.parametrize("source", ["a.avi", "a.mkv"])
def test_dropped_frames_are_kept_in_avi(tmp_path, source, stamps):
    source = write_reel(tmp_path / source, moving_frames(6), rate=25, stamps=stamps, audio=True)
    repair_and_verify(source, tmp_path / "b.avi")
    assert read_times(tmp_path / "b.avi") == pytest.approx([stamp / 25 for stamp in stamps])


def test_avi_delays_a_picture_that_starts_after_its_sound(tmp_path):
    def add_sound(container, _):
        frame = av.AudioFrame.from_ndarray(np.zeros((1, 9600), np.int16), "s16", "mono")
        frame.sample_rate, frame.pts = 48000, 0
        container.mux(container.add_stream("pcm_s16le", 48000, layout="mono").encode(frame))

    source = write_reel(tmp_path / "a.mkv", moving_frames(3), rate=25, stamps=[2, 3, 4], prepare=add_sound)
    for name in ("b.avi", "c.avi"):
        repair_and_verify(source, source := tmp_path / name)
        assert read_times(source) == pytest.approx([0.08, 0.12, 0.16])


@pytest.mark.parametrize("aspect", [1, Fraction(4, 3)])
@pytest.mark.parametrize("title", [None, "Reel 2"])
def test_webm_is_written(tmp_path, aspect, title):
    def describe(_, video):
        video.codec_context.sample_aspect_ratio = Fraction(aspect)
        video.metadata.update({"title": title} if title else {})

    frames = moving_frames(3, 96)
    source = write_reel(tmp_path / "a.mkv", frames, codec="libx264", audio=["libopus"], prepare=describe)
    repair_and_verify(source, tmp_path / "b.webm")
    assert probe(tmp_path / "b.webm").pixel_aspect == aspect
    with av.open(tmp_path / "b.webm") as container:
        assert container.streams.video[0].metadata.get("title") == title


@pytest.mark.parametrize(
    ("name", "codec"),
    [("a.mkv", "ffv1"), ("a.mov", "prores"), ("a.avi", "ffv1"), ("a.mxf", "prores"), ("a.ts", "mpeg2video")],
)
def test_a_capture_that_stops_inside_a_frame_is_repaired_up_to_there(tmp_path, name, codec):
    def index_first(container, _):
        container.container_options.update({"movflags": "faststart"} if name == "a.mov" else {})

    sound = ["mp2"] if name == "a.ts" else True
    source = write_reel(
        tmp_path / name,
        moving_frames(9, 256, 128),
        codec=codec,
        rate=25,
        audio=sound,
        options={"qmax": "2"},
        prepare=index_first,
    )
    with av.open(source) as container:
        cut = [packet.pos + packet.size // 2 for packet in container.demux(video=0) if packet.size][6]
    os.truncate(source, cut)
    with pytest.raises(
        RefusedError, match=r"frame 6 .* add --allow-truncated to repair frames 0-5"
    ) as refusal:
        repair(source, tmp_path / "b.mkv")
    assert "restore" not in str(refusal.value)
    assert "the output has frames 0-5" in repair_and_verify(source, tmp_path / "b.mkv", allow_truncated=True)
    assert len(read_packets(tmp_path / "b.mkv")) == 6 and read_packets(tmp_path / "b.mkv", "audio")


def test_full_chroma_with_alpha_is_written_to_webm(tmp_path):
    source = write_reel(tmp_path / "a.mkv", moving_frames(2), pix_fmt="yuva444p")
    assert "loses the source's chroma resolution" in repair_and_verify(source, tmp_path / "b.webm")
    assert probe(tmp_path / "b.webm").has_alpha


def test_raw_dv_that_changes_from_ntsc_to_pal_is_not_called_cut_short(tmp_path):
    source = write_dv(tmp_path / "a.dv", [(2, "bff", 1)])
    pal = write_reel(tmp_path / "pal.avi", moving_frames(2, 720, 576), codec="dvvideo", rate=25)
    source.write_bytes(source.read_bytes() + b"".join(read_packets(pal)))
    assert "picture size changes at frame 2" in repair_and_verify(source, tmp_path / "b.mkv")


def test_raw_dv_that_stops_inside_a_frame_is_noticed(tmp_path):
    source = write_dv(tmp_path / "a.dv", [(3, "bff", 1)])
    os.truncate(source, 300_000)
    with pytest.raises(MediaError, match="--allow-truncated to repair frames 0-1"):
        open_reel(source, tmp_path)


def test_damage_in_the_middle_is_not_taken_for_the_end(tmp_path):
    source = write_reel(tmp_path / "a.mkv", moving_frames(9))
    data = bytearray(source.read_bytes())
    data[data.index(read_packets(source)[4]) + 50] ^= 1
    source.write_bytes(data)
    with pytest.raises(MediaError, match=r"frame 4 is damaged .* restore"):
        open_reel(source, tmp_path, allow_truncated=True)
