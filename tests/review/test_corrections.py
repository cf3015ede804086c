"""`--corrections`: what each edit does to the output, what is redone, and which files are refused."""

import json
import shutil

import cv2
import numpy as np
import pytest

import vinbatch
from tests.pipeline.jobs import BOX, HOLE, SHOTS, Job, same_pixels, three_shots
from tests.reels import moving_frames
from vinbatch.job.corrections import Edit, corrections_of, write_corrections
from vinbatch.masks.corrected import draw_shape


def correct(job, *edits):
    path = job.folder / "corrections.json"
    write_corrections(path, job.source, [Edit(**edit) for edit in edits], [])
    return path


def edit(action, first, last=None, **shape):
    return {"action": action, "first": first, "last": last or first, **shape}


@pytest.mark.parametrize("pix_fmt", ["bgr0", "yuv420p10le"])
def test_edits_change_their_own_pixels_and_redo_only_their_shot(tmp_path, pix_fmt):
    job = Job(tmp_path, pix_fmt=pix_fmt)
    job.run(box=BOX)
    path = correct(job, edit("reject", 12, box=(20, 16, 5, 8)), edit("add", 14, 15, box=(41, 31, 6, 6)))
    result = job.run(box=BOX, corrections=path)

    assert job.frames_of(result) == list(SHOTS[1])
    changed = job.changed()
    assert not changed[12, :, :25].any() and changed[12, 16:24, 25:30].any()
    assert not job.changed(1)[12, :, : 25 if pix_fmt == "bgr0" else 13].any()
    assert np.flatnonzero((changed & ~HOLE).any(axis=(1, 2))).tolist() == [14, 15]
    assert vinbatch.verify(job.work).ok

    fresh = tmp_path / "fresh.mkv"
    vinbatch.run(job.source, fresh, box=BOX, corrections=path, workers=0, method="exemplar", cuts=job.cuts)
    assert same_pixels(job.output, fresh)


@pytest.mark.parametrize("detect", [None, "dirt"])
def test_a_corrected_long_shot_equals_a_fresh_run_and_keeps_far_segments(tmp_path, detect):
    job = Job(tmp_path, moving_frames(40))
    job.cuts.write_text("39\n")
    options = {"box": BOX, "method": "flow", "set": "reach=3", "max_segment_frames": 8, "detect": detect}
    job.run(**options)
    path = correct(job, edit("add", 14, box=(30, 16, 6, 8)))
    redone = job.frames_of(job.run(**options, corrections=path))
    assert 14 in redone and 38 not in redone
    vinbatch.run(job.source, tmp_path / "fresh.mkv", **options, corrections=path, workers=0, cuts=job.cuts)
    assert same_pixels(job.output, tmp_path / "fresh.mkv")


def test_the_later_edit_wins_and_protection_always_does(tmp_path):
    job = Job(tmp_path)
    add, reject, protect = ({"action": name, "box": (8, 8, 9, 9)} for name in ("add", "reject", "protect"))
    pairs = [(add, reject), (reject, add), (protect, add)]
    edits = [{**one, "first": frame, "last": frame} for frame, pair in enumerate(pairs) for one in pair]
    job.run(corrections=correct(job, *edits))
    assert np.flatnonzero(job.changed().any(axis=(1, 2))).tolist() == [1]


def test_sensitivity_reaches_the_detector_of_one_shot(tmp_path, monkeypatch):
    from vinbatch.masks.detect.base import Detector

    job, seen, create = Job(tmp_path, three_shots()), {}, Detector.__init__

    def spy(self, *arguments, **keywords):
        create(self, *arguments, **keywords)
        seen[self.shot] = self.settings.sensitivity

    job.run(detect="dirt")
    monkeypatch.setattr(Detector, "__init__", spy)
    job.run(detect="dirt", corrections=correct(job, edit("sensitivity", 10, 21, value=0.9)))
    assert seen == {SHOTS[1]: 0.9}


def test_leaving_out_the_reviewed_corrections_is_warned_of(tmp_path):
    job = Job(tmp_path)
    job.run(box=BOX)
    path = job.work / "corrections.json"
    write_corrections(path, job.source, [Edit(**edit("reject", 3, box=(20, 16, 10, 8)))], [])
    assert not job.run(box=BOX, corrections=path).items[0].warnings
    assert "corrections are not applied" in job.run(box=BOX).items[0].warnings[0]


def test_corrections_move_with_their_source(tmp_path):
    job = Job(tmp_path / "old")
    correct(job, edit("add", 3, stroke=[(5, 5)], radius=2))
    new = shutil.move(job.folder, tmp_path / "new")
    assert len(corrections_of(new / "corrections.json", new / "in.mkv").edits) == 1


@pytest.mark.parametrize("seed", range(20))
def test_an_outline_covers_its_whole_repair(seed):
    noise = cv2.GaussianBlur(np.random.default_rng(seed).random((40, 50)), (0, 0), 0.4 + seed / 10)
    _, labels = cv2.connectedComponents((noise > np.quantile(noise, 0.7)).view(np.uint8))
    (contour,), _ = cv2.findContours((labels == 1).view(np.uint8), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    rect, shape = draw_shape(Edit(**edit("reject", 0, outline=contour[:, 0].tolist())), 50, 40)
    assert np.count_nonzero(shape & (labels[rect.slices] == 1)) == np.count_nonzero(labels == 1)


def document(*edits, source="in.mkv", version=1):
    return json.dumps({"version": version, "sources": [{"input": source, "edits": edits}]})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "No such file"),
        ("{", "not valid JSON"),
        ('{"items": []}', "not a corrections file"),
        (document(version=2), "newer vinbatch"),
        (document(source="other.mkv"), "no input of this job"),
        (document(edit("add", 3)), "edits 1: 'add' needs one of box"),
        (document(edit("add", 5, 3, box=(1, 1, 2, 2))), "before its first"),
        (document(edit("add", 3, boxx=(1, 1, 2, 2))), "did you mean 'box'"),
        (document(edit("add", 3, 30, box=(1, 1, 2, 2))), "the frames are 0 to 29"),
        (document(edit("add", 3, box=(60, 1, 5, 2))), "outside the 64x48 frame"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, text, cause):
    job, path = Job(tmp_path), tmp_path / "bad.json"
    if text:
        path.write_text(text)
    with pytest.raises(vinbatch.RefusedError, match=cause) as refusal:
        job.run(box=BOX, corrections=path)
    assert "bad.json" in str(refusal.value) and not job.output.exists()
