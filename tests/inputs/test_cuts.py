from itertools import pairwise
from types import SimpleNamespace

import av
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.reels import sample_video
from vinbatch.media.files import open_reel
from vinbatch.media.picture import Picture, PixelLayout
from vinbatch.pipeline.cuts import find_cuts, find_cuts_in_pictures

BIKES_CUTS = [30, 76, 137, 187, 242]


@pytest.fixture(scope="module")
def shots():
    """The shots of bikes.mp4, small and in black and white."""
    with av.open(sample_video("bikes.mp4")) as container:
        frames = [frame.to_ndarray()[:272:2, ::4] for frame in container.decode(video=0)]
    return [frames[start:end] for start, end in pairwise([0, *BIKES_CUTS, 250])]


def grey(frames):
    return [Picture(PixelLayout("grey"), (frame,)) for frame in frames]


def aged(frames):
    """Add flicker, grain and specks to a faded copy."""
    rng = np.random.default_rng(0)
    for frame in frames:
        worn = (0.6 * frame + 30) * rng.uniform(0.75, 1.25) + rng.normal(0, 4, frame.shape)
        for y, x in rng.integers(0, frame.shape, (15, 2)):
            worn[y : y + 3, x : x + 3] = rng.choice((0, 255))
        yield worn.clip(0, 255).astype(np.uint8)


def test_the_five_cuts_of_bikes(tmp_path):
    reel = open_reel(sample_video("bikes.mp4"), tmp_path)
    assert find_cuts(reel, range(reel.frames), threads=1, tick=lambda: None) == BIKES_CUTS


@pytest.mark.parametrize("repeats", [1, 2, 3])
def test_old_film_has_its_cuts_and_no_others(shots, repeats):
    frames = [frame for frame in aged(shots[1][-15:] + shots[3][:15] + shots[4][:15]) for _ in range(repeats)]
    assert find_cuts_in_pictures(grey(frames), 100) == [100 + 15 * repeats, 100 + 30 * repeats]


@pytest.mark.parametrize("damaged", [range(16), [8]])
def test_lost_blocks_are_no_cut(shots, damaged):
    frames, rng = [frame.copy() for frame in shots[3][:16]], np.random.default_rng(0)
    for index in damaged:
        frames[index][(rng.random((34, 40)) < 0.1).repeat(4, 0).repeat(4, 1)] = 0
    assert find_cuts_in_pictures(grey(frames), 0) == []


def test_a_jolt_is_no_cut_and_nor_is_a_fade_until_nothing_is_left(shots):
    jolted = [frame[6 * (n > 7) :][:128] for n, frame in enumerate(shots[3][:16])]
    faded = [(frame * max(1 - n / 12, 0)).astype(np.uint8) for n, frame in enumerate(shots[3][:16])]
    assert find_cuts_in_pictures(grey(jolted), 0) == []
    assert find_cuts_in_pictures(grey(faded), 0) == [12]


def test_bars_do_not_hide_a_cut(shots):
    frames = [np.pad(frame, 40, constant_values=16) for frame in shots[3][:6] + shots[4][:6]]
    assert find_cuts_in_pictures(grey(frames), 0) == [6]


@pytest.mark.parametrize("lengths", [(1, 8, 1), (6, 1, 6), (2, 2, 9), (1, 1, 0), (1, 0, 0), (0, 0, 0)])
def test_short_shots_and_cuts_near_the_ends(shots, lengths):
    frames = [
        frame for shot, length in zip((1, 3, 4), lengths, strict=True) for frame in shots[shot][:length]
    ]
    assert find_cuts_in_pictures(grey(frames), 0) == [
        cut for cut in np.cumsum(lengths)[:2] if cut < len(frames)
    ]


@pytest.mark.parametrize(
    ("layout", "dtype"),
    [(PixelLayout("rgb", 16), np.uint16), (PixelLayout("rgb", 32, is_float=True, linear=True), np.float32)],
)
def test_plain_colours_in_tiny_deep_pictures(layout, dtype):
    colours = np.repeat([(0.8, 0.1, 0.1), (0.1, 0.1, 0.8), (0, 0, 0), (1, 1, 1)], 6, axis=0) * layout.peak
    pictures = [Picture(layout, tuple(np.full((1, 3), value, dtype) for value in rgb)) for rgb in colours]
    assert find_cuts_in_pictures(pictures, 0) == [6, 12, 18]


@settings(max_examples=8)
@given(
    takes=st.lists(
        st.tuples(st.integers(0, 4), st.integers(0, 20), st.integers(1, 7)), min_size=3, max_size=5
    ),
    chunk=st.integers(2, 7),
)
def test_cuts_do_not_depend_on_the_chunks(shots, takes, chunk):
    pictures = grey(frame for shot, start, length in takes for frame in shots[shot][start : start + length])
    reel = SimpleNamespace(frames=len(pictures), read=lambda frames, threads: (pictures[n] for n in frames))
    reel.header = pictures[0].rect
    chunks = [range(reel.frames)[start : start + chunk] for start in range(0, reel.frames, chunk)]
    found = [cut for frames in chunks for cut in find_cuts(reel, frames, threads=1, tick=lambda: None)]
    assert found == find_cuts_in_pictures(pictures, 0)
