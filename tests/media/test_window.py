"""A cropping window gives the same samples as a whole one, and holds fewer of them."""

import weakref

import av
import numpy as np

import vinbatch
from tests.methods.clips import RGB, pan, picture_of
from vinbatch.job.geometry import Rect
from vinbatch.media import window
from vinbatch.media.sequence.image import encode_with_ffmpeg
from vinbatch.media.window import CroppingWindow


def test_any_part_has_the_pictures_samples():
    rng, canvases = np.random.default_rng(0), pan(12, 64, 96, speed=3)
    pictures = [picture_of(canvas, RGB) for canvas in canvases]
    window = CroppingWindow(iter(pictures), range(12), pictures.__getitem__)
    for _ in range(200):
        frame, left, top = rng.integers((12, 30, 20)).tolist()
        rect = Rect(left, top, left + 9, top + 7)
        picture, place = window.excerpt(frame, rect)
        assert np.array_equal(picture.canvas(rect.within(place)), pictures[frame].canvas(rect))
    assert all(window[frame] is pictures[frame] for frame in range(12))


def test_few_whole_pictures_are_held_and_parts_are_not_read_twice():
    alive, again = weakref.WeakSet(), []

    def read(frame):
        alive.add(picture := picture_of(np.full((64, 96, 3), frame / 20), RGB))
        return picture

    window = CroppingWindow(map(read, range(20)), range(20), again.append)
    for frame in [*range(20), *range(20)]:
        window.excerpt(frame, Rect(10, 10, 30, 20))
    assert len(alive) == 3
    assert not again


def test_a_dpx_sequence_is_repaired_alike_from_parts(tmp_path, monkeypatch):
    (source := tmp_path / "in").mkdir()
    for frame, canvas in enumerate(pan(12, 240, 640, speed=5)):
        samples = av.VideoFrame.from_ndarray((canvas * 65535).astype(np.uint16), "rgb48le")
        (source / f"{frame:02}.dpx").write_bytes(encode_with_ffmpeg("dpx", samples, {}))
    cut, cut_down = [], CroppingWindow._shrink_to_crop
    monkeypatch.setattr(CroppingWindow, "_shrink_to_crop", lambda *given: cut.append(cut_down(*given)))
    results = []
    for name, least in (("whole", 1 << 40), ("parts", 0)):
        monkeypatch.setattr(window, "_MIN_CROPPED_BYTES", least)
        assert vinbatch.run(source, tmp_path / name, box=["500,20,40,30"], workers=0).ok
        results.append([file.read_bytes() for file in sorted((tmp_path / name).glob("*.dpx"))])
    assert cut and len(results[0]) == 12
    assert results[0] == results[1]
