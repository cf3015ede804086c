"""`flow` and `exemplar` on the emulated GPU: the CPU's pixels, with the pictures kept on the device."""

import numpy as np
import pytest

from tests.emulator import emulated_gpu
from tests.methods.clips import RGB, box, pan, picture_of, run_method, texture
from vinbatch.kernels.table import CPU
from vinbatch.media.picture import PixelLayout
from vinbatch.methods import create_method
from vinbatch.methods.base import Clip
from vinbatch.methods.flow import Flow
from vinbatch.methods.spatial import fill_spatially

LEVEL = 1 / 255


def noisy(canvases):
    return canvases + np.random.default_rng(0).normal(0, 2 * LEVEL, canvases.shape).astype(np.float32)


def walker():
    """A wide hole that moves, with a shadow, past a subject that moves against a pan; specks at the
    border.
    """
    shot, holes = noisy(pan(5, 70, 101, speed=3)), np.zeros((5, 70, 101), bool)
    shot[:, :, :34] = texture(70, 34, seed=3)
    for frame in range(5):
        holes[frame, 15:51, 26 + 2 * frame : 62 + 2 * frame] = True
        shot[frame, 51:58, 26 + 2 * frame : 62 + 2 * frame] *= 0.3
    holes[1, -3:, -4:] = holes[2, :2, :5] = True
    holes[4] = False
    return shot, holes


@pytest.mark.parametrize(
    "layout",
    [RGB, PixelLayout("yuv", 10, chroma_shift=(1, 1)), PixelLayout("grey", 32, is_float=True)],
    ids=["rgb8", "yuv420p10", "grey float"],
)
def test_flow_gives_the_pixels_of_the_cpu(layout):
    shot, holes = walker()
    with emulated_gpu() as (backend, _):
        result = run_method(Flow(reach=6), shot, holes, layout, backend=backend)
    np.testing.assert_array_equal(result, run_method(Flow(reach=6), shot, holes, layout))


def test_high_quality_gives_the_pixels_of_the_cpu():
    shot, holes = (each[:3] for each in walker())
    with emulated_gpu() as (backend, _):
        result = run_method(Flow(quality="high"), shot, holes, backend=backend)
    np.testing.assert_array_equal(result, run_method(Flow(quality="high"), shot, holes))


def test_a_part_of_a_still_shot_with_repeats_gives_the_pixels_of_the_cpu():
    pictures = [picture_of(canvas, RGB) for canvas in noisy(pan(3, 40, 48, speed=0)).repeat(2, axis=0)]
    hole, shot = box((40, 48), 12, 16, 12, 14), range(6)

    def fills(backend):
        arguments = pictures[0].rect, RGB, pictures.__getitem__, lambda _: hole, backend
        clip = Clip(range(2, 6), shot, shot, *arguments, opening=lambda: (pictures[0], hole))
        return [repair.fills[0].canvas for repair in Flow(reach=6).repair(clip)]

    with emulated_gpu() as (backend, _):
        found = fills(backend)
    np.testing.assert_array_equal(found, fills(CPU))
    assert found[0] is found[1] and found[1] is not found[2]


def test_flow_uploads_each_picture_once_and_its_pixels_do_not_depend_on_memory():
    shot, holes = noisy(pan(10, 40, 48, speed=3)), box((10, 40, 48), 15, 20, 8, 9)
    with emulated_gpu() as (backend, device):
        result, counted = run_method(Flow(), shot, holes, backend=backend), device.counters
        assert counted.uploads <= len(shot) + 6  # the mask and a few constant tables
        assert counted.downloads <= 3 * len(shot)
        assert counted.launches <= 120 * len(shot)
        before, backend.picture_budget = counted.uploads, 2 * 40 * 48 * 3
        np.testing.assert_array_equal(run_method(Flow(), shot, holes, backend=backend), result)
        assert counted.uploads - before > 2 * len(shot)


def test_exemplar_keeps_the_picture_on_the_device():
    shot, holes, method = pan(3, 72, 100), box((3, 72, 100), 20, 30, 24, 36), create_method("exemplar", {})
    with emulated_gpu() as (backend, device):
        result = run_method(method, shot, holes, backend=backend)
    assert np.abs(result - run_method(method, shot, holes)).max() <= 1.01 * LEVEL
    assert device.counters.uploads <= len(shot) + 8  # the mask and a few constant tables
    assert device.counters.downloads <= 6 * len(shot)  # the fill, and a count after each batch of rounds
    assert device.counters.bytes_downloaded < 1.01 * shot.size * 4


def test_the_spatial_fill_is_the_same_on_the_gpu():
    clean, hole = texture(56, 64), box((56, 64), 20, 20, 16, 18)
    with emulated_gpu() as (backend, device):
        result = fill_spatially(clean, hole, RGB, backend)
    np.testing.assert_array_equal(result, fill_spatially(clean, hole, RGB, CPU))
    assert device.counters.synchronisations <= 3
