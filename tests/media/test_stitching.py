"""An output appears whole or not at all, from any number of segments."""

import pickle
import subprocess
import sys
from unittest import mock

import pytest

from tests.media.roundtrip import assert_only_hole_changed, read_pictures, write_output, write_parts
from tests.reels import moving_frames, read_packets, write_reel
from vinbatch.job.errors import MediaError
from vinbatch.media import segment_file
from vinbatch.media.files import exists, open_reel, plan_target
from vinbatch.media.output import OutputPart

video_and_sequence = pytest.mark.parametrize("name", ["b.mkv", "b/%03d.png"])


def prepare_stitch(folder, name, frames=6, step=2):
    """Return a reel, a target in `folder`/out that copies nothing, and its parts with frame 1 painted."""
    source = write_reel(folder / "a.mkv", moving_frames(frames, 32, 16), options={"g": "2"})
    reel = open_reel(source, folder)
    target = plan_target(reel.header, folder / "out" / name, codec=None, options={})
    return reel, target, write_parts(reel, target, folder, [1], step)


def stitch_in_a_process(folder, job, before="", tick="None"):
    """Stitch in a new process, which runs the code `before` first and the code `tick` for each frame."""
    (folder / "job").write_bytes(pickle.dumps(job))
    script = f"""
import os, pickle, resource, signal, sys
reel, target, parts = pickle.load(open(sys.argv[1], "rb"))
{before}
target.stitch(reel, parts, lambda: {tick})
"""
    return subprocess.run([sys.executable, "-c", script, folder / "job"], capture_output=True, text=True)


def test_1500_segments_stitch_with_256_open_files(tmp_path):
    reel, target, _ = prepare_stitch(tmp_path, "b.mkv", 1500, 1500)
    parts = []
    for encoded in segment_file.read_segment_file(tmp_path / "0.segment"):
        parts.append(
            OutputPart(range(encoded.frame, encoded.frame + 1), tmp_path / f"{encoded.frame}.single")
        )
        with (
            mock.patch("os.fsync"),
            segment_file.write_segment_file(parts[-1].origin, lambda *_, c=encoded: [c]) as writer,
        ):
            writer.write(encoded.frame, None)
    limit = "resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))"
    assert stitch_in_a_process(tmp_path, (reel, target, parts), limit).stderr == ""
    assert read_packets(target.path) == [
        bytes(encoded.data) for encoded in segment_file.read_segment_file(tmp_path / "0.segment")
    ]
    assert len(read_packets(target.path)) == 1500


@video_and_sequence
def test_a_killed_stitch_leaves_no_output_and_is_cleared_up(tmp_path, name):
    reel, target, parts = job = prepare_stitch(tmp_path, name)
    assert stitch_in_a_process(tmp_path, job, tick="os.kill(os.getpid(), signal.SIGKILL)").returncode == -9
    assert not exists(target.path) and list((tmp_path / "out").glob(".*.partial"))
    target.stitch(reel, parts, lambda: None)
    assert not list((tmp_path / "out").rglob(".*"))
    assert_only_hole_changed(read_pictures(reel.header.path, tmp_path), read_pictures(target.path, tmp_path))


@video_and_sequence
def test_a_disk_that_fills_leaves_nothing(tmp_path, name):
    limit = "resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    done = stitch_in_a_process(tmp_path, prepare_stitch(tmp_path, name), limit)
    assert "MediaError" in done.stderr and "cannot be written (File too large)" in done.stderr
    assert not list((tmp_path / "out").iterdir())


@video_and_sequence
def test_two_stitches_at_once_do_each_other_no_harm(tmp_path, name):
    reel, target, parts = prepare_stitch(tmp_path, name)
    rivals = [lambda: target.stitch(reel, parts, lambda: None)]
    target.stitch(reel, parts, lambda: rivals and rivals.pop()())
    assert not rivals and not list((tmp_path / "out").rglob(".*"))
    assert_only_hole_changed(read_pictures(reel.header.path, tmp_path), read_pictures(target.path, tmp_path))


@video_and_sequence
def test_frames_of_the_earlier_output_are_reused(tmp_path, name):
    reel, target, parts = prepare_stitch(tmp_path, name)
    target.stitch(reel, parts, lambda: None)
    redone = write_parts(reel, target, tmp_path, [3], 2)[1]
    target.stitch(
        reel, [OutputPart(range(2), "output"), redone, OutputPart(range(4, 6), "output")], lambda: None
    )
    assert_only_hole_changed(
        read_pictures(reel.header.path, tmp_path), read_pictures(target.path, tmp_path), [1, 3]
    )


@video_and_sequence
@pytest.mark.parametrize("fault", ["cut short", "swapped", "left out"])
def test_wrong_segments_never_make_an_output(tmp_path, name, fault):
    reel, target, parts = prepare_stitch(tmp_path, name)
    if fault == "cut short":
        parts[1].origin.write_bytes(parts[1].origin.read_bytes()[:-40])
    elif fault == "swapped":
        parts[1] = OutputPart(parts[1].frames, parts[0].origin)
    else:
        del parts[1]
    with pytest.raises(MediaError):
        target.stitch(reel, parts, lambda: None)
    assert not exists(target.path)


def test_an_encoder_that_drops_frames_is_caught(tmp_path):
    with (
        pytest.raises(MediaError, match="gave 0 frames for 1"),
        segment_file.write_segment_file(tmp_path / "s", lambda *_: []) as w,
    ):
        w.write(0, None)


def test_other_files_in_a_sequence_folder_stay(tmp_path):
    others = [tmp_path / "out" / name for name in ("notes.txt", "poster.png", "999.png")]
    others[0].parent.mkdir()
    for other in others:
        other.write_text("mine")
    write_output(write_reel(tmp_path / "a.mkv", moving_frames(2)), tmp_path / "out" / "%03d.png", tmp_path)
    assert [other.read_text() for other in others] == ["mine"] * 3
