"""The Poisson solver, and the seamless blending that is built on it."""

import numpy as np
import pytest

from tests.emulator import any_gpu
from tests.methods.clips import box
from vinbatch.imaging.multigrid import System, solve
from vinbatch.imaging.seamless import blend_seamlessly, fill_smoothly
from vinbatch.kernels.table import CPU


def random_system(shape):
    rng = np.random.default_rng(0)
    domain = ~box(shape, 10, 10, 12, 20)
    weights = rng.uniform(0.2, 1, (2, 3, *shape)).astype(np.float32) * domain
    weights[:, 0] = ((rng.random(shape) < 0.05) + 1e-6) * domain
    weights[:, 1] *= np.pad(domain[:, 1:], ((0, 0), (0, 1)))
    weights[:, 2] *= np.pad(domain[1:], ((0, 1), (0, 0)))
    rhs = (weights[:, :1] * rng.normal(5, 1, (2, 2, *shape))).astype(np.float32)
    return System(weights, rhs, np.zeros_like(rhs))


def test_the_solver_converges_and_leaves_other_pixels_alone():
    weights, rhs, values = system = random_system((40, 53))
    solve(CPU, system, cycles=12)
    force = rhs - weights[:, :1] * values
    for axis in (1, 2):
        flux = weights[:, axis, None] * (np.roll(values, -1, 4 - axis) - values)
        force += flux - np.roll(flux, 1, 4 - axis)
    assert np.abs(force).max() < 1e-3
    assert not values[..., 10:22, 10:30].any()


@pytest.mark.parametrize("shape", [(1, 1), (3, 70), (40, 53)])
@pytest.mark.parametrize("block_pixels", [100, 10_000])
def test_the_gpu_solves_alike_in_one_block_and_in_many_launches(monkeypatch, shape, block_pixels):
    solve(CPU, expected := random_system(shape))
    with any_gpu() as gpu:
        monkeypatch.setattr(gpu, "block_pixels", block_pixels)
        solve(gpu, found := System(*gpu.upload_all(random_system(shape))))
        np.testing.assert_array_equal(gpu.download(found.values), expected.values)


def test_a_smooth_fill_continues_a_ramp():
    ramp, hole = (
        (np.add.outer(np.arange(96), np.arange(160))[..., None] / 255).astype(np.float32),
        box((96, 160), 32, 48, 32, 64),
    )
    filled = fill_smoothly(CPU, np.where(hole[..., None], np.float32(np.nan), ramp), ~hole)
    assert np.abs(filled - ramp).max() < 2 / 255


def test_a_seamless_blend_keeps_the_detail_and_takes_the_level():
    image, hole = np.random.default_rng(0).random((60, 70, 3), np.float32), box((60, 70), 0, 11, 37, 41)
    assert np.abs(blend_seamlessly(CPU, image + np.float32(0.2), image, hole, ~hole) - image).max() < 2 / 255
