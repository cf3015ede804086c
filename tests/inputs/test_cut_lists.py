import io
from fractions import Fraction
from itertools import pairwise

import opentimelineio as otio
import pytest
from scenedetect import FrameTimecode
from scenedetect.output import write_scene_list

from vinbatch.job.cut_lists import read_cuts
from vinbatch.job.errors import RefusedError

NTSC = Fraction(30000, 1001)


@pytest.fixture
def read(tmp_path):
    def call(content, name="cuts.txt", rate=25, frames=100, timecode=None):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_cuts(tmp_path / name, rate=Fraction(rate), frames=frames, timecode=timecode)

    return call


def edl(*codes, head="TITLE: A, B\nFCM: NON-DROP FRAME\n"):
    return head + "".join(
        f"{n:03}  AX  V  C  05:00:00:00 05:00:01:00 {start} {end}\n* FROM CLIP NAME: take {n}\n"
        for n, (start, end) in enumerate(pairwise(codes), 1)
    )


@pytest.mark.parametrize(
    "content",
    [
        "30\n76\n",
        "76\r\n0\r\n30\r\n30\r\n100",
        "30, 76",
        "[30, 76]",
        "Cuts of reel 1:\n# checked\n30 # the door\n\n76.0\n".encode("utf-16"),
        "Shot;Frame\n2;30\n3;76\n",
        "Scene Number,Start Frame\n1,0\n2,30\n3,76\n",
    ],
)
def test_frame_numbers(read, content):
    assert read(content) == [30, 76]


@pytest.mark.parametrize("with_cut_list", [False, True])
def test_pyscenedetect_counts_from_one(read, with_cut_list):
    times = [FrameTimecode(frame, 25.0) for frame in (0, 30, 76, 100)]
    write_scene_list(file := io.StringIO(), list(pairwise(times)), with_cut_list, times[1:-1])
    assert read(file.getvalue(), "scenes.csv") == [30, 76]


@pytest.mark.parametrize(
    ("codes", "timecode", "cuts"),
    [
        (("00:00:00:00", "00:00:01:05", "00:00:04:00"), None, [30]),
        (("01:00:00:00", "01:00:01:05", "01:00:04:00"), "00:00:00:00", [30]),
        (("01:00:00:00", "01:00:01:05", "01:00:04:00"), "14:10:00:00", [30]),
        (("00:59:58:00", "00:59:59:05", "01:00:02:00"), None, [30]),
        (("01:00:00:10", "01:00:01:05", "01:00:02:00"), None, [10, 30, 50]),
        (("10:00:00:00", "10:00:09:00", "10:00:11:05", "10:00:30:00"), "10:00:10:00", [30]),
    ],
)
def test_an_edl_is_laid_on_the_source(read, codes, timecode, cuts):
    assert read(edl(*codes), timecode=timecode) == cuts


def test_an_edl_dissolve_starts_a_shot_and_sound_events_do_not(read):
    text = edl("01:00:00:00", "01:00:01:00") + (
        "002  AX  V  C      05:00:01:00 05:00:01:00 01:00:01:00 01:00:01:00\n"
        "002  B2  AA/V  D 010  07:00:00:00 07:00:03:00 01:00:01:00 01:00:04:00\n"
        "M2   B2  050.0  07:00:00:00\n"
        "003  B2  A2  C     07:00:00:00 07:00:01:00 01:00:02:00 01:00:03:00\n"
    )
    assert read(text, "a.edl") == [25]


@pytest.mark.parametrize(
    ("head", "mark", "cut"), [("FCM: DROP FRAME\n", ":", 1800), ("", ";", 1800), ("", ":", 1802)]
)
def test_drop_frame_timecode(read, head, mark, cut):
    codes = [f"01:00:00{mark}00", f"01:01:00{mark}02", f"01:02:00{mark}02"]
    assert read(edl(*codes, head=head), "a.edl", rate=NTSC, frames=3598)[0] == cut


@pytest.mark.parametrize(
    ("rate", "cuts"), [(24, [30, 40, 76]), (Fraction(24000, 1001), [30, 40, 76]), (48, [60, 80])]
)
def test_otio(read, rate, cuts):
    def span(frames):
        return otio.opentime.TimeRange(*(otio.opentime.RationalTime(n, 24) for n in (500, frames)))

    clips = [otio.schema.Clip(source_range=span(frames)) for frames in (30, 36, 7)]
    picture = otio.schema.Track(children=[clips[0], otio.schema.Gap(source_range=span(10)), clips[1]])
    timeline = otio.schema.Timeline(tracks=[picture, otio.schema.Track(children=clips[2:], kind="Audio")])
    timeline.global_start_time = otio.opentime.RationalTime(86400, 24)
    assert read(timeline.to_json_string(), "a.otio", rate=rate) == cuts


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", "30\n101", "cut at frame 101, but the source's frames are 0 to 99"),
        ("a.txt", "30\n-4", "line 2: '-4' is not a frame number"),
        ("a.txt", "1.2\n3.04", "line 1: '1.2' is not a frame number"),
        ("a.txt", "thirty", "holds no frame numbers"),
        ("a.csv", "0,29\n30,75", "looks like a table"),
        ("a.txt", "30\n1,020", "thousands separators"),
        ("a.edl", edl("01:00:00:00", "01:00:01:28"), "line 3: 01:00:01:28 does not exist at the source's 25"),
        ("a.edl", edl("01:00:00:00", "01:00:09:00", "01:00:12:00"), "cut at frame 225"),
        ("a.edl", "001  AX  V  C  01:00:00:00", "line 1: not a CMX 3600 event"),
        ("a.otio", "{", "not an OpenTimelineIO timeline"),
        ("a.otio", '{"OTIO_SCHEMA": "Timeline.99"}', "not an OpenTimelineIO timeline"),
    ],
)
def test_refusals(read, name, content, message):
    with pytest.raises(RefusedError, match=message):
        read(content, name)
