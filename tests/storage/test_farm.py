"""A real S3 server on a test host: for a cluster that shares no folder, and for the other storage tests."""

import json
import secrets
import time

import pytest

from tests.farm.batch import ReelBatch
from tests.farm.hosts import network, start_head, start_worker, wait_until_started
from tests.farm.processes import title, wait_for
from tests.storage.servers import KEY, PROXY_PORT, SEAWEED_PORT, SECRET, client_variables

pytestmark = pytest.mark.servers

URL = "http://head:8265"
NODES = "head", "one", "two"
VINBATCH = "python", "-m", "vinbatch"
HELPER = "python", "-m", "tests.storage.servers"
OUTAGE_SECONDS = 30


class Store:
    """The host with the bucket. The cluster reaches it through the proxy, and the test directly."""

    def __init__(self, host, address, folder):
        self._host, self.away = host, folder / "away"
        server = host.start(*HELPER, "serve", folder, address)
        wait_for(lambda: (folder / "ready").exists() or server.poll() is not None, "the bucket", 0.2)
        assert server.poll() is None, host.log.read_text()

    def copy(self, source, target):
        self._host.run(
            *HELPER, "copy", source, target, **client_variables(f"http://127.0.0.1:{SEAWEED_PORT}")
        )

    def answers(self):
        """Return the method, path and size of each answer that the proxy has passed on."""
        return [json.loads(line) for line in self._host.log.read_text().split("\n")[:-1] if line[:2] == '["']

    def receipts(self):
        return [path for method, path, _ in self.answers() if method == "PUT" and "/receipts/" in path]


def start_cluster(hosts, shared):
    """Hide the folder `shared` from the nodes, give each a profile in its own home, and start Ray."""
    profile = f"[default]\naws_access_key_id={KEY}\naws_secret_access_key={SECRET}\n"
    for name in NODES:
        hosts[name].run("mount", "-t", "tmpfs", "tmpfs", shared)
        hosts[name].run("sh", "-c", 'mkdir -p ~/.aws && printf %s "$0" >~/.aws/credentials', profile)
    start_head(hosts)
    for name, node in [(name, start_worker(hosts, name)) for name in NODES[1:]]:
        wait_until_started(hosts[name], node)


def test_a_manifest_in_a_bucket_survives_a_killed_driver_and_an_outage_on_hosts_that_share_no_folder(
    tmp_path,
):
    (tmp_path / "job" / "in").mkdir(parents=True)
    batch = ReelBatch(tmp_path, reels=6, shots=2, shot_frames=18, size=(400, 300), grain=25)
    job = batch.job(tmp_path / "job")
    job.manifest.write_text(job.manifest.read_text().replace(f"{tmp_path}/", "in/"))
    sources = [reel.rename(tmp_path / "job" / "in" / reel.name) for reel in batch.reels]
    variables = client_variables(f"http://store:{PROXY_PORT}")
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SHARED_CREDENTIALS_FILE"):
        del variables[name]
    variables |= {"RAY_AUTH_TOKEN": secrets.token_hex(32), "TMPDIR": "/run", "PYTHONUNBUFFERED": "1"}

    with network(tmp_path / "network", (*NODES, "store", "client"), programs=["weed"], **variables) as hosts:
        store, client = Store(hosts["store"], hosts.addresses["store"], tmp_path / "data"), hosts["client"]
        store.copy(tmp_path / "job", "s3://archive/job")
        start_cluster(hosts, tmp_path)
        submit = *VINBATCH, "submit", "s3://archive/job/job.json", "--address", URL  # it has no credentials

        client.run(*submit)
        wait_for(lambda: len(store.receipts()) >= 8, "the first segments", 0.1)
        (driver,) = (each for each in hosts["head"].processes() if "-m vinbatch run" in title(each))
        driver.kill()

        job_id = client.run(*submit).stdout.strip()
        wait_for(lambda: len(store.receipts()) >= 20, "more segments", 0.1)
        store.away.touch()
        time.sleep(OUTAGE_SECONDS)
        assert len(set(store.receipts())) < 36, "the job was over before the outage"
        store.away.unlink()
        printed = client.run(*VINBATCH, "logs", job_id, "--address", URL, "--follow").stdout
        store.copy("s3://archive/job", tmp_path / "job")

    assert "6 done" in printed
    job.assert_whole()
    assert {row["host"] for row in job.attempts() if row["kind"] == "repair"} == {"one", "two"}
    assert len(store.receipts()) <= 36 + 2  # one in flight at each worker
    ratio = sum(size for *_, size in store.answers()) / sum(source.stat().st_size for source in sources)
    print(f"Read {ratio:.2f} times the sources' bytes, in {len(store.answers())} requests")
    assert ratio <= 3


def test_the_other_storage_tests_pass_on_seaweedfs(tmp_path):
    with network(tmp_path / "network", ["alone"], programs=["weed"], VINBATCH_TEST_S3="seaweedfs") as hosts:
        tests = hosts["alone"].start(
            "python", "-m", "pytest", "tests/storage", f"--basetemp={tmp_path}/tests"
        )
        assert tests.wait(600) == 0, hosts["alone"].log.read_text()
