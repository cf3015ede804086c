"""A batch finishes what it can, leaves no partial output, and completes once the cause is mended."""

import errno
import json
import os
import shutil

import pytest


@pytest.mark.parametrize("kept", [0.0, 0.5], ids=["unreadable", "cut short"])
def test_a_corrupt_reel(batch, tmp_path, cli, kept):
    job, reel, whole = batch.job(tmp_path), tmp_path / "corrupt.mkv", batch.reels[0].read_bytes()
    manifest = json.loads(job.manifest.read_text())
    manifest["items"][0]["input"] = str(reel)
    job.manifest.write_text(json.dumps(manifest))
    reel.write_bytes(whole[: int(len(whole) * kept)] or b"not a video")

    status, _, said = cli("run", job.manifest, "--workers", 0)
    assert status == 1
    assert list(job.outputs[0].parent.iterdir()) == job.outputs[1:]
    assert "corrupt.mkv" in said

    shutil.copy(batch.reels[0], reel)
    assert cli("run", job.manifest, "--workers", 0)[0] == 0
    job.assert_whole()


def test_a_disk_that_fills(batch, tmp_path, cli, monkeypatch):
    job, fsync = batch.job(tmp_path), os.fsync

    def fsync_until_full(descriptor):
        """As on a network file system, which finds itself full when it is made to write."""
        if len(job.receipts()) >= 9:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync_until_full)
        status, _, said = cli("run", job.manifest, "--workers", 0)
    assert status == 1
    assert list(job.outputs[0].parent.iterdir()) == job.outputs[:1]
    assert "the disk is full" in said

    receipts = job.receipts()
    assert cli("run", job.manifest, "--workers", 0)[0] == 0
    job.assert_whole()
    assert job.redone(receipts) <= 1
