"""A cluster of several hosts, started by `cluster/node.sh`, and a client that submits to it."""

import json
import secrets

import pytest

from tests.farm.hosts import network, start_head, start_worker, wait_until_started
from tests.farm.processes import PATIENCE, wait_for

pytestmark = [pytest.mark.servers, pytest.mark.xdist_group("hosts")]

URL = "http://head:8265"
VINBATCH = ("python", "-m", "vinbatch")
# Prints the HTTP status of a request without a token, or 0 if nothing listens yet.
ASK = f"""
import urllib.request
try:
    print(urllib.request.urlopen("{URL}/api/jobs/").status)
except OSError as error:
    print(getattr(error, "code", 0))
"""


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    """A head that does no work. Its TMPDIR is too long for a socket's path."""
    long = tmp_path_factory.mktemp("t" * 100)
    names = "head", "cut", "killed", "late", "client", "stranger"
    variables = {"RAY_AUTH_TOKEN": secrets.token_hex(32), "TMPDIR": str(long), "PYTHONUNBUFFERED": "1"}
    with network(tmp_path_factory.mktemp("hosts") / "network", names, **variables) as hosts:
        start_head(hosts)
        yield hosts


def test_a_job_survives_a_partition_and_a_dead_host_and_ends_on_a_late_one(hosts, batch, tmp_path):
    job, client = batch.job(tmp_path), hosts["client"]
    for name, node in [(name, start_worker(hosts, name)) for name in ("cut", "killed")]:
        wait_until_started(hosts[name], node)
    job_id = client.run(*VINBATCH, "submit", job.manifest, "--address", URL).stdout.strip()
    frozen = {}

    def both_are_repairing():
        for name in ("cut", "killed"):
            frozen[name] = frozen.get(name) or (job.receipts() and hosts[name].freeze("repair"))
        return all(frozen.values())

    wait_for(both_are_repairing, "a repair on each host")
    receipts = job.receipts()
    hosts.partition("cut")
    frozen["cut"].resume()  # it finishes its segment, and can tell nobody
    hosts["killed"].power_off()
    start_worker(hosts, "late")
    client.run(*VINBATCH, "logs", job_id, "--address", URL, "--follow")

    job.assert_whole()
    assert job.redone(receipts) <= 2
    attempts = job.attempts()
    assert {row["host"] for row in attempts if row["outcome"] == "lost"} == {"cut", "killed"}
    assert {row["host"] for row in attempts if row["kind"] == "stitch"} >= {"late"}
    status = client.run(*VINBATCH, "status", job_id, "--address", URL, "--json")
    assert json.loads(status.stdout)["state"] == "done"


def test_a_host_without_the_token_can_neither_ask_nor_submit_nor_join(hosts, batch, tmp_path):
    job, stranger = batch.job(tmp_path), hosts["stranger"]
    assert stranger.run("python", "-c", ASK).stdout.strip() == "401"
    submit = *VINBATCH, "submit", job.manifest, "--address", URL
    refused = stranger.run(*submit, check=False, RAY_AUTH_TOKEN="wrong")
    assert refused.returncode == 2
    assert "the token is wrong or missing" in refused.stderr
    assert start_worker(hosts, "stranger", RAY_AUTH_TOKEN="wrong").wait(PATIENCE) != 0
    assert "AuthenticationError" in stranger.log.read_text()
    assert not job.work.exists()
