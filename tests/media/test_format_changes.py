"""Each frame's own format is read, repaired as what it is, and kept or named in a warning."""

from fractions import Fraction

import av
import numpy as np
import pytest

import vinbatch
from tests.media.recordings import read_fields, repair_and_verify, write_broadcast, write_dv, write_fields
from tests.reels import moving_frames, read_planes, write_reel
from vinbatch.media.files import open_reel, probe
from vinbatch.media.video.bitstream import Ffv1HeaderParser
from vinbatch.pipeline import repairing

NARROW, WIDE = Fraction(8, 9), Fraction(32, 27)
FIELD_RUNS = [(2, "prog", 1), (2, "tff", 1), (2, "bff", 1)]


@pytest.mark.parametrize("name", ["b.mkv", "b.mov", "b.ts"])
def test_dv_keeps_a_change_of_aspect_ratio(tmp_path, name):
    source = write_dv(tmp_path / "a.dv", [(2, "bff", NARROW), (2, "bff", WIDE)])
    assert "aspect" not in repair_and_verify(source, tmp_path / name, box="16,16,8,8@1-2")
    assert read_fields(tmp_path / name) == [("B", NARROW)] * 2 + [("B", WIDE)] * 2
    if name == "b.mkv":  # or players would show every frame at the container's
        assert b"\x54\xb0" not in (tmp_path / name).read_bytes()[:700]


@pytest.mark.parametrize("name", ["b.mp4", "b/%d.png"])
def test_a_change_of_aspect_ratio_that_cannot_be_held_is_named(tmp_path, name):
    source = write_fields(
        tmp_path / "a.ts", [(3, "prog", 1), (2, "prog", Fraction(4, 3))], codec="mpeg2video"
    )
    (item,) = vinbatch.run(source, tmp_path / name, box="9,9,4,4", method="exemplar", workers=0).items
    assert "aspect ratio changes at frame 3 (from 1:1 pixels to 4:3 pixels)" in "".join(item.warnings)


@pytest.mark.parametrize(
    ("source", "codec", "pix_fmt", "name"),
    [
        ("a.ts", "mpeg2video", "yuv420p", "b.mkv"),
        ("a.ts", "mpeg2video", "yuv420p", "b.mov"),
        ("a.ts", "libx264", "yuv420p", "b.ts"),
        ("a.mkv", "ffv1", "yuv420p", "b.mkv"),
        ("a.mov", "prores", "yuv422p10le", "b.mov"),
        ("a.mov", "prores", "yuv422p10le", "b.mkv"),
    ],
)
def test_changes_of_field_order_are_kept(tmp_path, source, codec, pix_fmt, name):
    source = write_fields(tmp_path / source, FIELD_RUNS, codec=codec, pix_fmt=pix_fmt)
    assert "field order" not in repair_and_verify(source, tmp_path / name)
    assert "".join(order for order, _ in read_fields(tmp_path / name)) == "PPTTBB"


def test_a_change_of_field_order_that_cannot_be_held_is_named(tmp_path):
    source = write_fields(tmp_path / "a.mkv", FIELD_RUNS, codec="ffv1")
    warnings = repair_and_verify(source, tmp_path / "b.mov", codec="v210")
    assert "field order changes at frame 2 (from progressive to top field first)" in warnings


@pytest.mark.parametrize("known_cuts", [False, True])
def test_each_run_is_repaired_as_what_it_is(tmp_path, monkeypatch, known_cuts):
    seen, original = set(), repairing.paste
    monkeypatch.setattr(repairing, "paste", lambda *given: seen.add(given[0].rect.height) or original(*given))
    source = write_fields(tmp_path / "a.mkv", [(5, "prog", 1), (5, "tff", 1)], codec="ffv1")
    (tmp_path / "cuts.txt").write_text("2\n")
    for box, heights in (("16,16,8,8@4", {48}), ("16,16,8,8@5", {24}), ("16,16,8,8", {24, 48})):
        seen.clear()
        repair_and_verify(
            source, tmp_path / "b.mkv", box=box, cuts=tmp_path / "cuts.txt" if known_cuts else None
        )
        assert seen == heights


def test_flags_that_flip_quickly_do_not_divide_a_shot(tmp_path):
    runs = [(2, "prog", 1), (1, "tff", 1)] * 3 + [(6, "prog", 1)]
    reel = open_reel(write_fields(tmp_path / "a.mkv", runs, codec="ffv1"), tmp_path)
    assert reel.format_boundaries() == [9]
    assert reel.is_interlaced(range(9)) and not reel.is_interlaced(range(9, 15))


@pytest.mark.parametrize("codec", ["mpeg2video", "libx264"])
@pytest.mark.parametrize("second_start", [1.6, 700])
def test_frames_of_another_size_are_scaled_and_named(tmp_path, codec, second_start):
    halves = [
        write_broadcast(tmp_path / "half.ts", start, size=size, codec=codec, audio=()).read_bytes()
        for start, size in ((1, (64, 48)), (second_start, (128, 96)))
    ]
    (tmp_path / "a.ts").write_bytes(b"".join(halves))
    warnings = repair_and_verify(tmp_path / "a.ts", tmp_path / "b.mkv", max_segment_frames=4)
    assert "picture size changes at frame 15 (from 64x48 to 128x96)" in warnings
    luma = [planes[0] for planes in read_planes(tmp_path / "b.mkv")]
    assert len(luma) == 30
    halved = read_planes(tmp_path / "half.ts")[-1][0].reshape(48, 2, 64, 2).mean(axis=(1, 3))
    assert np.abs(luma[-1] - halved).mean() < 6


def test_a_change_inside_an_mp4_is_found_from_its_key_frames(tmp_path):
    runs = [(4, "prog", 1), (4, "prog", 2)]
    reel = open_reel(write_fields(tmp_path / "a.mp4", runs, codec="libx264"), tmp_path)
    assert [(frame, found.aspect) for frame, found in reel.header.changes] == [(4, 2)]


@pytest.mark.parametrize(("order", "letter"), [("tff", "T"), ("bff", "B")])
def test_dv_has_the_field_order_that_its_frames_state(tmp_path, order, letter):
    repair_and_verify(write_dv(tmp_path / "a.dv", [(1, order, NARROW)]), tmp_path / "b.mkv")
    assert read_fields(tmp_path / "b.mkv")[0][0] == letter


@pytest.mark.parametrize(("tag", "order", "letter"), [(2, "bff", "B"), (1, "tff", "T"), (3, "prog", "P")])
@pytest.mark.parametrize(("name", "codec"), [("a.mov", "prores"), ("a.mkv", "ffv1")])
def test_the_frame_outranks_the_container(tmp_path, name, codec, tag, order, letter):
    source = write_fields(tmp_path / name, [(2, order, 1)], codec=codec, pix_fmt="yuv422p10le", tag=tag)
    warnings = repair_and_verify(source, tmp_path / "b.mkv")
    assert [order for order, _ in read_fields(tmp_path / "b.mkv")] == [letter] * 2
    assert ("its container says" in warnings) == (tag > 1)


def test_the_container_outranks_a_default(tmp_path):
    source = write_fields(tmp_path / "a.mov", [(2, "prog", 1)], codec="rawvideo", pix_fmt="uyvy422", tag=3)
    repair_and_verify(source, tmp_path / "b.mkv")
    assert [order for order, _ in read_fields(tmp_path / "b.mkv")] == ["B"] * 2


def test_the_frames_colour_tags_outrank_the_containers(tmp_path):
    def tag_container(_, video):
        video.codec_context.color_primaries = 1

    options = {"x264-params": "colorprim=bt2020"}
    source = write_reel(
        tmp_path / "a.mkv", moving_frames(2), codec="libx264", options=options, prepare=tag_container
    )
    assert probe(source).tags.primaries == 9


@pytest.mark.parametrize("coder", ["0", "1", "-2"])
@pytest.mark.parametrize("pix_fmt", ["gray", "yuva444p10le"])
def test_ffv1_slice_headers_are_parsed_with_every_coder(tmp_path, coder, pix_fmt):
    encoder = av.Codec("ffv1", "w").create()
    encoder.width, encoder.height, encoder.pix_fmt = 64, 48, pix_fmt
    encoder.options = {"level": "3", "coder": coder, "context": "1"}
    for picture in open_reel(
        write_fields(tmp_path / "a.mkv", [(2, "bff", WIDE)], codec="ffv1"), tmp_path
    ).decode(range(2)):
        (packet,) = encoder.encode(picture)
        assert Ffv1HeaderParser(encoder.extradata).parse(memoryview(packet)) == (3, WIDE)
