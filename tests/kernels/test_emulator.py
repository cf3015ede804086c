"""The emulator computes what a GPU would, and objects to what a GPU would get wrong."""

import inspect
import sys
from types import ModuleType, SimpleNamespace

import cupy as real_cupy
import numpy as np
import pytest

from tests.emulator import emulated_gpu
from tests.emulator.device import ORDERS
from vinbatch.kernels.cuda import launch

CODE = r"""
extern "C" __global__ void reduce(int* values, int bias) {
    int* mine = values + 4 * thread_index();
    const int value = *mine + bias;
    mine[0] = block_sum(value);
    mine[1] = block_min(value);
    mine[2] = warp_max(value);
    mine[3] = __syncthreads_count(value % 2) + __popc(__ballot_sync(ALL_LANES, threadIdx.x % 4 == 0));
}
extern "C" __global__ void rotate(int* values, bool barrier) {
    extern __shared__ int tile[];
    tile[threadIdx.x] = values[threadIdx.x];
    if (barrier) __syncthreads();
    values[threadIdx.x] = tile[(threadIdx.x + 1) % blockDim.x];
}
extern "C" __global__ void read_unset(int* values) {
    __shared__ int total;
    values[blockIdx.x] = atomicExch(&total, 0);
}
extern "C" __global__ void leave_early(int* values) {
    if (threadIdx.x == 5) return;
    __syncthreads();
}
extern "C" __global__ void strand_a_lane(int* values) {
    if (threadIdx.x == 5) __syncwarp();
    __syncthreads();
}
"""


@pytest.fixture
def gpu():
    with emulated_gpu() as (backend, device):
        cupy = sys.modules["cupy"]
        common = (launch._FILES / "common.cuh").read_text()
        module = cupy.RawModule(code=common + CODE, options=launch.OPTIONS)
        yield SimpleNamespace(backend=backend, device=device, cupy=cupy, kernel=module.get_function)


@pytest.mark.parametrize("order", ORDERS)
def test_reductions_and_votes(gpu, order):
    gpu.device.order = order
    values = np.random.default_rng(0).integers(0, 1000, (3, 96, 4), np.int32)
    on_device = gpu.backend.upload(values)
    gpu.kernel("reduce")((3,), (96,), (on_device, np.int32(7)))
    found, given = gpu.backend.download(on_device), values[..., :1] + 7
    assert (found[..., 0] == given.sum(axis=1)).all()
    assert (found[..., 1] == given.min(axis=1)).all()
    assert (found[..., 2].reshape(-1, 32) == given.reshape(-1, 32).max(axis=1, keepdims=True)).all()
    assert (found[..., 3] == (given % 2).sum(axis=1) + 8).all()


@pytest.mark.parametrize(("barrier", "outcomes"), [(True, 1), (False, len(ORDERS))])
def test_thread_orders_expose_a_missing_barrier(gpu, barrier, outcomes):
    seen = set()
    for gpu.device.order in ORDERS:
        values = gpu.backend.upload(np.arange(64, dtype=np.int32))
        gpu.kernel("rotate")((1,), (64,), (values, np.bool_(barrier)), shared_mem=256)
        seen.add(tuple(values.get()))
    assert len(seen) == outcomes
    assert ((*range(1, 64), 0) in seen) == barrier


def test_shared_memory_starts_as_rubbish_in_every_block(gpu):
    values = gpu.cupy.zeros(3, np.int32)
    gpu.kernel("read_unset")((3,), (1,), (values,))
    assert values.get().all()


@pytest.mark.parametrize("name", ["leave_early", "strand_a_lane"])
def test_a_barrier_that_some_threads_miss_is_an_error(gpu, name):
    with pytest.raises(AssertionError, match=name):
        gpu.kernel(name)((1,), (64,), (gpu.cupy.zeros(1, np.int32),))


def test_arguments_are_checked_against_the_signature(gpu):
    good, one = gpu.cupy.zeros(256, np.int32), np.int32(1)
    floats = gpu.cupy.zeros(256, np.float32)
    for wrong in [(good,), (good, 1), (good, np.int64(1)), (floats, one), (good.get(), one), (good, good)]:
        with pytest.raises(TypeError):
            gpu.kernel("reduce")((1,), (32,), wrong)
    with pytest.raises(ValueError, match="contiguous"):
        gpu.kernel("reduce")((1,), (32,), (good[::2], one))


@pytest.mark.parametrize(
    ("grid", "block", "shared"),
    [((0,), (32,), 0), ((1, 65536), (32,), 0), ((1,), (64, 32), 0), ((1,), (32,), 50_000)],
)
def test_launch_limits_hold(gpu, grid, block, shared):
    with pytest.raises(gpu.cupy.cuda.driver.CUDADriverError):
        gpu.kernel("read_unset")(grid, block, (gpu.cupy.zeros(1, np.int32),), shared_mem=shared)


def test_device_arrays_do_not_mix_with_numpy(gpu):
    array, host = gpu.cupy.zeros(3, np.float32), np.ones(3, np.float32)
    for mix in [np.asarray, np.sum, lambda a: host + a, lambda a: a + host, lambda a: a.fill(host)]:
        with pytest.raises(TypeError):
            mix(array)


def test_transfers_launches_and_waits_are_counted(gpu):
    values = gpu.backend.upload(np.zeros(10, np.int32))
    gpu.kernel("read_unset")((1,), (1,), (values,))
    gpu.backend.download(values[:2])
    gpu.backend.synchronize()
    counters = gpu.device.counters
    assert (counters.uploads, counters.bytes_uploaded) == (1, 40)
    assert (counters.downloads, counters.bytes_downloaded) == (1, 8)
    assert (counters.launches, counters.synchronisations) == (1, 2)


def assert_real_has(stand_in, real):
    for name in dir(stand_in):
        if name.startswith("_"):
            continue
        ours, theirs = getattr(stand_in, name), getattr(real, name)
        if isinstance(ours, ModuleType | SimpleNamespace) or inspect.isclass(ours):
            assert_real_has(ours, theirs)
        elif inspect.isfunction(ours) and inspect.isfunction(theirs):
            assert set(inspect.signature(ours).parameters) <= set(inspect.signature(theirs).parameters), name


def test_the_stand_in_offers_only_what_cupy_has(gpu):
    assert gpu.cupy is not real_cupy
    assert_real_has(gpu.cupy, real_cupy)
    assert_real_has(gpu.kernel("reduce"), real_cupy.RawKernel)
    assert_real_has(gpu.cupy.get_default_memory_pool(), real_cupy.cuda.MemoryPool)
