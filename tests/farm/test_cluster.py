"""Real jobs on a real Ray of several nodes, which die and join."""

import errno
import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from tests.farm.cluster import local_cluster
from tests.farm.processes import PATIENCE, send, wait_for
from tests.farm.tasks import Held, Raising, Recorder, Segment, item, run
from vinbatch.farm.ray.session import connect_driver
from vinbatch.job.errors import RefusedError
from vinbatch.job.system import temporary_environment

pytestmark = pytest.mark.xdist_group("cluster")


@pytest.fixture(scope="module")
def shared_cluster(guard_log):
    with local_cluster(num_cpus=0) as cluster:
        yield cluster


@pytest.fixture
def cluster(shared_cluster):
    """A head that does no work, and one node."""
    for node in shared_cluster.nodes[1:]:
        shared_cluster.kill_node(node)
    if not shared_cluster.nodes:
        shared_cluster.add_node()
    with shared_cluster.joinable():
        yield shared_cluster
    shared_cluster.kill_drivers()


def freeze_a_repair(cluster, job, driver):
    """Stop a worker in the middle of a segment, once others are finished. Return its node and process."""

    def frozen():
        assert driver.poll() is None, job.log
        return len(job.receipts()) >= 2 and cluster.freeze("repair")

    return wait_for(frozen, "a repair")


def assert_recovered(job, driver, receipts):
    assert driver.wait(PATIENCE) == 0, job.log
    job.assert_whole()
    assert job.redone(receipts) <= 1  # the frozen one, if it had just written its receipt


def test_a_killed_actor_costs_one_segment(cluster, batch, tmp_path):
    job = batch.job(tmp_path)
    driver = cluster.start_run(job)
    _, process = freeze_a_repair(cluster, job, driver)
    receipts = job.receipts()
    process.kill()
    assert_recovered(job, driver, receipts)
    assert [row["outcome"] for row in job.attempts() if row["error"]] == ["lost"]


def test_a_node_that_joins_takes_work_and_one_that_is_killed_costs_one_segment(cluster, batch, tmp_path):
    job = batch.job(tmp_path)
    driver = cluster.start_run(job)
    node, _ = freeze_a_repair(cluster, job, driver)
    cluster.add_node()
    wait_for(job.outputs[1].exists, "the new node to finish the second reel")
    receipts = job.receipts()
    cluster.kill_node(node)
    assert_recovered(job, driver, receipts)
    assert [row["outcome"] for row in job.attempts() if row["error"]] == ["lost"]


def test_a_killed_driver_is_continued_by_the_same_command(cluster, batch, tmp_path, cli):
    job = batch.job(tmp_path)
    driver = cluster.start_run(job)
    _, process = freeze_a_repair(cluster, job, driver)
    status, _, said = cli("run", job.manifest, "--workers", 0)
    assert status == 2
    assert f"process {driver.pid}" in said
    receipts = job.receipts()
    driver.kill()
    driver.wait()
    send(process, signal.SIGCONT)  # a late attempt
    assert_recovered(job, cluster.start_run(job), receipts)


def demands(cluster):
    """Return the resources of each pending task, as an autoscaler reads them."""
    from ray.autoscaler.v2.sdk import get_cluster_status

    pending = get_cluster_status(cluster.address).resource_demands.ray_task_actor_demand
    return [
        entry.bundle for demand in pending for entry in demand.bundles_by_count for _ in range(entry.count)
    ]


def test_workers_declare_their_memory_and_the_backlog_is_asked_for(cluster, tmp_path):
    import ray

    needed = 1 << 30

    def asked_for():
        return sorted("GPU" in bundle for bundle in demands(cluster) if bundle.get("memory", 0) >= needed)

    def declared():
        return ray.cluster_resources()["memory"] - ray.available_resources()["memory"]

    items = [item("a", [Held(segment=number, folder=tmp_path, memory=needed) for number in range(5)])]
    with connect_driver(cluster.address), ThreadPoolExecutor() as threads, ExitStack() as stack:
        job = threads.submit(run, tmp_path / "work", items)
        stack.callback((tmp_path / "go").touch)
        both = [False] * 4 + [True] * 4
        wait_for(lambda: asked_for() == both and needed <= declared() < 2 * needed, "the demand", 0.2)
        stack.close()
        assert job.result()[0].status == "done"
        wait_for(lambda: not asked_for(), "the demand to end", 0.2)


def test_a_node_that_cannot_see_a_path_refuses_the_job(cluster, tmp_path):
    only_here = Path(f"/proc/self/task/{os.getpid()}")
    with pytest.raises(RefusedError, match=f"node .*: it cannot see {only_here}"):
        run(tmp_path, [item("a", [Segment()])], address=cluster.address, paths=[only_here])


def test_backend_gpu_is_refused_where_no_gpu_can_be_had(cluster, tmp_path):
    with pytest.raises(RefusedError, match="no node with a GPU"):
        run(tmp_path, [item("a", [Segment()])], address=cluster.address, backend="gpu", stall_timeout=1)


def test_backend_gpu_asks_for_a_gpu_and_starts_a_worker_on_the_node_that_brings_one(cluster, tmp_path):
    """The node only claims to have a GPU, so the test ends when the worker fails to open it."""
    with connect_driver(cluster.address), ThreadPoolExecutor() as threads:
        job = threads.submit(run, tmp_path, [item("a", [Segment()])], backend="gpu", stall_timeout=PATIENCE)
        wait_for(lambda: any("GPU" in bundle for bundle in demands(cluster)), "the demand", 0.2)
        with temporary_environment({"CUDA_VISIBLE_DEVICES": "99"}):
            cluster.add_node(gpus=1)
        assert "a worker could not start" in job.result()[0].error


def test_a_node_is_set_aside_while_it_cannot_reach_the_work_directory(cluster, tmp_path):
    observer, work = Recorder(), tmp_path / "work"
    stale = Raising(error=OSError(errno.ESTALE, "Stale file handle"), times=1)
    items = [item("a", [Held(folder=tmp_path)], [stale])]
    with connect_driver(cluster.address), ThreadPoolExecutor() as threads:
        job = threads.submit(run, work, items, observer, stall_timeout=PATIENCE)
        try:
            wait_for(lambda: list(tmp_path.glob("started-*")))
            (work / "run-run.marker").unlink()
        finally:
            (tmp_path / "go").touch()
        wait_for(lambda: any("it cannot reach" in warning for warning in observer.warnings))
        (work / "run-run.marker").touch()
        assert job.result()[0].status == "done"
    attempts = pq.read_table(work / "attempts").to_pylist()
    assert len({row["worker"] for row in attempts}) == 2


def test_a_wrong_token_is_refused(cluster, tmp_path):
    with (
        temporary_environment({"RAY_AUTH_TOKEN": "wrong"}),
        pytest.raises(RefusedError, match="RAY_AUTH_TOKEN"),
    ):
        run(tmp_path, [item("a", [Segment()])], address=cluster.address)


def test_a_node_of_another_version_is_left_out_if_it_joins_and_refuses_a_new_job(cluster, tmp_path):
    observer, results = Recorder(), []
    items = [item("a", [Held(segment=number, folder=tmp_path) for number in range(2)], results=results)]
    with ThreadPoolExecutor() as threads, ExitStack() as stack:
        stack.enter_context(connect_driver(cluster.address))
        job = threads.submit(run, tmp_path / "work", items, observer)
        try:
            wait_for(lambda: list(tmp_path.glob("started-*")))
            with temporary_environment({"VINBATCH_TEST_VERSION": "0.1"}):
                cluster.add_node()
            assert "it has vinbatch 0.1" in wait_for(lambda: observer.warnings)[0]
        finally:
            (tmp_path / "go").touch()
        assert job.result()[0].status == "done"
        assert len({result["worker"] for result in results}) == 1
        with pytest.raises(RefusedError, match=r"it has vinbatch 0\.1"):
            run(tmp_path / "work", items)


def test_an_address_where_no_ray_runs_is_refused(tmp_path):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(RefusedError, match="check that a Ray head runs there"):
            run(tmp_path, [item("a", [Segment()])], address=f"127.0.0.1:{unused.getsockname()[1]}")
