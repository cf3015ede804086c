"""What every method promises. The harness also checks each repair's shape and each frame read."""

from contextlib import contextmanager

import cv2
import numba
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from tests.methods.clips import RGB, box, pan, picture_of, repair_pictures, run_method
from vinbatch.kernels.table import CPU
from vinbatch.media.picture import PixelLayout
from vinbatch.methods import METHODS, create_method
from vinbatch.methods.base import Context, Fill, Method, Repair
from vinbatch.pipeline.paste import make_write_mask

SHAPE = (3, 40, 52)
LAYOUTS = {
    "rgb8": RGB,
    "grey16": PixelLayout("grey", 16),
    "yuv420p10": PixelLayout("yuv", 10, chroma_shift=(1, 1), full_range=False),
    "yuv411p": PixelLayout("yuv", chroma_shift=(2, 0), full_range=False, matrix="bt601"),
    "linear-float": PixelLayout("rgb", 32, is_float=True, linear=True),
}
HOLES = {
    "corner": box(SHAPE, 0, 0, 9, 11),
    "far-corner": box(SHAPE, 33, 44, 7, 8),
    "full-height": box(SHAPE, 0, 25, 40, 3),
    "one-pixel": box(SHAPE, 20, 20, 1, 1),
    "specks": np.random.default_rng(0).random(SHAPE) < 0.01,
    "sieve": np.broadcast_to(np.indices(SHAPE[1:]).sum(axis=0) % 3 == 0, SHAPE),
    "all-but-a-rim": box(SHAPE, 1, 1, 38, 50),
    "one-frame-of-three": box(SHAPE, 12, 12, 9, 9) & np.array([False, True, False])[:, None, None],
    "one-frame-lost": np.broadcast_to(np.array([False, True, False])[:, None, None], SHAPE),
    "none": np.zeros(SHAPE, bool),
}


@pytest.fixture(params=METHODS)
def method(request):
    return create_method(request.param, {})


def moving_hole(count, height, width):
    return np.stack([box((height, width), 13, 15 + 2 * (frame % 5), 9, 11) for frame in range(count)])


def paint_holes(canvases, holes, level):
    return np.where(holes[..., None], np.float32(level), canvases)


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_the_content_of_the_hole_has_no_influence(method, layout):
    clean, holes = pan(3, 41, 53), moving_hole(3, 41, 53)
    black = run_method(method, paint_holes(clean, holes, 0), holes, layout)
    white = run_method(method, paint_holes(clean, holes, np.nan if layout.is_float else 1), holes, layout)
    truth = np.stack([picture_of(canvas, layout).canvas() for canvas in clean])
    np.testing.assert_array_equal(black, white)
    assert np.abs(black - truth)[holes].mean() < 0.12


def assert_only_the_hole_changes(method, layout):
    """Compare every plane with a private copy, outside masks that owe nothing to the product's code."""
    holes = moving_hole(3, 41, 53)
    pictures = [picture_of(canvas, layout) for canvas in paint_holes(pan(3, 41, 53), holes, 0)]
    originals = [[plane.copy() for plane in picture.planes] for picture in pictures]
    results = repair_pictures(method, pictures, holes)
    for original, source, result, hole in zip(originals, pictures, results, holes, strict=True):
        for index, before in enumerate(original):
            across, down = layout.chroma_shift if index else (0, 0)
            rows, columns = np.nonzero(hole)
            inside = np.zeros(before.shape, bool)
            inside[rows >> down, columns >> across] = True
            np.testing.assert_array_equal(source.planes[index], before, "the source was changed")
            np.testing.assert_array_equal(result.planes[index][~inside], before[~inside], "outside the hole")
            assert (result.planes[index] != before)[inside].any()


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_only_the_hole_changes(method, layout):
    assert_only_the_hole_changes(method, layout)


class GreyFill(Method):
    """Proposes a flat picture for the whole frame. Its subclasses have planted faults."""

    @property
    def context(self):
        return Context(0, 0)

    def level(self, picture):
        return 0.5

    def repair(self, clip):
        for frame in clip.wanted:
            picture = clip.picture(frame)
            yield Repair([Fill(clip.rect, np.full_like(picture.canvas(), self.level(picture)))])


def test_a_method_that_writes_to_its_source_is_caught():
    class Overwriting(GreyFill):
        def level(self, picture):
            picture.planes[2].flags.writeable = True
            picture.planes[2][0, 0] += 1
            return 0.5

    assert_only_the_hole_changes(GreyFill(), LAYOUTS["yuv420p10"])
    with pytest.raises(AssertionError, match="the source was changed"):
        assert_only_the_hole_changes(Overwriting(), LAYOUTS["yuv420p10"])


def test_one_chroma_sample_pasted_outside_the_hole_is_caught(monkeypatch):
    def leaky_write_mask(hole, layout):
        stencil = make_write_mask(hole, layout)
        stencil.chroma[0, 0] = True
        return stencil

    monkeypatch.setattr("tests.methods.clips.make_write_mask", leaky_write_mask)
    with pytest.raises(AssertionError, match="outside the hole"):
        assert_only_the_hole_changes(GreyFill(), LAYOUTS["yuv420p10"])


@contextmanager
def thread_counts(count):
    """Give OpenCV, Numba and BLAS `count` threads each; Numba at most the number it started with."""
    before = cv2.getNumThreads(), numba.get_num_threads()
    cv2.setNumThreads(count)
    numba.set_num_threads(min(count, numba.config.NUMBA_NUM_THREADS))
    try:
        with threadpool_limits(count, user_api="blas"):
            yield
    finally:
        cv2.setNumThreads(before[0])
        numba.set_num_threads(before[1])


def assert_independent_of_threads(method):
    # OpenCV splits only pictures of about this size between threads. Float samples show the last bit.
    clean, holes = pan(3, 300, 420, speed=3), box((3, 300, 420), 120, 170, 40, 60)
    results = []
    for count in (1, 3):
        with thread_counts(count):
            results.append(run_method(method, clean, holes, PixelLayout("rgb", 32, is_float=True)))
    np.testing.assert_array_equal(*results)


def test_results_repeat_whatever_the_threads(method):
    assert_independent_of_threads(method)


THREAD_COUNTERS = {
    "opencv": cv2.getNumThreads,
    "numba": numba.get_num_threads,
    "blas": lambda: max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"),
}


@pytest.mark.parametrize("library", THREAD_COUNTERS)
def test_a_method_that_depends_on_threads_is_caught(library):
    class ThreadDependent(GreyFill):
        def level(self, picture):
            return 0.5 + 1e-7 * THREAD_COUNTERS[library]()

    if library == "numba" and numba.config.NUMBA_NUM_THREADS == 1:
        pytest.skip("Numba has only one thread on this machine")
    with pytest.raises(AssertionError, match="Mismatched elements"):
        assert_independent_of_threads(ThreadDependent())


@pytest.mark.parametrize("name", ["flow", "exemplar"])
def test_no_result_depends_on_memory_that_was_never_set(name, monkeypatch):
    clean, holes = pan(4, 70, 90, speed=3), box((4, 70, 90), 14, 20, 36, 40) | moving_hole(4, 70, 90)
    results = []
    for number, rubbish in ((0, 0), (77, np.nan)):
        monkeypatch.setattr(
            CPU,
            "empty",
            lambda shape, dtype, n=number, r=rubbish: np.full(shape, r if dtype == np.float32 else n, dtype),
        )
        results.append(run_method(create_method(name, {}), clean, holes))
    np.testing.assert_array_equal(*results)


def test_samples_keep_their_depth(method):
    # Halfway between two 8-bit levels: a fill made at 8 bits would be 128 steps off.
    level, holes = 100.5 / 255, moving_hole(*SHAPE)
    flat = np.full((*SHAPE, 3), level, np.float32)
    result = run_method(method, paint_holes(flat, holes, 0), holes, PixelLayout("rgb", 16))
    assert np.abs(result - level).max() < 8 / 65535


def test_floats_may_exceed_one(method):
    holes = moving_hole(*SHAPE)
    bright = np.full((*SHAPE, 3), 3.5, np.float32)
    result = run_method(method, paint_holes(bright, holes, 0), holes, LAYOUTS["linear-float"])
    np.testing.assert_allclose(result, 3.5, rtol=0.01)


@pytest.mark.parametrize("holes", HOLES.values(), ids=HOLES)
def test_awkward_holes_are_filled_from_the_picture(method, holes):
    result = run_method(method, paint_holes(pan(*SHAPE), holes, 1), holes)
    assert 0.05 < result.min() <= result.max() < 0.95


@pytest.mark.parametrize("shape", [(1, 40, 52), (2, 1, 2), (2, 3, 5), (2, 2, 70), (2, 70, 9)], ids=str)
def test_one_frame_shots_and_tiny_pictures(method, shape):
    holes = box(shape, shape[1] // 2, shape[2] // 2, 4, 4)
    result = run_method(method, paint_holes(pan(*shape), holes, 1), holes)
    assert 0.05 < result.min() <= result.max() < 0.95


def test_a_shot_that_is_all_hole_comes_out_flat(method):
    result = run_method(method, pan(2, 20, 24), np.ones((2, 20, 24), bool))
    assert np.ptp(result, axis=(0, 1, 2)).max() < 0.01


def test_reads_stay_within_the_context_in_a_long_shot(method):
    # The hole comes and goes, so that a long context costs little.
    before, after = method.context
    count, start = before + after + 8, before + 2
    holes = moving_hole(count, 28, 36) & (np.abs(np.arange(count) - start - 1) < 4)[:, None, None]
    result = run_method(
        method, paint_holes(pan(count, 28, 36), holes, 1), holes, wanted=range(start, start + 4)
    )
    assert len(result) == 4
    assert result.max() < 0.95


def test_parameters_are_described(method):
    assert all(field.description for field in type(method).model_fields.values())
