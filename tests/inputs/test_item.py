import json
from fractions import Fraction
from pathlib import Path

import pytest

from vinbatch.job.errors import RefusedError
from vinbatch.job.item import Box, Item, Track, make_item

BASE = Path("/archive")
BOX = Box(x=1, y=2, width=3, height=4)


def item(**values):
    return make_item({"input": "a.mov", **values}, BASE)


def during(first, last):
    return BOX.model_copy(update={"first": first, "last": last})


@pytest.mark.parametrize(
    ("key", "written", "meant"),
    [
        ("box", "1,2,3,4", (BOX,)),
        ("box", (1, 2, 3, 4), (BOX,)),
        ("box", [[1, 2, 3, 4], BOX, BOX.model_dump()], (BOX, BOX, BOX)),
        ("box", "1, 2, 3, 4 @ 5-9; 1,2,3,4@7", (during(5, 9), during(7, 7))),
        ("box", ["1,2,3,4@5-"], (during(5, None),)),
        ("box", [], ()),
        ("track", "7:a:b, c.png", (Track(frame=7, outline=BASE / "a:b, c.png"),)),
        ("track", ["7:1,2,3,4"], (Track(frame=7, outline=BOX),)),
        ("track", (7, Path("m.png")), (Track(frame=7, outline=BASE / "m.png"),)),
        ("detect", ["Dirt, hair", "dirt"], ("dirt", "hair")),
        ("set", ["patch=9", "lambda = 0.5"], {"patch": "9", "lambda": "0.5"}),
        ("set", "patch=9; lambda=0.5", {"patch": "9", "lambda": "0.5"}),
        ("set", {"patch": 9, "blend": False}, {"patch": "9", "blend": "false"}),
        ("codec_option", "x264-params=keyint=1:crf=0", {"x264-params": "keyint=1:crf=0"}),
        ("codec_option", ["x265-params=a=1,b=2"], {"x265-params": "a=1,b=2"}),
        ("fps", 23.976, Fraction(24000, 1001)),
        ("fps", "29,97", Fraction(30000, 1001)),
        ("fps", "24000/1001", Fraction(24000, 1001)),
        ("fps", 24, Fraction(24)),
        ("fps", "16.5", Fraction(33, 2)),
        ("sensitivity", "0,25", 0.25),
        ("mask", "alpha", "alpha"),
        ("mask", "./alpha", BASE / "alpha"),
        ("mask", "../m.png", Path("/m.png")),
        ("output", "~old 100%: é.mkv", BASE / "~old 100%: é.mkv"),
        ("grow", None, 0),
    ],
)
def test_spellings(key, written, meant):
    assert getattr(item(**{key: written}), key) == meant


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"box": "1,2,3"}, "box: '1,2,3' is not a box"),
        ({"box": "1,2,0,4"}, "box width"),
        ({"box": "-1,2,3,4"}, "box x"),
        ({"box": "1,2,3,4@9-5"}, "ends before it starts"),
        ({"track": "m.png"}, "names no frame"),
        ({"detect": "drit"}, "did you mean 'dirt'"),
        ({"set": ["patch"]}, "not KEY=VALUE"),
        ({"fps": "1/0"}, "not a frame rate"),
        ({"sensitivity": 1.5}, "sensitivity is 1.5"),
        ({"max_segment_frames": 0}, "max_segment_frames is 0"),
        ({"maks": "m.png"}, "did you mean 'mask'"),
        ({"input": "rtsp://camera.invalid/1"}, "only local files"),
        ({"output": "D:\\out\\a.mkv"}, "Windows drive"),
    ],
)
def test_refusals(values, message):
    with pytest.raises(RefusedError, match=message):
        item(**values)


def test_each_fault_has_its_line():
    with pytest.raises(RefusedError) as refusal:
        make_item({"grow": "much", "box": ["1", "1,2,3,4", "2"], "colour": 1}, BASE)
    assert len(str(refusal.value).splitlines()) == 5


def test_an_item_survives_json_even_with_an_undecodable_name():
    written = item(
        output="caf\udce9.mkv",
        mask="alpha",
        box="1,2,3,4@5-6",
        track=["1:m.png", "2:1,2,3,4"],
        fps=23.976,
        set={"a": "b=c; d=e"},
    )
    assert Item.model_validate(json.loads(json.dumps(written.model_dump(), default=str))) == written
