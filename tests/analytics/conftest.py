import json

import pytest

from tests.analytics.jobs import two_worker_job


@pytest.fixture
def job(tmp_path):
    return two_worker_job(tmp_path / "job.vinbatch")


@pytest.fixture
def rates(tmp_path):
    path = tmp_path / "rates.yaml"
    path.write_text("version: 1\ncurrency: XTS\ncpu_core_hour: 36\ngpu_hour: {L4: 720}\n")
    return path


@pytest.fixture
def reported(cli):
    """Return the first job of `vinbatch report --json`."""

    def call(*arguments):
        status, out, err = cli("report", *arguments, "--json")
        assert status == 0, err
        return json.loads(out)["jobs"][0]

    return call
