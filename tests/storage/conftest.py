import logging
import os
import uuid

import pytest

from tests.storage.servers import FaultyProxy, client_variables
from vinbatch.job.storage import client
from vinbatch.job.storage.path import as_path


@pytest.fixture(scope="session")
def _moto_proxy():
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    with FaultyProxy(server.get_host_and_port()[1]) as proxy:
        yield proxy
        proxy.shutdown()
    server.stop()


@pytest.fixture
def proxy(_moto_proxy):
    _moto_proxy.reset()
    return _moto_proxy


@pytest.fixture
def bucket(proxy, monkeypatch, tmp_path_factory):
    """An empty bucket on moto, behind `proxy`. The test fails if a URL was taken for a local path."""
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
