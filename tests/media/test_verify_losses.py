"""With the code that prevents a loss switched off, the job runs without a warning and `verify` fails it.

Each switch stays off while `verify` runs, so `verify` cannot be relying on the code that it checks.
"""

import re
from dataclasses import replace
from fractions import Fraction

import pytest
from PIL import Image

from tests.media.recordings import (
    DV_DATE_PACKS,
    repair,
    verify_fault,
    write_broadcast,
    write_captioned_mpeg2,
    write_dv,
    write_fields,
    write_with_alpha,
    write_with_cover_art,
    write_with_speakers,
)
from tests.media.test_ancillary_data import RAMP
from tests.reels import moving_frames
from vinbatch.media.video import clock, demux, index, mux, planning, probe, reader, tracks, writer


@pytest.fixture
def first_frame_only(monkeypatch):
    """Make the writer take the first frame's format and side data for those of all frames."""
    monkeypatch.setattr(reader, "summarise_in_header", lambda header, runs, ancillary: header)


def unannounced_fault(source, name, **options):
    """Repair `source` and return the fault that `verify` finds. It passes any loss that was announced."""
    repair(source, source.with_name(name), **options)
    return verify_fault(source.with_name(name))


def test_a_lost_change_of_aspect_ratio(tmp_path, first_frame_only):
    source = write_dv(tmp_path / "a.dv", [(2, "bff", Fraction(8, 9)), (1, "bff", Fraction(32, 27))])
    assert "frame 2 has another aspect ratio: 4/3, and 16/9" in unannounced_fault(source, "b.mkv")


@pytest.mark.parametrize(("first", "then"), [("prog", "tff"), ("tff", "bff"), ("tff", "prog")])
def test_a_lost_change_of_field_order(tmp_path, first_frame_only, first, then):
    source = write_fields(tmp_path / "a.ts", [(3, first, 1), (2, then, 1)], codec="mpeg2video")
    assert "frame 3 has another field order" in unannounced_fault(source, "b.mkv")


def test_a_lost_change_of_size(tmp_path, first_frame_only):
    halves = [
        write_broadcast(tmp_path / "a.ts", 1, size=size, audio=()).read_bytes()
        for size in ((64, 48), (96, 48))
    ]
    (tmp_path / "a.ts").write_bytes(b"".join(halves))
    assert "frame 15 has another picture size" in unannounced_fault(tmp_path / "a.ts", "b.mkv")


@pytest.mark.parametrize("name", ["b.mkv", "b.ts"])
def test_lost_captions(tmp_path, first_frame_only, name):
    source = write_captioned_mpeg2(tmp_path / "a.m2v", 10, first=4)
    assert "frame 4 has lost the source's closed captions" in unannounced_fault(source, name)


def test_a_guessed_field_order(tmp_path, monkeypatch):
    read_tags = probe._with_frame_tags
    monkeypatch.setattr(probe, "_with_frame_tags", lambda *given: replace(read_tags(*given), field_order=3))
    monkeypatch.setattr(reader, "summarise_in_header", lambda header, runs, ancillary: header)
    source = write_dv(tmp_path / "a.dv", [(1, "tff", 1)])
    assert "field order: bottom field first, and top field first" in unannounced_fault(source, "b.mkv")


def test_cover_art_that_becomes_a_video_track(tmp_path, monkeypatch):
    describe = tracks._describe_stream
    monkeypatch.setattr(
        tracks, "_describe_stream", lambda stream: replace(describe(stream), kind=stream.type)
    )
    monkeypatch.setattr(mux, "_attach_cover_art", lambda file, s: file.add_stream_from_template(s, True))
    write_with_cover_art(tmp_path / "a.mkv", "mjpeg")
    assert "number of cover art tracks is 0, and 1" in unannounced_fault(tmp_path / "a.mkv", "b.mkv")


def test_a_track_that_the_writer_overlooks(tmp_path, monkeypatch):
    monkeypatch.setattr(planning, "list_tracks", lambda path: [])
    source = write_with_speakers(tmp_path / "a.mov", "stereo")
    assert "number of audio tracks is 0, and 1" in unannounced_fault(source, "b.mkv")


def test_lost_alpha(tmp_path, monkeypatch):
    monkeypatch.setattr(demux, "has_separate_alpha", lambda stream: False)
    assert "alpha is lost" in unannounced_fault(write_with_alpha(tmp_path / "a.webm", [RAMP]), "b.mkv")


def test_a_lost_recording_date(tmp_path, monkeypatch, first_frame_only):
    monkeypatch.setattr(writer, "replace_dv_picture", lambda source, encoded: bytes(encoded))
    source = write_dv(tmp_path / "a.dv", [(2, "bff", 1)], lambda frame: DV_DATE_PACKS)
    assert "frame 0 has lost the source's recording date" in unannounced_fault(source, "b.mkv")
    assert "frame 1 has lost the source's recording date" in unannounced_fault(
        source, "b.mov", box="9,9,4,4@1"
    )


def test_lost_speaker_labels(tmp_path, monkeypatch):
    monkeypatch.setattr(tracks, "speaker_labels", lambda stream: "")
    source = write_with_speakers(tmp_path / "a.mov", "5.1")
    assert "lost the source's speaker labels (5.1)" in unannounced_fault(source, "b.mkv")


def test_a_lost_icc_profile(tmp_path, monkeypatch):
    Image.fromarray(moving_frames(1)[0]).save(tmp_path / "a.tif", icc_profile=b"a profile")
    repair(tmp_path / "a.tif", tmp_path / "a.mov")
    monkeypatch.setattr(planning, "lost_ancillary_data", lambda source, output: [])
    assert "lost the source's ICC profile" in unannounced_fault(tmp_path / "a.mov", "b.mkv")


def test_a_broadcast_clock_that_becomes_a_duration(tmp_path, monkeypatch):
    monkeypatch.setattr(probe, "find_clock_start", lambda container: Fraction(0))
    assert "starts at 49999.9" in unannounced_fault(write_broadcast(tmp_path / "a.ts", 50000), "b.mkv")


@pytest.fixture
def joined(tmp_path):
    """Two recordings, of which the second has a clock that is an hour later."""
    parts = [write_broadcast(tmp_path / "a.ts", start).read_bytes() for start in (1, 3601)]
    (tmp_path / "a.ts").write_bytes(b"".join(parts))
    return tmp_path / "a.ts"


def test_a_jump_of_the_clock_that_becomes_a_pause(joined, monkeypatch):
    monkeypatch.setattr(index, "find_clock_jumps", lambda *given: [])
    assert "pauses for 3599" in unannounced_fault(joined, "b.mkv")


def test_sound_that_slips_at_a_join(joined, monkeypatch):
    offset = clock.RecordingLocator.offset
    monkeypatch.setattr(clock.RecordingLocator, "offset", lambda *given: (s := offset(*given)) and s + 1)
    assert re.search(r"sound ends out of step by \+(0\.9|1\.0)", unannounced_fault(joined, "b.mkv"))
