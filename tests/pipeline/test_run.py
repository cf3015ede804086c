"""What a run promises about its output."""

import json
import subprocess
import sys

import cv2
import numpy as np
import pytest

import vinbatch
from tests.pipeline.jobs import BOX, HOLE, SHOTS, Job, same_pixels, three_shots
from tests.reels import moving_frames, read_packets, read_planes, read_rgb, read_times, sample_video

STAGES = ("decode_ms", "mask_ms", "flow_ms", "inpaint_ms", "encode_ms")


@pytest.mark.parametrize("pix_fmt", ["bgr0", "gray16le", "yuv420p", "yuv422p10le", "yuv411p", "gbrp12le"])
def test_only_the_hole_changes(tmp_path, pix_fmt):
    job = Job(tmp_path, pix_fmt=pix_fmt, audio=True)
    before = job.source.read_bytes()
    job.run(box="21,17,9,7")
    hole = np.zeros((48, 64), bool)
    hole[17:24, 21:30] = True
    for plane in range(len(read_planes(job.source)[0])):
        changed = job.changed(plane).any(axis=0)
        height, width = changed.shape
        touched = hole.reshape(height, 48 // height, width, 64 // width).any(axis=(1, 3))
        assert changed.any() and not changed[~touched].any()
    assert read_times(job.output) == read_times(job.source)
    assert read_packets(job.output, "audio") == read_packets(job.source, "audio")
    assert job.source.read_bytes() == before


@pytest.mark.parametrize("method", ["exemplar", "flow"])
def test_no_pixel_crosses_a_cut(tmp_path, method):
    frames = three_shots()
    job = Job(tmp_path / "plain", frames)
    others = [frame if number in SHOTS[1] else 255 - frame for number, frame in enumerate(frames)]
    altered = Job(tmp_path / "altered", others)
    for each in (job, altered):
        each.run(box=BOX, method=method, cuts=None, max_segment_frames=7)
    assert np.array_equal(read_rgb(job.output)[10:22], read_rgb(altered.output)[10:22])


def test_chroma_of_the_hole_does_not_leak_into_the_repair(tmp_path):
    jobs = []
    for colour in ((255, 0, 0), (0, 0, 255)):
        frames = np.array(moving_frames(3))
        jobs.append(Job(tmp_path / str(colour[0]), frames, pix_fmt="yuv420p"))
        planes = read_planes(jobs[-1].source)
        for _, blue, _ in planes:
            blue[8:12, 10:15] = colour[2]
        _write_yuv420(jobs[-1].source, planes)
        jobs[-1].run(box="21,17,8,6", cuts=None)
    assert same_pixels(jobs[0].output, jobs[1].output)


def _write_yuv420(path, frames):
    import av

    with av.open(str(path), "w") as container:
        stream = container.add_stream("ffv1", 24, width=64, height=48, pix_fmt="yuv420p")
        for planes in frames:
            packed = np.concatenate([plane.ravel() for plane in planes]).reshape(-1, 64)
            container.mux(stream.encode(av.VideoFrame.from_ndarray(packed, "yuv420p")))
        container.mux(stream.encode())


def test_timings_have_one_row_per_frame(tmp_path):
    job = Job(tmp_path)
    result = job.run(box=f"{BOX}@5-14", max_segment_frames=4)
    rows = job.timings()
    assert rows["frame"] == list(range(30))
    assert rows["shot"] == [number for number, shot in enumerate(SHOTS) for _ in shot]
    assert rows["hole_pixels"] == [80 * (5 <= frame <= 14) for frame in range(30)]
    assert rows["action"] == ["repaired" if pixels else "untouched" for pixels in rows["hole_pixels"]]
    assert np.array_equal(np.add(rows["recovered_pixels"], rows["synthesised_pixels"]), rows["hole_pixels"])
    assert np.allclose(np.sum([rows[stage] for stage in STAGES], axis=0), rows["total_ms"], rtol=1e-4)
    assert len(set(rows["inpaint_ms"][5:15])) == 10
    assert (result.items[0].frames, result.items[0].repaired_frames) == (30, 10)


def test_grow_protect_and_saved_masks(tmp_path):
    job = Job(tmp_path)
    protect = np.zeros_like(HOLE)
    protect[:, 28:] = True
    job.run(box=BOX, grow=2, protect=job.write_mask("keep.png", protect), save_masks=tmp_path / "used")
    saved = [cv2.imread(str(path), 0) > 0 for path in sorted((tmp_path / "used").iterdir())]
    assert len(saved) == 30
    assert cv2.boundingRect(saved[0].astype(np.uint8)) == (18, 14, 10, 12)
    assert not (job.changed() & ~np.array(saved)).any()

    first, job.output = job.output, tmp_path / "again.mkv"
    job.run(mask=tmp_path / "used")
    assert same_pixels(first, job.output)


@pytest.mark.parametrize("method", ["exemplar", "flow"])
@pytest.mark.parametrize("box", ["0,0,64,48", "0,0,64,48@3-3", "0,0,9,9", "60,0,4,48"])
def test_extreme_holes_and_one_frame_shots(tmp_path, method, box):
    job = Job(tmp_path, moving_frames(6))
    job.cuts.write_text("1\n5\n")
    result = job.run(box=box, method=method)
    has_no_picture = box == "0,0,64,48"  # no frame is left to rebuild the others from
    assert job.changed().any() != has_no_picture
    assert any("left as they are" in warning for warning in result.items[0].warnings) == has_no_picture


def test_an_empty_mask_changes_nothing(tmp_path):
    job = Job(tmp_path)
    result = job.run(mask=job.write_mask("black.png", ~np.ones_like(HOLE)))
    assert result.items[0].repaired_frames == 0
    assert same_pixels(job.source, job.output)


@pytest.mark.parametrize("method", ["exemplar", "flow"])
def test_fields_are_not_mixed(tmp_path, method):
    def interlace(_, video):
        video.codec_context.options["field_order"] = "tt"

    frames = np.array(moving_frames(5)) // 4
    frames[:, 1::2] += 180
    job = Job(tmp_path, frames, prepare=interlace)
    job.run(box=BOX, method=method, cuts=None)
    repaired = np.array(read_rgb(job.output))
    assert job.changed().any()
    assert repaired[:, 0::2].max() < 90 and repaired[:, 1::2].min() > 150


def test_plan_finds_the_cuts_of_real_footage(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, out, _ = cli("plan", sample_video("bikes.mp4"), "--max-segment-frames", 40, "--json")
    (item,) = json.loads(out)["items"]
    assert (status, item["frames"]) == (0, 250)
    assert [start for start, _ in item["shots"]] == [0, 30, 76, 137, 187, 242]
    assert item["segments"][:3] == [[0, 30], [30, 53], [53, 76]]
    assert not list(tmp_path.iterdir())


def test_manifest_of_many_items(cli, tmp_path):
    for name in "ab":
        Job(tmp_path, name=f"{name}.mkv")
    (tmp_path / "c.mkv").write_bytes(b"not a video")
    manifest = tmp_path / "job.yaml"
    manifest.write_text(
        f"version: 1\ndefaults: {{method: exemplar, box: '{BOX}'}}\n"
        "items:\n  - {input: '*.mkv', output: 'out/{stem}.mkv'}\n"
    )
    status, out, errors = cli("run", manifest, "--workers", 0, "--json")
    assert status == 1
    assert [item["status"] for item in json.loads(out)["items"]] == ["done", "done", "failed"]
    assert "c.mkv" in errors and "Traceback" not in errors
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == ["a.mkv", "b.mkv"]
    assert (tmp_path / "job.yaml.vinbatch" / "timings").is_dir()


def test_the_output_equals_inpaint_on_arrays(tmp_path):
    frames = np.array(moving_frames(8))
    job = Job(tmp_path, frames)
    job.run(box=BOX, method="flow", cuts=None)
    assert np.array_equal(read_rgb(job.output), vinbatch.inpaint(frames, HOLE))


def test_help_imports_nothing_heavy():
    code = "import sys, vinbatch.cli.main; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"av", "cv2", "duckdb", "numba", "numpy", "pyarrow", "pydantic", "ray"} & set(loaded.split())


@pytest.mark.parametrize("pattern", ["*.png", "%d.png", "###.png"])
def test_masks_may_be_given_as_any_pattern(tmp_path, pattern):
    job = Job(tmp_path)
    for frame in range(30):
        job.write_mask(f"masks/{frame:03}.png", HOLE)
    job.run(mask=tmp_path / "masks" / pattern)
    assert job.timings()["hole_pixels"] == [HOLE.sum()] * 30
