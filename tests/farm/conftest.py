import pytest

from tests.farm.batch import ReelBatch
from tests.farm.cluster import guarded
from tests.farm.processes import ROOT


@pytest.fixture(autouse=True)
def _in_the_checkout(monkeypatch):
    """So that `python -m tests.farm...` works."""
    monkeypatch.chdir(ROOT)


@pytest.fixture(scope="session")
def batch(tmp_path_factory):
    return ReelBatch(tmp_path_factory.mktemp("reels"), reels=2)


@pytest.fixture(scope="module")
def guard_log(tmp_path_factory):
    """Guard the module's Rays, and fail if one of them tried to reach beyond loopback."""
    log = tmp_path_factory.mktemp("guard") / "log"
    log.touch()
    with guarded(log):
        yield log
    assert "stopped" not in log.read_text()
