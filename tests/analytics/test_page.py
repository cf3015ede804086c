import os

import pytest

from tests.analytics.browser import CHROMIUM, open_tab
from tests.analytics.jobs import Job

needs_chromium = pytest.mark.skipif(
    not CHROMIUM and "CI" not in os.environ, reason="Chromium is not installed"
)


@needs_chromium
def test_the_page_works_offline_wide_and_narrow(job, rates, tmp_path, cli):
    name = "<script>console.error(1)</script>" + "long" * 40
    other = Job(tmp_path / "other", [name])
    other.repair(0, 0, 5, item=name)
    page = tmp_path / "report.html"
    assert cli("report", job.work.root, other.work.root, "--rates", rates, "-o", page)[0] == 0
    with open_tab(tmp_path / "profile") as tab:
        for width in (1280, 360):
            tab.open(page, width)
            assert tab.evaluate("document.documentElement.scrollWidth <= innerWidth")
            assert tab.evaluate("[...document.images].filter((image) => image.naturalWidth).length") == 4 * 5
            assert name in tab.evaluate("document.body.innerText")
            assert 75 <= _wipe_to(tab, 0.8) <= 85
            assert not tab.heard("Runtime.exceptionThrown", "Runtime.consoleAPICalled", "Log.entryAdded")
            requests = {event["request"]["url"] for event in tab.heard("Network.requestWillBeSent")}
            assert {url for url in requests if not url.startswith("data:")} == {page.as_uri()}


def _wipe_to(tab, share):
    """Drag the first wipe from its middle, and return the percentage of its after picture that is hidden."""
    tab.evaluate("document.querySelector('.wipe').scrollIntoView()")
    box = tab.evaluate("document.querySelector('.wipe').getBoundingClientRect().toJSON()")
    y = box["y"] + box["height"] / 2
    tab.drag((box["x"] + box["width"] / 2, y), (box["x"] + share * box["width"], y))
    clip = tab.evaluate("getComputedStyle(document.querySelector('.wipe .after')).clipPath")
    return float(clip.split()[-1].rstrip("%)"))


def test_crops_that_do_not_compress_still_make_a_small_page(tmp_path, cli):
    job = Job(tmp_path, segments=20)
    for number in range(20):
        job.repair(number, number, 1)
        job.crops(number, size=(360, 480))
    cli("report", tmp_path, "-o", tmp_path / "report.html")
    stored = sum(path.stat().st_size for path in tmp_path.glob("items/*/review/*"))
    assert 2e6 < (tmp_path / "report.html").stat().st_size < 5e6 < stored


def test_a_damaged_crop_costs_only_its_pictures(job, tmp_path, cli):
    job.folders["a.mkv"].review(job.segments[1]).write_bytes(b"PK")
    assert cli("report", job.work.root, "-o", tmp_path / "report.html")[0] == 0
    page = (tmp_path / "report.html").read_text()
    assert (page.count('class="card '), page.count('class="wipe"')) == (4, 3)


def test_a_table_replaces_only_an_earlier_one(job, tmp_path, cli):
    manifest = tmp_path / "tapes.csv"
    manifest.write_text("input,output\n")
    assert cli("report", job.work.root, "--csv", manifest)[0] == 2
    assert manifest.read_text() == "input,output\n"
    assert [cli("report", job.work.root, "--csv", tmp_path / "table.csv")[0] for _ in range(2)] == [0, 0]
