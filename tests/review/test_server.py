"""The review server without a browser: who it answers, what it serves, and how it keeps corrections."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import product

import cv2
import numpy as np
import psutil
import pytest

import vinbatch
from tests.pipeline.jobs import BOX, SHOTS, Job
from tests.reels import moving_frames, read_planes, read_rgb, write_reel
from tests.review.serving import serve
from vinbatch.job.corrections import Edit
from vinbatch.job.geometry import Rect
from vinbatch.job.manifest import load_manifest
from vinbatch.job.workdir import WorkDir
from vinbatch.masks.archive import Mark, write_archive
from vinbatch.masks.orientation import as_shown
from vinbatch.media.files import open_reel, probe
from vinbatch.media.metadata import VideoTags
from vinbatch.review.job import ReviewJob
from vinbatch.review.pictures import FrameReader, guess_look, shown_rect, stored_rect, to_display
from vinbatch.review.repairs import doubtful_repairs, largest_repairs, outline_at
from vinbatch.review.running import write_job_manifest

WHOLE = {"item": 0, "x": 0, "y": 0, "width": 64, "height": 48, "lossless": True}


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    finished = Job(tmp_path_factory.mktemp("job"))
    finished.run(box=BOX)
    return finished


@pytest.fixture(scope="module")
def client(job):
    with serve(job.work) as started:
        yield started


def test_it_listens_on_loopback_only(client):
    sockets = [one for one in psutil.Process().net_connections() if one.laddr.port == client.port]
    assert {one.laddr.ip for one in sockets} == {"127.0.0.1"}


@pytest.mark.parametrize("path", ["", "main.js", "api/state", "api/picture", "api/apply"])
def test_a_request_needs_the_token_and_the_local_host_and_origin(client, path):
    body = "{}" if path == "api/apply" else None
    for prefix in ("/", "/wrong/", f"{client.base[:-2]}/", "/%C3%A9/"):
        assert client.request(prefix + path, body)[0] == 403
    foreign = [{"Host": host} for host in ("films.example", "localhost.example", "127.0.0.1.example:80")]
    foreign += [{"Origin": origin} for origin in ("http://films.example", "null", "http://127.0.0.1:1")]
    for headers in foreign:
        assert client.request(client.base + path, body, headers)[0] == 403


def test_a_tunnel_may_have_another_port(client):
    assert (
        client.request(client.base, None, {"Host": "localhost:9", "Origin": "http://localhost:9"})[0] == 200
    )


def test_it_serves_no_other_file(client, job):
    for path in ("../app.py", "%2e%2e/app.py", str(job.cuts), "api/../../session.py"):
        assert client.request(client.base + path)[0] == 404


@pytest.mark.parametrize(
    "wrong", [{"item": 1}, {"item": -1}, {"frame": 30}, {"x": 64}, {"step": 0}, {"layer": "../in.mkv"}]
)
def test_a_picture_that_the_job_does_not_have_is_refused(client, wrong):
    status, answer = client.get("picture", **{**WHOLE, "frame": 0, "layer": "after", **wrong})
    assert status == 400 and answer["error"]


def test_a_zoomed_picture_has_the_frames_own_pixels(client, job):
    for layer, path in (("before", job.source), ("after", job.output)):
        _, png = client.get("picture", **{**WHOLE, "x": 17, "y": 9}, frame=13, layer=layer)
        shown = cv2.imdecode(np.frombuffer(png, np.uint8), cv2.IMREAD_COLOR_RGB)
        assert np.array_equal(shown, read_rgb(path)[13][9:, 17:])


def test_edits_made_at_once_are_all_kept_and_a_bad_one_is_not(client, job):
    edits = [{"action": "add", "first": n, "last": n, "box": [1, 1, 2, 2]} for n in range(31)]
    with ThreadPoolExecutor(8) as pool:
        statuses = list(pool.map(lambda edit: client.post("add-edit", item=0, edit=edit)[0], edits))
    assert statuses == [200] * 30 + [400]
    (saved,) = json.loads((job.work / "corrections.json").read_text())["sources"]
    assert sorted(saved["edits"], key=lambda edit: edit["first"]) == edits[:30]


def test_a_sign_off_does_not_replace_one_that_the_tab_has_not_seen(client):
    order = {"item": 0, "shot": 2, "seen": None, "version": client.get("state")[1]["version"]}
    assert client.post("sign-off", **order, verdict=["needs work", "one"])[0] == 200
    assert client.post("sign-off", **order, verdict=["approved", "other"])[0] == 409
    order["seen"] = ["needs work", "one"]
    assert client.post("sign-off", **{**order, "version": "old"}, verdict=["approved", ""])[0] == 409
    assert client.get("corrections", item=0)[1]["signOffs"][0]["note"] == "one"


def test_a_manifest_is_saved_only_as_a_new_file_in_the_current_folder(tmp_path, monkeypatch):
    source = write_reel(tmp_path / "in.mkv", moving_frames(8))
    (tmp_path / "mine.yaml").write_text("mine")
    monkeypatch.chdir(tmp_path)
    protect = {"action": "protect", "first": 0, "last": 7, "box": [1, 1, 2, 2]}
    order = {"marking": {"edits": [protect], "tracks": ["2:20,16,12,12"]}, "run": False}
    with serve(source) as client:
        for name, output in (("../up", "out.mkv"), ("mine", "out.mkv"), ("new", "in.mkv"), ("new", "a.txt")):
            assert client.post("manifest", **order, name=name, output=output)[0] == 400
        assert sorted(path.name for path in tmp_path.iterdir()) == ["in.mkv", "mine.yaml"]
        assert client.post("manifest", **order, name="new", output="out.mkv")[0] == 200
    (item,) = load_manifest(tmp_path / "new.yaml").items
    assert item.track[0].frame == 2 and item.corrections.exists()


def test_the_apply_button_runs_the_settings_that_the_job_had(tmp_path):
    job = Job(tmp_path)
    mask = job.write_mask("mask.png", np.eye(48, 64, dtype=bool))
    job.run(box=[BOX, "1,1,2,2@3-"], mask=mask, grow=1, codec_option="slices=4", sensitivity=0.3)
    reviewed = ReviewJob(WorkDir(job.work))
    write_job_manifest(reviewed, tmp_path / "again.json")
    assert load_manifest(tmp_path / "again.json").items == (reviewed.items[0].plan.item,)


def test_shots_have_the_reports_scores_with_new_and_old_receipts(tmp_path):
    job = Job(tmp_path)
    job.run(box=f"{BOX}@0-21", max_segment_frames=4)
    ranked = sorted(vinbatch.report(job.work)["jobs"][0]["review"], key=lambda row: row["shot"])
    expected = [*((round(row["visibility"], 3), row["frame"]) for row in ranked), (None, 22)]
    for _ in range(2):
        assert [row[3:] for row in ReviewJob(WorkDir(job.work)).list_shots()["shots"]] == expected
        for path in job.work.glob("items/*/receipts/*"):
            path.write_text(json.dumps({**json.loads(path.read_text()), "most_visible": None}))


def test_a_prores_frame_whose_repair_is_rejected_is_the_sources(tmp_path):
    job = Job(tmp_path, name="in.mov", codec="prores")
    job.output = tmp_path / "out.mov"
    job.run(box=BOX, work_dir=job.work)
    (item,) = ReviewJob(WorkDir(job.work)).items
    item.add_edit(Edit(action="reject", first=4, last=4, outline=outline_at(item, 4, 22, 18, 1)), None)
    job.run(box=BOX, work_dir=job.work, corrections=item.corrections_file)
    assert np.flatnonzero(~job.changed().any(axis=(1, 2))).tolist() == [4]


def test_dirt_on_a_scratch_is_listed_and_rejected_apart_from_it(tmp_path):
    job = Job(tmp_path)
    job.run(box=BOX)
    (item,) = ReviewJob(WorkDir(job.work)).items
    hole = np.zeros((48, 64), bool)
    hole[:, 30:32] = hole[10:14, 32:38] = True
    with write_archive(item.folder.masks(item.plan.segments[0]), hole.shape) as archive:
        archive.add(4, hole)
        archive.add_marks(4, [Mark("scratches", 30, 0, 32, 48, 0.9), Mark("dirt", 32, 10, 38, 14, 0.2)], 0)
    assert [repair.kind for repair in doubtful_repairs(item, SHOTS[0])] == ["dirt", "scratches"]
    assert [repair.pixels for repair in largest_repairs(item, SHOTS[0])] == [120]
    assert np.ptp(outline_at(item, 4, 36, 12, reach=2), axis=0)[1] < 8
    assert outline_at(item, 4, 50, 40, reach=2) is None


def test_the_command_refuses_a_missing_target_and_a_port_in_use(cli, job, tmp_path):
    for target in (tmp_path / "none.mkv", tmp_path / "none.vinbatch"):
        status, _, error = cli("review", target, "--no-browser")
        assert status == 2 and target.name in error
    with socket.create_server(("127.0.0.1", 0)) as taken:
        status, _, error = cli("review", job.work, "--port", taken.getsockname()[1])
    assert status == 2 and "choose another --port" in error


def test_frames_of_a_long_gop_are_exact_in_any_order(tmp_path):
    path = write_reel(tmp_path / "in.mp4", moving_frames(130), codec="libx264", options={"g": "25"})
    reader, planes = FrameReader(open_reel(path, tmp_path)), read_planes(path)
    for frame in [60, 59, 58, 61, 70, 129, *np.random.default_rng(0).permutation(130).tolist()]:
        assert np.array_equal(reader.read(frame).planes[0], planes[frame][0])


@pytest.mark.parametrize(("turns", "mirrored"), list(product(range(4), (False, True))))
def test_rectangles_turn_with_the_picture(job, turns, mirrored):
    header = replace(probe(job.source), quarter_turns=turns, mirrored=mirrored)
    samples, stored = np.arange(48 * 64).reshape(48, 64), Rect(3, 5, 20, 11)
    shown = shown_rect(stored, header)
    assert np.array_equal(as_shown(samples, header)[shown.slices], as_shown(samples[stored.slices], header))
    assert stored_rect(shown, header) == stored


@pytest.mark.parametrize(("transfer", "grey"), [(8, 0.18), (9, 470 / 1023), (16, 0.41), (18, 0.42)])
def test_log_and_hdr_show_mid_grey_as_grey_and_keep_highlights(job, transfer, grey):
    look = guess_look(replace(probe(job.source), tags=VideoTags(transfer=transfer)))
    ramp = np.float32([0, grey, 0.7, 0.85]).repeat(3).reshape(1, 4, 3)
    black, middle, bright, brighter = to_display(ramp, look)[0, :, 1]
    assert black == 0 and 105 < middle < 130 and 210 < bright < brighter
