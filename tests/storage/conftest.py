"""The tests here run on moto, or on SeaweedFS when `test_farm.py` sets VINBATCH_TEST_S3."""

import logging
import os
import uuid
from contextlib import contextmanager

import pytest

from tests.storage.servers import ON_MOTO, SEAWEED_PORT, FaultyProxy, client_variables, seaweedfs
from vinbatch.job.storage import client
from vinbatch.job.storage.path import as_path


@contextmanager
def _moto():
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield server.get_host_and_port()[1]
    server.stop()


@pytest.fixture(scope="session")
def _shared_proxy(tmp_path_factory):
    with (
        _moto() if ON_MOTO else seaweedfs(tmp_path_factory.mktemp("seaweedfs") / "data") as started,
        FaultyProxy(started if ON_MOTO else SEAWEED_PORT) as proxy,
    ):
        yield proxy
        proxy.shutdown()


@pytest.fixture
def proxy(_shared_proxy):
    _shared_proxy.reset()
    return _shared_proxy


@pytest.fixture
def bucket(proxy, monkeypatch, tmp_path_factory):
    """An empty bucket behind `proxy`. The test fails if a URL was taken for a local path."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in client_variables(proxy.url).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("VINBATCH_SCRATCH", str(tmp_path_factory.mktemp("scratch")))
    monkeypatch.setattr(client, "_FIRST_PAUSE_SECONDS", 0.001)
    monkeypatch.chdir(current := tmp_path_factory.mktemp("current"))
    bucket = as_path(f"s3://b{uuid.uuid4().hex}")
    bucket.request("create_bucket", Key=None)
    yield bucket
    assert not list(current.iterdir())
