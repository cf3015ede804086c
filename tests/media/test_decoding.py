"""Any range of frames is what one straight decode gives."""

from fractions import Fraction
from itertools import pairwise

import av
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from tests.reels import moving_frames, read_packets, read_planes, read_times, sample_video, write_reel
from vinbatch.media.files import open_reel, probe
from vinbatch.media.video import reader

CODINGS = [
    *(("libx264", suffix) for suffix in ("mp4", "mkv", "ts", "avi", "h264")),
    *(("mpeg2video", suffix) for suffix in ("ts", "mpg", "mov", "mxf", "m2v")),
    ("libx265", "mp4"),
    ("libx265", "ts"),
    ("mpeg4", "avi"),
    ("ffv1", "mkv"),
    ("prores", "mov"),
]


def gop_options(codec, length, b_frames, is_open):
    """Return encoder options for GOPs of this length and number of B-frames, open or closed."""
    if codec in ("libx264", "libx265"):
        shape = f"keyint={length}:bframes={b_frames}:open-gop={int(is_open)}:scenecut=0"
        quiet = ":log-level=none:pools=none" if codec == "libx265" else ""
        return {"preset": "ultrafast", f"{codec[3:]}-params": shape + quiet}
    if codec in ("mpeg2video", "mpeg4"):
        flags = "-cgop" if is_open else "+cgop"
        return {"g": str(length), "bf": str(b_frames), "flags": flags, "sc_threshold": "1000000000"}
    return {"g": str(length)} if codec == "ffv1" else {}


def assert_reads_like_one_decode(path, cache, splits, threads=1):
    """Check that reading the ranges between `splits` gives the frames of one decode from the start."""
    expected, reel = read_planes(path), open_reel(path, cache)
    assert reel.frames == len(expected)
    for start, stop in pairwise([0, *sorted(s for s in splits if s < reel.frames), reel.frames]):
        found = reel.read(range(start, stop), threads=threads)
        for planes, picture in zip(expected[start:stop], found, strict=True):
            assert all(map(np.array_equal, planes, picture.planes)), (start, stop)


@pytest.mark.parametrize(("codec", "suffix"), CODINGS)
@settings(max_examples=5, phases=[Phase.generate])
@given(
    gop=st.tuples(st.integers(1, 12), st.integers(0, 3), st.booleans()),
    rate=st.sampled_from([Fraction(24000, 1001), 25, Fraction(30000, 1001), 50]),
    splits=st.sets(st.integers(1, 29), min_size=2, max_size=6),
    threads=st.integers(1, 2),
)
def test_segmented_decoding_equals_one_decode(tmp_path_factory, codec, suffix, gop, rate, splits, threads):
    folder = tmp_path_factory.mktemp("reel")
    options = gop_options(codec, *gop)
    path = write_reel(folder / f"a.{suffix}", moving_frames(30), codec=codec, rate=rate, options=options)
    assert_reads_like_one_decode(path, folder, splits, threads)
    assert (np.diff(open_reel(path, folder).timeline().stamps) > 0).all()


def remux(source, output, *, skip=0, shift=0):
    """Copy the video track without its first `skip` packets, `shift` seconds later."""
    with av.open(source) as old, av.open(output, "w") as new:
        stream = new.add_stream_from_template(old.streams.video[0], opaque=True)
        for packet in [packet for packet in old.demux(video=0) if packet.size][skip:]:
            ticks = round(shift / packet.time_base)
            packet.stream, packet.pts, packet.dts = stream, packet.pts + ticks, packet.dts + ticks
            new.mux(packet)
    return output


@pytest.mark.parametrize("codec", ["libx264", "mpeg2video"])
@pytest.mark.parametrize("skip", [2, 4, 5, 6])
def test_a_stream_cut_out_of_a_longer_one(tmp_path, codec, skip):
    whole = write_reel(
        tmp_path / "a.ts", moving_frames(30), codec=codec, options=gop_options(codec, 6, 2, True)
    )
    cut = remux(whole, tmp_path / "b.ts", skip=skip)
    reel, everything = open_reel(cut, tmp_path), read_planes(whole)
    assert 18 <= reel.frames <= 24
    for start in (0, 1, 7):
        found = [picture.planes[0] for picture in reel.read(range(start, reel.frames))]
        np.testing.assert_array_equal(found, [planes[0] for planes in everything[start - reel.frames :]])


@pytest.mark.parametrize(("codec", "name"), [("libx264", "a.mp4"), ("prores", "a.mov")])
def test_an_edit_list_hides_frames(tmp_path, codec, name):
    whole = write_reel(
        tmp_path / name, moving_frames(24), codec=codec, options=gop_options(codec, 8, 2, False)
    )
    edited = remux(whole, tmp_path / f"edited-{name}", shift=Fraction(-3, 24))
    assert open_reel(edited, tmp_path).frames == 21
    assert_reads_like_one_decode(edited, tmp_path, [1, 4, 5, 13])


def test_packed_b_frames_keep_their_numbers(tmp_path):
    """DivX stores a B-frame in the packet of the frame after it, and a placeholder in its own."""
    plain = write_reel(tmp_path / "a.avi", moving_frames(19), codec="mpeg4", options={"g": "6", "bf": "1"})
    with av.open(plain) as old, av.open(tmp_path / "packed.avi", "w") as new:
        stream = new.add_stream_from_template(old.streams.video[0], opaque=True)
        stream.codec_context.extradata = b""
        originals = [packet for packet in old.demux(video=0) if packet.size]
        contents, vop = [bytes(packet) for packet in originals], b"\0\0\1\xb6"
        for number, data in enumerate(contents):
            if data.startswith(vop) and data[4] >> 6 == 2:
                contents[number - 1 : number + 1] = contents[number - 1] + data, vop + b"\x50\x8f"
        for number, (data, original) in enumerate(zip(contents, originals, strict=True)):
            packet = av.Packet(data.replace(b"\0\0\1\xb2Lavc", b"\0\0\1\xb2DivX503b1393p\0\0\1\xb2"))
            packet.stream, packet.is_keyframe, packet.dts, packet.pts = (
                stream,
                original.is_keyframe,
                number,
                number,
            )
            new.mux(packet)
    assert_reads_like_one_decode(tmp_path / "packed.avi", tmp_path, [1, 5, 6, 7, 12])


def test_a_long_run_of_key_frames_is_not_taken_for_the_whole(tmp_path):
    frames = moving_frames(36)
    opening = write_reel(tmp_path / "a.m2v", frames, codec="mpeg2video", options={"g": "1"}).read_bytes()
    rest = write_reel(tmp_path / "b.m2v", moving_frames(9), codec="mpeg2video", options={"bf": "2"})
    rest.write_bytes(opening + rest.read_bytes())
    assert probe(rest).intra_only
    assert_reads_like_one_decode(rest, tmp_path, [35, 38])


def test_frame_sizes_are_given_for_intra_ffv1_only(tmp_path):
    path = write_reel(tmp_path / "a.mkv", moving_frames(4))
    assert list(open_reel(path, tmp_path).lossless_sizes()) == [len(packet) for packet in read_packets(path)]
    for other in ({"options": {"g": "3"}}, {"codec": "prores"}):
        path = write_reel(tmp_path / "b.mkv", moving_frames(4), **other)
        assert open_reel(path, tmp_path).lossless_sizes() is None


def test_real_footage(tmp_path):
    path = sample_video("carphone_pristine.mp4")
    assert_reads_like_one_decode(path, tmp_path, [61])
    np.testing.assert_allclose(open_reel(path, tmp_path).timeline().seconds(), read_times(path))


@pytest.mark.parametrize(("codec", "suffix"), [c for c in CODINGS if c[1] not in ("h264", "m2v", "mpg")])
def test_a_late_range_is_reached_by_seeking(tmp_path, monkeypatch, codec, suffix):
    options = gop_options(codec, 6, 2, True)
    reel = open_reel(
        write_reel(tmp_path / f"a.{suffix}", moving_frames(90), codec=codec, options=options), tmp_path
    )
    met, packets = [], reader.demux_packets
    monkeypatch.setattr(reader, "demux_packets", lambda *given: (met.append(1) or p for p in packets(*given)))
    assert len(list(reel.read(range(80, 82)))) == 2
    assert len(met) < 45


def test_the_index_is_reused_until_the_source_changes(tmp_path):
    path, cache, ticks = write_reel(tmp_path / "a.mkv", moving_frames(4)), tmp_path / "cache", []
    for _ in range(2):
        open_reel(path, cache, tick=lambda: ticks.append(1))
    assert len(ticks) == 4
    next(cache.iterdir()).write_bytes(b"damaged")
    assert open_reel(path, cache).frames == 4
    assert open_reel(write_reel(path, moving_frames(6)), cache).frames == 6


@pytest.mark.parametrize("rate", [Fraction(24000, 1001), Fraction(60000, 1001), 16, 25, 60])
def test_the_rate_survives_millisecond_times(tmp_path, rate):
    assert probe(write_reel(tmp_path / "a.mkv", moving_frames(5), rate=rate)).rate == rate


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("mirrored", [False, True])
def test_orientation_is_as_a_player_shows_it(tmp_path, turns, mirrored):
    def rotate(_, video):
        video.set_display_rotation(90 * turns, hflip=mirrored)

    header = probe(write_reel(tmp_path / "a.mov", moving_frames(1), codec="prores", prepare=rotate))
    assert (header.quarter_turns, header.mirrored) == (turns, mirrored)
