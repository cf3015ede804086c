"""The GPU's image operations, in emulation, beside OpenCV's. Where there is a GPU, they run on it."""

import numpy as np
import pytest

from tests.emulator import any_gpu
from tests.methods.clips import picture_of, texture
from vinbatch.imaging.transfers import UploadedPictures
from vinbatch.job.geometry import Rect
from vinbatch.job.timer import StageTimer
from vinbatch.kernels.table import CPU
from vinbatch.media.picture import PixelLayout
from vinbatch.media.window import FrameWindow
from vinbatch.motion.dense import PairFlows

RNG = np.random.default_rng(0)
IMAGES = {
    "float": RNG.random((23, 31), np.float32),
    "colour": RNG.random((17, 12, 3), np.float32),
    "bytes": RNG.integers(0, 256, (23, 31, 1), np.uint8),
    "strided": RNG.random((9, 14, 2), np.float32)[..., 0],
}
FILTERS = [
    ("resize", (8, 5), "area"),
    ("resize", (40, 37), "linear"),
    ("resize", (7, 50), "nearest"),
    ("box_blur", (3, 7)),
    ("gaussian_blur", 1.7),
    ("median", (5, 5)),
    ("median", (1, 9)),
    ("dilate", (5, 3)),
    ("erode", (1, 41)),
]
LAYOUTS = [
    PixelLayout("rgb"),
    PixelLayout("grey", 16),
    PixelLayout("yuv", 10, chroma_shift=(1, 1), full_range=False),
    PixelLayout("rgb", 32, is_float=True, linear=True),
]


@pytest.fixture(scope="module")
def gpu():
    with any_gpu() as backend:
        yield backend


def assert_close(gpu, found, expected, tolerance):
    found = gpu.download(found)
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    assert np.abs(found.astype(float) - expected).max() <= tolerance


@pytest.mark.parametrize("image", IMAGES.values(), ids=IMAGES)
@pytest.mark.parametrize("call", FILTERS, ids=str)
def test_filters_agree(gpu, image, call):
    name, *arguments = call
    found = getattr(gpu.image, name)(gpu.upload(image), *arguments)
    assert_close(
        gpu, found, getattr(CPU.image, name)(image, *arguments), 1 if image.dtype == np.uint8 else 1e-5
    )


@pytest.mark.parametrize("name", ["dilate", "erode", "median"])
def test_masks_stay_masks(gpu, name):
    mask = IMAGES["float"] > {"dilate": 0.9, "erode": 0.1, "median": 0.5}[name]
    assert_close(
        gpu, getattr(gpu.image, name)(gpu.upload(mask), (3, 3)), getattr(CPU.image, name)(mask, (3, 3)), 0
    )


def test_pyramids_agree(gpu):
    levels = gpu.image.pyramid(gpu.upload(IMAGES["float"]), 4)
    assert [level.shape for level in levels] == [(23, 31), (12, 16), (6, 8), (3, 4)]
    assert_close(gpu, levels[-1], CPU.image.pyramid(IMAGES["float"], 4)[-1], 1e-5)


@pytest.mark.parametrize("cubic", [False, True])
@pytest.mark.parametrize("name", ["remap", "warp"])
def test_interpolation_agrees(gpu, name, cubic):
    # Some versions of OpenCV round positions to 1/32 of a pixel.
    positions = (np.random.default_rng(1).integers(-200, 600, (10, 15, 2)) / 32).astype(np.float32)
    found = getattr(gpu.image, name)(gpu.upload(IMAGES["colour"]), gpu.upload(positions), cubic=cubic)
    assert_close(gpu, found, getattr(CPU.image, name)(IMAGES["colour"], positions, cubic=cubic), 1e-4)


@pytest.mark.parametrize("layout", LAYOUTS, ids=lambda layout: f"{layout.family}{layout.depth}")
def test_pictures_are_read_alike(gpu, layout):
    picture, rect = picture_of(texture(21, 27), layout), Rect(3, 5, 20, 21)
    if layout.is_float:
        picture.planes[0][7, 4:7] = np.nan, np.inf, -np.inf
    uploaded, canvas = gpu.upload_picture(picture), picture.canvas(rect)
    assert_close(gpu, gpu.image.canvas(uploaded, rect), canvas, 0)
    assert_close(gpu, gpu.image.grey8(uploaded), picture.grey8(), 1)
    assert_close(gpu, gpu.image.canvas_to_grey8(gpu.upload(canvas), layout), layout.to_grey8(canvas), 1)
    assert_close(gpu, gpu.image.canvas_to_lab8(gpu.upload(canvas), layout), layout.to_lab8(canvas), 2)


@pytest.mark.parametrize(("density", "limit"), [(0, 3), (0.1, 200), (0.2, 7), (0.42, 200), (1, 1)])
def test_components_agree(gpu, density, limit):
    rng = np.random.default_rng(2)
    mask, values = rng.random((37, 45)) < density, rng.integers(-50, 100, (37, 45), np.int32)
    found, expected = gpu.image.label(gpu.upload(mask), limit), CPU.image.label(mask, limit)
    for one, other in zip(found, expected, strict=True):
        assert_close(gpu, one, other, 0)
    for name in ("component_sums", "component_maxima"):
        reduced = getattr(gpu.image, name)(found, gpu.upload(values))
        assert_close(gpu, reduced, getattr(CPU.image, name)(expected, values), 0)


def moving_pair(flow):
    """Return two uint8 images between which the flow is the given one."""
    second = (255 * texture(*flow.shape[:2], grain=2.0)[..., 0]).astype(np.uint8)
    return CPU.image.warp(second, flow, cubic=True), second


def known_flows():
    y, x = np.indices((96, 128), np.float32)
    shift = np.dstack([np.full_like(x, 7.3), np.full_like(x, -4.6)])
    turn = np.dstack([0.05 * (y - 48) + 0.02 * (x - 64), -0.05 * (x - 64)])
    layers = np.where(
        ((abs(x - 64) < 24) & (abs(y - 48) < 24))[..., None], np.float32([-3, 2]), np.float32([2, 0])
    )
    return [shift, turn, layers]


@pytest.mark.parametrize("rough", [False, True])
def test_dense_flow_finds_known_motion_as_well_as_opencv(gpu, rough):
    truths = known_flows()
    pairs = list(map(moving_pair, truths))
    found = gpu.image.dense_flow([tuple(map(gpu.upload, pair)) for pair in pairs], rough=rough)
    for truth, ours, theirs in zip(truths, found, CPU.image.dense_flow(pairs, rough=rough), strict=True):
        ours, theirs = (
            np.linalg.norm(flow - truth, axis=2)[10:-10, 10:-10].mean()
            for flow in (gpu.download(ours), theirs)
        )
        assert ours < min(0.8, 1.2 * theirs + 0.05)


def test_dense_flow_takes_the_smallest_images(gpu):
    grey = gpu.upload(np.full((1, 3), 9, np.uint8))
    assert_close(gpu, gpu.image.dense_flow([(grey, grey)])[0], np.zeros((1, 3, 2), np.float32), 0)


def test_flows_over_two_frames_are_chained(gpu):
    scene = texture(48, 80, grain=2.0)
    pictures = [picture_of(scene[:, 3 * frame : 3 * frame + 64], PixelLayout("rgb")) for frame in range(5)]
    for backend in (CPU, gpu):
        flows = PairFlows(FrameWindow(iter(pictures), range(5)), StageTimer(), backend).flows(2, [0, 1, 3, 4])
        steps = [np.median(backend.download(flow)[..., 0]) for flow in flows]
        np.testing.assert_allclose(steps, [6, 3, -3, -6], atol=0.3)


def test_a_picture_is_uploaded_once_unless_memory_is_short(gpu, monkeypatch):
    reads = []
    pictures = UploadedPictures(
        lambda frame: reads.append(frame) or picture_of(texture(8, 8), LAYOUTS[0]), gpu
    )
    monkeypatch.setattr(gpu, "picture_budget", 3 * 8 * 8 * 3)
    for frame in (0, 1, 2, 0, 1, 2, 3, 0, 1, 2):
        pictures[frame]
    assert reads == [0, 1, 2, 3, 2]
