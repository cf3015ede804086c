"""Paths, reads, uploads and the lease in a bucket, with faults in between."""

import json
import os
import pickle
from itertools import cycle
from pathlib import Path

import numpy as np
import pytest

from tests.storage.servers import ON_MOTO
from vinbatch.farm.failures import classify_error
from vinbatch.job import lock
from vinbatch.job.errors import BucketError, RefusedError
from vinbatch.job.files import atomic, publish, remove_folder
from vinbatch.job.notation import parse_path
from vinbatch.job.storage import cache, client, transfer
from vinbatch.job.storage.path import S3Path, as_path
from vinbatch.job.workdir import WorkDir

pytestmark = pytest.mark.xdist_group("moto")

MIB = 1 << 20
DATA = np.random.default_rng(0).bytes(11 * MIB)


def uploads(bucket):
    return [found["Key"] for found in bucket.request("list_multipart_uploads", Key=None).get("Uploads", ())]


def test_urls_stay_urls():
    path = as_path("s3://b/x/../in//reel.mkv")
    assert (str(path), path.bucket, path.key) == ("s3://b/in/reel.mkv", "b", "in/reel.mkv")
    for same in (as_path(Path(str(path))), pickle.loads(pickle.dumps(path)), path.parent / path.name):
        assert isinstance(same, S3Path) and same == path
    assert list(map(str, path.parents)) == ["s3://b/in", "s3://b"]
    named = [str(parse_path(text, path.parent)) for text in ("a", "../../a", "/a", "s3://c/a")]
    assert named == ["s3://b/in/a", "s3://b/a", "/a", "s3://c/a"]
    with pytest.raises(TypeError, match="is in a bucket"):
        os.fspath(path)


def test_a_listing_follows_its_pages(bucket, proxy, monkeypatch):
    names = [f"{number}.dpx" for number in range(7 if ON_MOTO else 1001)]
    for name in (*names, "sub/a.dpx", "sub2/a.dpx"):
        (bucket / "scan" / name).touch()
    bucket.request("put_object", Key="scan/")  # a console's folder
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "3")
    proxy.reset()
    assert sorted(file.name for file in (bucket / "scan").iterdir()) == [*sorted(names), "sub", "sub2"]
    assert len(proxy.answers) > (2 if ON_MOTO else 1)


def test_reads_fetch_only_their_blocks_and_survive_a_damaged_cache(bucket, proxy):
    (path := bucket / "reel").write_bytes(DATA)
    for damaged, fetched in ((False, 2 * MIB), (False, 2 * MIB), (True, 4 * MIB)):
        for block in cache.scratch_folder().glob("*.block") if damaged else ():
            block.write_bytes(block.read_bytes()[:4] + bytes(MIB))
        with path.open("rb") as file:
            file.seek(5 * MIB - 10)
            assert file.read(20) == DATA[5 * MIB - 10 : 5 * MIB + 10]
        assert proxy.bytes_read() == fetched


@pytest.mark.parametrize("gigabytes", [0, 0.004])
def test_any_reads_give_the_bytes_and_the_cache_keeps_its_size(bucket, monkeypatch, gigabytes):
    monkeypatch.setenv("VINBATCH_CACHE_GB", str(gigabytes))
    monkeypatch.setattr(cache, "_bytes_until_trim", 0)
    (path := bucket / "reel").write_bytes(DATA)
    with path.open("rb") as file:
        for start, count in np.random.default_rng(1).integers(0, (12 * MIB, 3 * MIB), (8, 2)).tolist():
            file.seek(start)
            assert file.read(count) == DATA[start : start + count]
    assert len(list(cache.scratch_folder().iterdir())) <= gigabytes * 1000


def test_an_object_that_changes_under_a_reader_is_an_error(bucket):
    (path := bucket / "reel").write_bytes(DATA[: 3 * MIB])
    with path.open("rb") as file:
        file.read(10)
        path.write_bytes(DATA[1 : 3 * MIB])
        with pytest.raises(BucketError, match="changed while it was being read"):
            file.read()


def test_parts_go_up_through_throttling_and_lost_connections(bucket, proxy, tmp_path, monkeypatch):
    monkeypatch.setattr(transfer, "PART_BYTES", 5 * MIB)
    (file := tmp_path / "out").write_bytes(DATA)
    output = bucket / "out.mkv"
    for abandoned in (output, bucket / "out.mkv.other"):
        abandoned.request("create_multipart_upload")
    faults = cycle([(503, "SlowDown"), "drop", None, (500, "InternalError"), "cut", None, "lose", None])
    proxy.fault = lambda request: None if request.command == "POST" else next(faults)
    seen = []
    publish(file, output, lambda: None, lambda: seen.append(output.exists()))
    assert seen == [False]
    assert output.read_bytes() == DATA
    assert output.stat().etag.endswith("-3")
    assert uploads(bucket) == ["out.mkv.other"]


def test_a_failed_upload_leaves_nothing(bucket, proxy, monkeypatch):
    monkeypatch.setattr(transfer, "PART_BYTES", 5 * MIB)
    proxy.fault = lambda request: (403, "AccessDenied") if "partNumber=2" in request.path else None
    with pytest.raises(BucketError, match="denied"), atomic(bucket / "segments" / "a") as partial:
        partial.write_bytes(DATA)
    assert not uploads(bucket) and not bucket.entries()
    (bucket / "segments" / "killed").request("create_multipart_upload")
    remove_folder(bucket / "segments")
    assert not uploads(bucket)


@pytest.mark.parametrize("size", [MIB, 11 * MIB])
def test_an_output_whose_last_answer_is_lost_is_known_as_its_own(bucket, proxy, tmp_path, monkeypatch, size):
    monkeypatch.setattr(transfer, "PART_BYTES", 5 * MIB)
    (file := tmp_path / "out").write_bytes(DATA[:size])
    faults = iter(["lose"])
    proxy.fault = lambda request: next(faults, None) if request.headers["If-None-Match"] else None
    publish(file, bucket / "out.mkv", lambda: None, lambda: None)
    assert next(faults, None) is None
    assert (bucket / "out.mkv").read_bytes() == DATA[:size]


@pytest.mark.skipif(not ON_MOTO, reason="SeaweedFS knows only one key")
def test_expired_credentials_are_read_again(bucket, proxy, tmp_path, monkeypatch):
    def write_profile(key):
        (tmp_path / "keys").write_text(f"[default]\naws_access_key_id={key}\naws_secret_access_key=x\n")

    write_profile("OLD")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "keys"))
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    proxy.fault = lambda request: (
        (400, "ExpiredToken") if "=OLD/" in request.headers["Authorization"] else None
    )
    with pytest.raises(BucketError, match="credentials have expired") as caught:
        (bucket / "a").exists()
    assert classify_error(caught.value).kind == "storage"
    write_profile("NEW")
    assert not (bucket / "a").exists()


def test_an_outage_is_retried_by_the_farm_and_a_denial_is_not(bucket, proxy, monkeypatch):
    monkeypatch.setattr(client, "PATIENCE_SECONDS", 0.02)
    for fault, kind in (("drop", "storage"), ((503, "SlowDown"), "storage"), ((403, "Denied"), "permanent")):
        proxy.fault = lambda request: fault  # noqa: B023
        with pytest.raises(BucketError) as caught:
            (bucket / "a").read_bytes()
        assert classify_error(pickle.loads(pickle.dumps(caught.value))).kind == kind


def test_one_driver_holds_the_lease_and_a_silent_one_loses_it(bucket, monkeypatch):
    monkeypatch.setattr(lock, "_HEARTBEAT_SECONDS", 0.05)
    work = WorkDir(bucket / "work")
    with lock.driver_lock(work) as lost:
        assert lock.is_locked(work)
        with pytest.raises(RefusedError, match="in use by another run"), lock.driver_lock(work):
            pass
        with pytest.raises(FileExistsError):
            (work.leases / "1").touch(exist_ok=False)
        holder = json.loads((work.leases / "1").read_bytes()) | {"machine": "another"}
        (work.leases / "2").write_bytes(json.dumps(holder).encode())
        assert lost.wait(30)
    assert lock.is_locked(work)
    monkeypatch.setattr(lock, "LEASE_SECONDS", 0.1)
    with lock.driver_lock(work):
        assert "3" in work.leases.entries()
    assert not lock.is_locked(work)


def test_a_server_that_ignores_conditional_writes_is_refused(bucket, monkeypatch):
    monkeypatch.setattr(lock, "put", lambda path, data, **_: transfer.put(path, data))
    with pytest.raises(RefusedError, match="ignores conditional writes"), lock.driver_lock(WorkDir(bucket)):
        pass
