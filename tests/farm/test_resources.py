import pytest
from hypothesis import given
from hypothesis import strategies as st

from vinbatch.farm.resources import NodeInfo, allocate_workers, worker_memory_request
from vinbatch.job.options import RunOptions
from vinbatch.job.system import usable_cores

GIB = 1 << 30


@pytest.mark.parametrize(
    ("cores", "gpus", "options", "private", "expected"),
    [
        (4, 0, {}, True, [(1, 0)] * 4),
        (8, 0, {"workers": 2}, True, [(4, 0)] * 2),
        (1, 0, {"workers": 2}, True, [(0.5, 0)] * 2),
        (64, 0, {}, False, [(4, 0)] * 16),  # memory is the limit
        (6, 1, {}, False, [(4, 1), (1, 0), (1, 0)]),
        (6, 1, {"backend": "gpu"}, False, [(6, 1)]),
        (2, 1, {"backend": "cpu"}, False, [(1, 0)] * 2),
        (2, 0, {"backend": "gpu"}, False, []),
        (4, 2, {"actors_per_gpu": 2}, False, [(1, 0.5)] * 4),
    ],
)
def test_a_node_is_divided(cores, gpus, options, private, expected):
    allocations = allocate_workers(
        NodeInfo("id", "host", cores, gpus, 16 * GIB), RunOptions(**options), GIB, private=private
    )
    assert [(resources.cores, resources.gpus) for resources in allocations] == expected


@given(st.integers(1, 64), st.integers(0, 8), st.integers(1, 7), st.integers(1, 99), st.integers(0, 20 * GIB))
def test_ray_can_always_give_what_the_seats_ask_for(cores, gpus, per_gpu, gibibytes, needed):
    node = NodeInfo("id", "host", cores, gpus, gibibytes * GIB)
    allocations = allocate_workers(
        node, RunOptions(actors_per_gpu=per_gpu), worker_memory_request(needed), private=False
    )
    assert allocations
    assert sum(resources.cores for resources in allocations) <= cores + 1e-9
    assert sum(resources.gpus for resources in allocations) <= gpus + 1e-9
    assert sum(resources.memory for resources in allocations) <= node.memory
    assert all(resources.memory >= min(needed, node.memory) for resources in allocations)
    assert all(
        0 < resources.cores < 1 or resources.cores == int(resources.cores) > 0 for resources in allocations
    )


@pytest.mark.parametrize(("quota", "most"), [("50000 100000", 1), ("max 100000", None)])
def test_a_containers_quota_limits_the_cores(tmp_path, quota, most):
    unlimited = usable_cores(tmp_path)
    (tmp_path / "cpu.max").write_text(f"{quota}\n")
    assert usable_cores(tmp_path) == (most or unlimited)
