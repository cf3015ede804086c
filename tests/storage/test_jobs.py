"""Whole jobs whose files are in a bucket."""

import hashlib
import json
import subprocess
import sys

import cv2
import numpy as np
import pytest

import vinbatch
from tests.farm.processes import ROOT
from tests.pipeline.jobs import BOX, HOLE, same_pixels
from tests.reels import moving_frames, read_packets, write_reel
from tests.review.serving import serve
from tests.storage.servers import KEY, ON_MOTO, SECRET, copy_folder
from vinbatch.job.corrections import Edit, corrections_lock, saved_corrections, write_corrections
from vinbatch.job.storage import client

pytestmark = pytest.mark.xdist_group("moto")

QUICK = {"workers": 0, "method": "exemplar"}


@pytest.fixture
def reel(bucket, tmp_path):
    write_reel(tmp_path / "in" / "reel.mkv", moving_frames(8), audio=True)
    copy_folder(tmp_path, bucket)
    return bucket / "in" / "reel.mkv"


def test_a_manifest_in_a_bucket_gives_the_pixels_of_a_local_one(bucket, tmp_path, proxy, cli):
    write_reel(tmp_path / "in" / "a 1+é.mkv", moving_frames(8), audio=True)
    write_reel(tmp_path / "in" / "deep" / "b.mov", moving_frames(6, seed=1), codec="prores_ks")
    write_reel(tmp_path / "in" / ".hidden.mkv", moving_frames(2))
    cv2.imwrite(str(tmp_path / "mask.png"), HOLE.astype(np.uint8) * 255)
    item = {
        "input": "../in/**/*.m??",
        "output": "../out/{stem}.mkv",
        "mask": "../mask.png",
        "checksums": "md5",
    }
    (tmp_path / "jobs").mkdir()
    (tmp_path / "jobs" / "job.json").write_text(json.dumps({"version": 1, "items": [item]}))
    copy_folder(tmp_path, bucket)
    assert vinbatch.run(tmp_path / "jobs" / "job.json", **QUICK).ok

    proxy.reset()
    result = vinbatch.run(f"{bucket}/jobs/job.json", **QUICK)
    requests = len(proxy.answers)
    assert result.ok, result
    assert [item.output for item in result.items] == [f"{bucket}/out/a 1+é.mkv", f"{bucket}/out/b.mkv"]
    copy_folder(bucket / "out", tmp_path / "fetched")
    for name in ("a 1+é.mkv", "b.mkv"):
        fetched = tmp_path / "fetched" / name
        assert same_pixels(fetched, tmp_path / "out" / name)
        assert hashlib.md5(fetched.read_bytes()).hexdigest() in (bucket / "out" / f"{name}.md5").read_text()
    sound = [read_packets(tmp_path / folder / "a 1+é.mkv", "audio") for folder in ("in", "fetched")]
    assert sound[0] == sound[1]

    work = bucket / "jobs" / "job.json.vinbatch"
    assert result.work_dir == str(work)
    assert not list(work.glob("items/*/segments/*"))
    assert "stitching" in (work / "vinbatch.log").read_text()
    assert cli("verify", work)[0] == 0
    assert json.loads(cli("status", work, "--json")[1])["state"] == "finished"
    (report,) = json.loads(cli("report", work, "--json", "-o", bucket / "report.html")[1])["jobs"]
    assert report["totals"]["frames"] == 14
    assert requests - 10 < report["traffic"]["requests"] <= requests  # it cannot count its own last ones
    assert b"MB read from buckets" in (bucket / "report.html").read_bytes()
    assert [item.reused_frames for item in vinbatch.run(bucket / "jobs" / "job.json", **QUICK).items] == [
        8,
        6,
    ]


def test_a_sequence_is_marked_complete_only_after_its_last_file(bucket, tmp_path, proxy):
    (tmp_path / "scan").mkdir()
    write_reel(tmp_path / "reel.mkv", moving_frames(4))
    assert vinbatch.run(tmp_path / "reel.mkv", f"{bucket}/scan/%04d.dpx", box="0,0,2,2@0", **QUICK).ok
    (bucket / "masks" / "2.png").write_bytes(cv2.imencode(".png", HOLE.astype(np.uint8) * 255)[1])
    settings = {"mask": f"{bucket}/masks", "save_masks": f"{bucket}/used", **QUICK}

    proxy.fault = lambda request: (403, "AccessDenied") if request.path.endswith("clean/0003.dpx") else None
    assert "access is denied" in vinbatch.run(f"{bucket}/scan", f"{bucket}/clean", **settings).items[0].error
    assert not list((bucket / "clean").glob("*.complete"))
    proxy.reset()
    assert vinbatch.run(f"{bucket}/scan", f"{bucket}/clean", **settings).items[0].reused_frames == 4

    marker = json.loads((bucket / "clean" / "%04d.dpx.complete").read_bytes())
    assert marker == {"version": 1, "first": 0, "frames": 4}
    same = [
        file.read_bytes() == (bucket / "clean" / file.name).read_bytes() for file in bucket.glob("scan/*.dpx")
    ]
    assert same == [True, True, False, True]
    assert len(list(bucket.glob("used/*.png"))) == 4
    assert vinbatch.verify(f"{bucket}/clean.vinbatch").ok


def test_a_source_is_fetched_once_and_a_new_version_is_noticed(bucket, tmp_path, proxy):
    noise = np.random.default_rng(0).integers(0, 256, (2, 12, 240, 320, 3), np.uint8)
    source, output = bucket / "reel.mkv", tmp_path / "clean.mkv"
    for version in noise:
        size = source.write_bytes(write_reel(tmp_path / "reel.mkv", version, audio=True).read_bytes())
        proxy.reset()
        (item,) = vinbatch.run(source, output, box=f"{BOX}@5", **QUICK).items
        assert (item.status, item.reused_frames) == ("done", 0)
        assert proxy.bytes_read("reel.mkv") == size > 2 << 20


def test_an_outage_is_never_taken_for_a_damaged_source(bucket, tmp_path, proxy, monkeypatch):
    noise = np.random.default_rng(0).integers(0, 256, (30, 240, 320, 3), np.uint8)
    (bucket / "reel.mkv").write_bytes(write_reel(tmp_path / "reel.mkv", noise).read_bytes())
    monkeypatch.setattr(client, "PATIENCE_SECONDS", 0)
    proxy.fault = lambda request: (
        "drop" if request.headers.get("Range", "").startswith("bytes=6291456") else None
    )
    with pytest.raises(vinbatch.RefusedError, match="the storage does not answer"):
        vinbatch.run(bucket / "reel.mkv", tmp_path / "clean.mkv", box=BOX, allow_truncated=True, **QUICK)


@pytest.mark.skipif(not ON_MOTO, reason="only AWS has Glacier")
def test_an_archived_source_is_refused_until_it_is_restored(reel, tmp_path):
    reel.request("put_object", Body=reel.read_bytes(), StorageClass="DEEP_ARCHIVE")
    with pytest.raises(vinbatch.RefusedError, match=f"{reel}: is archived .* restore-object"):
        vinbatch.run(reel, tmp_path / "clean.mkv", box=BOX, **QUICK)
    reel.request("restore_object", RestoreRequest={"Days": 1})
    assert vinbatch.run(reel, tmp_path / "clean.mkv", box=BOX, **QUICK).ok


def test_mistakes_are_refused_before_any_work(reel, bucket, proxy):
    (bucket / "theirs.mkv").write_bytes(b"theirs")
    for source, output, message in [
        (reel, reel, "the output is the input"),
        (reel, bucket / "theirs.mkv", "already exists"),
        (bucket / "absent.mkv", bucket / "out.mkv", "absent.mkv: no such file"),
        *[(reel, "s3://absent/out.mkv", "no such bucket")] * ON_MOTO,  # SeaweedFS would create it
        (f"s3://{KEY}:{SECRET}@host/reel.mkv", bucket / "out.mkv", "^write s3://BUCKET/KEY[^@]*$"),
    ]:
        with pytest.raises(vinbatch.RefusedError, match=message):
            vinbatch.run(source, output, box=BOX, **QUICK)
    proxy.fault = lambda request: (403, "AccessDenied") if request.command in ("PUT", "POST") else None
    with pytest.raises(vinbatch.RefusedError, match="access is denied"):
        vinbatch.run(reel, bucket / "out.mkv", box=BOX, **QUICK)
    assert sorted(bucket.entries()) == ["in", "theirs.mkv"]


def test_an_output_that_another_program_writes_at_the_last_moment_is_kept(reel, bucket, proxy):
    output = bucket / "clean.mkv"

    def write_first(request):
        if request.path.endswith("/clean.mkv") and request.headers["If-None-Match"]:
            output.request("put_object", Body=b"theirs")

    proxy.fault = write_first
    assert "another program" in vinbatch.run(reel, output, box=BOX, **QUICK).items[0].error
    with pytest.raises(vinbatch.RefusedError, match="already exists"):
        vinbatch.run(reel, output, box=BOX, **QUICK)
    assert output.read_bytes() == b"theirs"


def test_no_key_reaches_the_terminal_or_the_work_directory(reel, bucket, proxy, cli):
    proxy.fault = lambda request: (403, "SignatureDoesNotMatch") if ".segment" in request.path else None
    flags = "--box", BOX, "--workers=0", "--method=exemplar", "--verbose"
    status, out, err = cli("run", reel, "-o", bucket / "clean.mkv", *flags)
    assert status == 1
    assert "the credentials were not accepted" in err
    proxy.reset()
    stored = [file.read_bytes() for file in bucket.glob("**") if file.is_file()]
    assert any(b"Traceback" in data for data in stored)
    for data in (out.encode(), err.encode(), *stored):
        assert KEY.encode() not in data and SECRET.encode() not in data


def test_corrections_in_a_bucket_are_applied_and_never_overwritten_unseen(reel, bucket):
    file, edit = (
        bucket / "notes" / "corrections.json",
        Edit(action="add", first=2, last=3, box=(20, 16, 10, 8)),
    )
    with corrections_lock(file):
        write_corrections(file, reel, [edit], [])
    assert saved_corrections(file, reel).input == "../in/reel.mkv"
    assert vinbatch.run(reel, bucket / "clean.mkv", corrections=file, **QUICK).items[0].repaired_frames == 2
    with corrections_lock(file), pytest.raises(vinbatch.RefusedError, match="someone else"):
        file.write_bytes(file.read_bytes() + b" ")
        write_corrections(file, reel, [], [])
    assert saved_corrections(file, reel).edits == (edit,)


@pytest.mark.skipif(ON_MOTO, reason="left to the slow tests")
def test_every_other_file_of_every_command_may_be_in_a_bucket(reel, bucket, tmp_path, cli):
    white = HOLE.astype(np.uint8) * 255
    write_reel(tmp_path / "matte.mkv", [np.dstack([white] * 3)] * 8)
    cv2.imwrite(str(tmp_path / "outline.png"), white)
    cv2.imwrite(str(tmp_path / "protect.png"), np.roll(white, 5, axis=1))
    (tmp_path / "cuts.txt").write_text("4\n")
    (tmp_path / "rates.yaml").write_bytes((ROOT / "manifests" / "rates.yaml").read_bytes())
    (tmp_path / "in" / "reel.mkv.md5").write_text(f"{hashlib.md5(reel.read_bytes()).hexdigest()}  reel.mkv\n")
    copy_folder(tmp_path, bucket)
    for root in (tmp_path, bucket):
        flags = f"--mask={root}/matte.mkv", f"--track=2:{root}/outline.png", f"--protect={root}/protect.png"
        job = (
            f"{root}/in/reel.mkv",
            "-o",
            f"{root}/clean.mkv",
            f"--cuts={root}/cuts.txt",
            *flags,
            "--workers=0",
        )
        status, _, said = cli("plan", *job, f"--rates={root}/rates.yaml")
        assert status == 0, said
        status, _, said = cli("run", *job, "--detect=logo")
        assert status == 0, said
    (tmp_path / "fetched.mkv").write_bytes((bucket / "clean.mkv").read_bytes())
    assert same_pixels(tmp_path / "fetched.mkv", tmp_path / "clean.mkv")

    work = bucket / "clean.mkv.vinbatch"
    for _ in range(2):  # the second replaces the first
        assert cli("report", work, f"--rates={bucket}/rates.yaml", f"--csv={bucket}/report.csv")[0] == 0
    with serve(work) as page:
        whole = {"item": 0, "frame": 1, "x": 0, "y": 0, "width": 64, "height": 48}
        assert page.get("picture", layer="after", **whole)[0] == 200
        edit = {"action": "add", "first": 1, "last": 1, "box": [1, 1, 2, 2]}
        assert page.post("add-edit", item=0, edit=edit)[0] == 200
    assert len(saved_corrections(work / "corrections.json", reel).edits) == 1

    (bucket / "in" / "reel.mkv.md5").write_bytes(b"0" * 32 + b"  reel.mkv\n")
    (item,) = vinbatch.run(reel, bucket / "other.mkv", box=BOX, **QUICK).items
    assert "reel.mkv.md5" in item.error


def test_a_job_on_files_does_not_import_boto3(tmp_path):
    paths = [str(write_reel(tmp_path / "in.mkv", moving_frames(2))), str(tmp_path / "out.mkv")]
    program = f"""import sys, vinbatch
assert vinbatch.run(*{paths}, box="{BOX}", **{QUICK}).ok
assert not [name for name in sys.modules if name.startswith("boto")]"""
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)
