"""Finished work is kept, and a change redoes only what it touches."""

import json
import shutil

import cv2
import numpy as np
import pytest

import vinbatch
from tests.pipeline.jobs import BOX, HOLE, SHOTS, Job, same_pixels
from tests.reels import moving_frames, write_reel
from vinbatch.job.errors import MediaError
from vinbatch.media.files import probe
from vinbatch.media.video.writer import VideoTarget
from vinbatch.pipeline import stitching
from vinbatch.pipeline.segment import RepairTask

INTER = {"name": "in.mp4", "codec": "mpeg4"}


def stop_before_stitching(job, monkeypatch, **options):
    def fail(*_):
        raise MediaError("the power failed")

    with monkeypatch.context() as patch:
        patch.setattr(stitching.StitchTask, "run", fail)
        result = vinbatch.run(job.source, job.output, workers=0, method="exemplar", cuts=job.cuts, **options)
    assert not result.ok


def undisturbed(job, **options):
    other = Job(job.folder / "undisturbed")
    other.source = job.source
    other.run(**options)
    return other.output


def test_a_finished_job_does_nothing(tmp_path):
    job = Job(tmp_path)
    job.run(box=BOX)
    written, attempts = job.output.stat().st_mtime_ns, set((job.work / "attempts").iterdir())
    again = job.run(box=BOX)
    assert again.items[0].reused_frames == 30
    assert job.output.stat().st_mtime_ns == written
    assert set((job.work / "attempts").iterdir()) == attempts
    assert not list(job.work.rglob("*.segment"))


def test_a_damaged_segment_is_redone_and_no_other(tmp_path, monkeypatch):
    job = Job(tmp_path)
    stop_before_stitching(job, monkeypatch, box=BOX)
    assert not job.output.exists()
    file = sorted(job.work.rglob("*.segment"))[0]
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)
    assert job.frames_of(job.run(box=BOX)) in [list(shot) for shot in SHOTS]
    assert same_pixels(job.output, undisturbed(job, box=BOX))


@pytest.mark.parametrize("source", [{}, INTER], ids=["copied", "transcoded"])
@pytest.mark.parametrize("keep", [False, True])
def test_changing_one_shots_mask_redoes_that_shot(tmp_path, source, keep):
    job = Job(tmp_path, **source)
    for frame in range(30):
        job.write_mask(f"masks/{frame:03}.png", HOLE)
    job.run(mask=tmp_path / "masks", keep_segments=keep)
    job.write_mask("masks/015.png", np.roll(HOLE, 9, axis=1))
    assert job.frames_of(job.run(mask=tmp_path / "masks", keep_segments=keep)) == list(SHOTS[1])
    assert job.timings()["frame"] == list(range(30))
    assert len(list(job.work.rglob("*.segment"))) == 3 * keep
    assert same_pixels(job.output, undisturbed(job, mask=tmp_path / "masks"))


def test_a_new_box_renumbers_later_segments_without_redoing_them(tmp_path):
    job = Job(tmp_path)
    job.run(box=f"{BOX}@22-29")
    assert job.frames_of(job.run(box=[f"{BOX}@22-29", f"{BOX}@3-4"])) == list(SHOTS[0])
    assert job.timings()["segment"] == [0] * 3 + [1] * 2 + [2] * 5 + [3] * 12 + [4] * 8


def test_an_inter_frame_output_lends_no_frames(tmp_path):
    job = Job(tmp_path)
    options = {"codec": "mpeg4", "codec_option": {"g": 12}}
    job.run(box=BOX, **options)
    assert len(job.frames_of(job.run(box=[BOX, "0,0,4,4@25-25"], **options))) == 30


@pytest.mark.parametrize("change", [{"set": {"patch_size": 5}}, {"grow": 1}, {"method": "flow"}])
def test_other_settings_redo_the_repair(tmp_path, change):
    job = Job(tmp_path)
    job.run(box=BOX)
    assert len(job.frames_of(job.run(box=BOX, **change))) == 30
    assert len(job.timings()["frame"]) == 30


def test_a_replaced_source_is_repaired_anew(tmp_path):
    job = Job(tmp_path)
    job.run(box=BOX)
    write_reel(job.source, moving_frames(25, seed=9))
    assert job.frames_of(job.run(box=BOX)) == job.timings()["frame"] == list(range(25))
    assert not job.changed()[:, ~HOLE].any()


def test_a_deleted_output_is_made_again(tmp_path):
    job = Job(tmp_path)
    job.run(box=BOX)
    kept = job.output.rename(tmp_path / "kept.mkv")
    job.run(box=BOX)
    assert same_pixels(job.output, kept)


def test_an_output_replaced_by_someone_else_is_not_overwritten(tmp_path):
    job = Job(tmp_path)
    job.run(box=BOX)
    job.output.write_bytes(b"graded since")
    with pytest.raises(vinbatch.RefusedError, match="--overwrite"):
        job.run(box=BOX)
    assert job.output.read_bytes() == b"graded since"
    job.run(box=BOX, overwrite=True)
    assert job.changed().any()


def test_a_crash_just_after_the_rename_is_continued(tmp_path, monkeypatch):
    def fail(*_):
        raise MediaError("the power failed")

    job = Job(tmp_path)
    with monkeypatch.context() as patch, pytest.raises(AssertionError):
        patch.setattr(stitching, "save", fail)
        job.run(box=BOX)
    assert job.output.exists()
    assert job.frames_of(job.run(box=BOX)) == []


def test_a_moved_job_stays_finished(tmp_path):
    Job(tmp_path / "here").run(box=BOX)
    moved = Job(tmp_path / "there")
    shutil.rmtree(moved.folder)
    (tmp_path / "here").rename(moved.folder)
    assert moved.frames_of(moved.run(box=BOX)) == []


def test_too_little_disk_space_is_found_before_any_work(tmp_path, monkeypatch):
    job = Job(tmp_path)
    full = shutil.disk_usage(tmp_path)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: full)
    with pytest.raises(vinbatch.RefusedError, match="disk space"):
        job.run(box=BOX)


@pytest.mark.parametrize("name", ["job.json", "delivery.json"])
def test_a_newer_format_is_refused(tmp_path, name):
    job = Job(tmp_path)
    job.run(box=BOX)
    (path,) = job.work.rglob(name)
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 2}))
    with pytest.raises(vinbatch.RefusedError, match="newer vinbatch"):
        job.run(box=BOX)


def test_a_mistaken_run_that_is_stopped_costs_nothing(tmp_path, monkeypatch):
    job = Job(tmp_path)
    job.run(box=BOX)
    stop_before_stitching(job, monkeypatch, box="1,1,5,5")
    assert job.timings()["frame"] == list(range(30))
    assert job.frames_of(job.run(box=BOX)) == []
    assert job.timings()["hole_pixels"] == [HOLE.sum()] * 30
    assert len(list(job.work.rglob("receipts/*"))) == 3


def test_a_file_that_appears_during_the_stitch_is_not_replaced(tmp_path, monkeypatch):
    job = Job(tmp_path)
    monkeypatch.setattr(VideoTarget, "_check_written", lambda *_: job.output.write_bytes(b"theirs"))
    assert not vinbatch.run(job.source, job.output, box=BOX, workers=0).ok
    with pytest.raises(vinbatch.RefusedError, match="--overwrite"):
        job.run(box=BOX)
    assert job.output.read_bytes() == b"theirs"


def test_another_frame_rate_makes_another_output(tmp_path):
    for number, frame in enumerate(moving_frames(4)):
        cv2.imwrite(str(tmp_path / f"{number}.png"), frame)
    for fps in (24, 25):
        assert vinbatch.run(tmp_path / "%d.png", tmp_path / "out.mkv", box=BOX, fps=fps, workers=0).ok
        assert probe(tmp_path / "out.mkv").rate == fps


def test_a_source_that_is_out_of_reach_for_a_moment_is_tried_again(tmp_path, monkeypatch):
    job, run, away = Job(tmp_path), RepairTask.run, [tmp_path / "away"]

    def without_the_source(task, worker):
        if not away:
            return run(task, worker)
        moved = job.source.rename(away.pop())
        try:
            return run(task, worker)
        finally:
            moved.rename(job.source)

    monkeypatch.setattr(RepairTask, "run", without_the_source)
    job.run(box=BOX)
    assert max(job.timings()["attempt"]) == 2
