"""Whole jobs through Ray, on logical GPUs whose device is emulated."""

import sys
from contextlib import contextmanager
from unittest import mock

import pytest

from tests.emulator import SITE, emulated_gpu, gpu_environment
from tests.emulator.device import FAIL_AFTER, NAME
from tests.pipeline.jobs import BOX, Job, same_pixels
from vinbatch.farm.ray.local import embedded_ray
from vinbatch.job.system import temporary_environment
from vinbatch.kernels.backends import check_backend


@pytest.fixture
def jobs(tmp_path):
    """Return two copies of a job."""
    pair = []
    for name in ("gpu", "cpu"):
        (tmp_path / name).mkdir()
        pair.append(Job(tmp_path / name))
    return pair


@contextmanager
def ray_with_a_gpu(folder, **variables):
    with (
        temporary_environment(gpu_environment(folder) | variables),
        mock.patch("sys.path", [str(SITE), *sys.path]),  # Ray's workers take this, not PYTHONPATH
        embedded_ray(num_cpus=2, num_gpus=1),
    ):
        yield


def test_gpu_actors_give_the_pixels_of_the_cpu(tmp_path, jobs):
    job, on_cpu = jobs
    on_cpu.run(box=BOX, method="flow", backend="cpu")
    with ray_with_a_gpu(tmp_path):
        job.run(box=BOX, method="flow", backend="gpu", workers=2, actors_per_gpu=2)
    rows = job.timings()
    assert set(zip(rows["backend"], rows["device"], strict=True)) == {("gpu", NAME)}
    assert job.changed().any()
    assert same_pixels(job.output, on_cpu.output)


def test_a_segment_whose_gpu_fails_is_repaired_on_the_cpu(tmp_path, jobs, cli):
    job, on_cpu = jobs
    on_cpu.run(box=BOX, backend="cpu")
    with emulated_gpu() as (backend, device):
        check_backend(backend)
    with ray_with_a_gpu(tmp_path, **{FAIL_AFTER: str(device.counters.launches + 1)}):
        flags = "--box", BOX, "--cuts", job.cuts, "--method", "exemplar", "--workers", 2
        status, _, log = cli("run", job.source, "-o", job.output, *flags)
    assert status == 0
    assert "the GPU failed" in log
    rows = job.timings()
    assert set(rows["backend"]) == {"cpu"}
    assert max(rows["attempt"]) > 1
    assert same_pixels(job.output, on_cpu.output)
