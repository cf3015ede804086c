"""Submitting to a real head through the Jobs API."""

import json
import os
import socket
import sys
from pathlib import Path

import pytest

from tests.farm.cluster import local_cluster
from tests.farm.processes import family, listeners, title, wait_for
from vinbatch.farm.ray.jobs import job_status
from vinbatch.job.system import temporary_environment

pytestmark = pytest.mark.xdist_group("jobs")


@pytest.fixture(scope="module")
def cluster(guard_log):
    with (
        temporary_environment({"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}),
        local_cluster(num_cpus=1, include_dashboard=True) as cluster,
        cluster.joinable(),
    ):
        yield cluster


def test_the_head_stays_on_loopback_and_its_dashboard_has_no_cause_to_look_up_metadata(cluster):
    processes = family(cluster.head.process.pid)
    (dashboard,) = (process for process in processes if "dashboard.py" in title(process))
    assert Path(dashboard.environ()["HOME"], "ray_bootstrap_config.yaml").read_text() == "{}\n"
    assert {address.is_loopback for address in listeners(processes)} == {True}


def test_a_job_is_followed_to_its_output(cluster, batch, tmp_path, cli):
    job, url = batch.job(tmp_path / "it's $(a) `name` ${HOME}; é"), cluster.head.jobs_url
    status, printed, _ = cli("submit", job.manifest, "--address", url, "--retries", 1, "--json")
    assert status == 0
    job_id = json.loads(printed)["id"]
    status, printed, said = cli("logs", job_id, "--address", url, "--follow")
    assert status == 0, printed + said
    assert "2 done" in printed
    job.assert_whole()
    assert job_status(url, job_id).work_dir == str(job.work)
    assert json.loads(cli("cancel", job_id, "--address", url, "--json")[1])["cancelled"] is False


def test_a_cancelled_job_finishes_its_running_segment_and_stops(cluster, batch, tmp_path, cli):
    job, url = batch.job(tmp_path), cluster.head.jobs_url
    job_id = cli("submit", job.manifest, "--address", url)[1].strip()
    _, worker = wait_for(lambda: cluster.freeze("repair"), "a repair")
    try:
        assert cli("cancel", job_id, "--address", url)[0] == 0
        wait_for(lambda: "Finishing the running" in cli("logs", job_id, "--address", url)[1], interval=0.2)
    finally:
        worker.resume()
    wait_for(lambda: job_status(url, job_id).ended, interval=0.2)
    assert job_status(url, job_id).state == "cancelled"
    assert {row["outcome"] for row in job.attempts()} == {"done"}
    assert not job.outputs[1].exists()


def test_a_wrong_token_is_refused(cluster, batch, tmp_path, cli, monkeypatch):
    monkeypatch.setenv("RAY_AUTH_TOKEN", "wrong")
    status, _, said = cli("submit", batch.job(tmp_path).manifest, "--address", cluster.head.jobs_url)
    assert status == 2
    assert "the token is wrong or missing; set RAY_AUTH_TOKEN" in said


@pytest.mark.parametrize("command", ["logs", "cancel", "status"])
def test_an_unknown_job_is_refused(cluster, cli, command):
    status, _, said = cli(command, "vinbatch-0", "--address", cluster.head.jobs_url)
    assert status == 2
    assert "no such job" in said


def test_a_missing_manifest_and_a_dead_address_are_refused(batch, tmp_path, cli):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        for manifest, cause in ((tmp_path / "no.yaml", "no.yaml"), (batch.job(tmp_path).manifest, "no Ray")):
            status, _, said = cli("submit", manifest, "--address", address)
            assert status == 2
            assert cause in said
