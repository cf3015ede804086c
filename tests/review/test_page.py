"""The review page in a real browser, from the first click to the output's pixels."""

import cv2
import numpy as np
import pytest
import yaml
from playwright.sync_api import expect

import vinbatch
from tests.masks.test_tracker import half_hidden_ball
from tests.pipeline.jobs import BOX, HOLE, SHOTS, Job
from tests.reels import read_rgb
from tests.review.serving import Tab, launch_browser, serve

MARKUP = "<img src=x onerror=alert(1)>"
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def browser():
    with launch_browser() as launched:
        yield launched


def colour_on_screen(tab, x, y):
    left, top = tab.on_screen(x, y)
    png = tab.page.screenshot(clip={"x": left, "y": top, "width": 1, "height": 1})
    return cv2.imdecode(np.frombuffer(png, np.uint8), cv2.IMREAD_COLOR_RGB)[0, 0].tolist()


def test_rejecting_painting_and_applying(browser, tmp_path):
    job = Job(tmp_path)
    job.output = tmp_path / f"{MARKUP}.mkv"
    job.run(box=[BOX, "44,30,6,6"], work_dir=job.work)
    first_run = job.timings()["run_id"]
    with serve(job.work) as client:
        tab = Tab(browser, client.link)
        page = tab.page
        expect(page.locator(".shot").first).to_have_attribute("aria-current", "true")
        for frame in (3, 12):
            tab.go_to(frame)
            page.fill("#note", MARKUP)
            page.click("#verdicts [value=approved]")
            expect(page.locator("#verdicts [value=approved]")).to_have_attribute("aria-pressed", "true")

        tab.press("r")
        tab.drag((24, 19))
        tab.wait("state.edits.length === 1")
        tab.press("ArrowRight", "i", "ArrowRight", "o", "b", "[", "[", "[", "[")
        tab.drag((6, 38), (16, 38))
        tab.press("x", "p")
        tab.drag((40, 28), (55, 40))
        expect(page.locator("#apply")).to_have_text("Apply 3 changes")
        tab.press("Control+z", "Control+z", "Control+Shift+z")
        tab.wait("state.edits.length === 2 && !document.getElementById('redo').disabled")
        expect(page.locator("#apply")).to_have_text("Apply 2 changes")

        page.click("#apply")
        expect(page.locator("#run-text")).to_have_text("Done: 12 frames made, 18 kept")
        expect(page.locator("#lapsed")).to_be_visible()
        expect(page.locator("#apply")).to_be_disabled()
        tab.press("2")
        tab.go_to(12)
        tab.wait("state.picture.view === 'after'")
        assert colour_on_screen(tab, 24, 19) == read_rgb(job.source)[12][19, 24].tolist()
        assert page.locator("img").count() == 0 and not tab.errors

    changed = job.changed()
    assert not changed[12][HOLE].any() and changed[12, 30:36, 44:50].any() and changed[11][HOLE].any()
    assert np.flatnonzero(changed[:, 36:41, 4:19].any(axis=(1, 2))).tolist() == [13, 14]
    redone = np.flatnonzero(np.array(job.timings()["run_id"]) != first_run)
    assert redone.tolist() == list(SHOTS[1])
    assert vinbatch.verify(job.work).ok
    report = vinbatch.report(job.work, output=tmp_path / "report.html")["jobs"][0]
    signed = [(row["shot"], row["state"], row["note"]) for row in report["sign_offs"]]
    assert signed == [(1, "lapsed", MARKUP), (0, "approved", MARKUP)]
    text = (tmp_path / "report.html").read_text()
    assert "lapsed" in text and MARKUP not in text


def test_the_player_shows_the_exact_frame_and_two_tabs_keep_their_edits(browser, tmp_path):
    job = Job(tmp_path)
    job.run(box=BOX)
    source, output = read_rgb(job.source), read_rgb(job.output)
    with serve(job.work) as client:
        one, other = Tab(browser, client.link), Tab(browser, client.link)
        one.go_to(25)
        one.press("2", "l")
        one.wait("state.picture.frame === 29 && !state.speed")
        one.press("Shift+ArrowLeft", "ArrowLeft")
        for key, view, frames in (("1", "before", source), ("2", "after", output)):
            one.press(key)
            one.wait(f"state.picture.frame === 18 && state.picture.view === '{view}'")
            assert colour_on_screen(one, 22, 18) == frames[18][18, 22].tolist()
        one.press("4")
        one.wait("state.picture.view === 'difference'")
        assert colour_on_screen(one, 19, 18) == [0, 0, 0] != colour_on_screen(one, 22, 18)

        one.press("6")
        other.press("m")
        other.drag((40, 30), (50, 40))
        one.page.click(".card >> text=Reject")
        expect(one.page.locator(".card.rejected")).to_have_count(1)
        for tab in (one, other):
            tab.wait("state.edits.length === 2")
        other.press("Control+z")
        one.wait("state.edits.length === 1 && state.edits[0].edit.action === 'reject'")
        assert not one.errors and not other.errors


def test_the_frame_that_needs_another_outline_is_shown(browser, tmp_path):
    frames, outline = half_hidden_ball()
    job = Job(tmp_path, frames.clip(0, 255).astype(np.uint8))
    job.cuts.write_text("")
    job.run(track=f"0:{job.write_mask('ball.png', outline)}")
    with serve(job.work) as client:
        tab = Tab(browser, client.link)
        tab.go_to(6)
        expect(tab.page.locator("#track-warnings")).to_contain_text("uncertain from frame 3")
        tab.page.click("#track-warnings button")
        tab.wait("state.picture.frame === 3")
        assert not tab.errors


def test_marking_a_source_previews_saves_and_runs(browser, tmp_path, monkeypatch):
    job = Job(tmp_path)
    monkeypatch.chdir(tmp_path)
    with serve(job.source) as client:
        tab = Tab(browser, client.link)
        page = tab.page
        tab.drag((20, 16), (29, 23))
        tab.press("b", "[", "[", "[", "[")
        tab.drag((50, 38))
        page.select_option("#method", "exemplar")
        page.click("#preview")
        tab.wait("state.previewed && state.picture.key.includes('preview-1')")
        previewed = colour_on_screen(tab, 24, 19)
        page.click("#save-run")
        tab.wait("state.mode === 'review'")
        assert not tab.errors

    (item,) = yaml.safe_load((tmp_path / "in.yaml").read_text())["items"]
    files = {"input": "in.mkv", "output": "in-clean.mkv", "mask": "in.mask.png"}
    assert item == {**files, "box": [BOX], "method": "exemplar"}
    assert np.argwhere(cv2.imread("in.mask.png", cv2.IMREAD_GRAYSCALE)).mean(axis=0).tolist() == [38, 50]
    assert previewed == read_rgb(tmp_path / "in-clean.mkv")[0][19, 24].tolist()
