"""Measure the review page in Chromium: steps and jumps in 1080p ProRes, and opening a job of 5,000 shots.

Run it from the project's root: python -m scripts.bench_review
Times are from the key press or the request until the picture is drawn, at full resolution or half of it.
"""

import os
import shutil
import statistics
import tempfile
import time
from pathlib import Path

import cv2
import numpy as np

import vinbatch
from tests.reels import moving_frames, read_rgb, sample_video, write_reel
from tests.review.serving import Tab, launch_browser, serve
from vinbatch.analytics.tables import renumber_timings
from vinbatch.job.plan import Delivery
from vinbatch.job.workdir import WorkDir, load, save

FRAMES, SHOTS = 130, 5000
WINDOWS = {"laptop": (1366, 657), "desktop": (2560, 1300)}

# No pause between moves, so fetching the next frame early gives a step no head start.
TIME_MOVES = """async (frames) => {
    const [{ state, watch }, { goTo }] = await Promise.all([import("./state.js"), import("./player.js")]);
    let drawn;
    watch(["picture"], () => state.picture.frame === state.frame && requestAnimationFrame(drawn));
    const times = [];
    for (const frame of frames) {
        const start = performance.now();
        await new Promise((resolve) => {
            drawn = resolve;
            const key = new KeyboardEvent("keydown", { key: "ArrowRight", bubbles: true });
            if (frame === null) document.body.dispatchEvent(key);
            else goTo(frame);
        });
        times.push(performance.now() - start);
    }
    return times;
}"""


def prores_job(folder: Path) -> Path:
    """Repair a box in enlarged, grainy footage, and return the work directory."""
    random = np.random.default_rng(0)
    frames = [
        cv2.add(cv2.resize(frame, (1920, 1080)), random.integers(0, 8, (1080, 1920, 3), np.uint8))
        for frame in read_rgb(sample_video("bikes.mp4"))[:FRAMES]
    ]
    source = write_reel(folder / "prores.mov", frames, codec="prores", options={"profile": "3"})
    return Path(vinbatch.run(source, folder / "clean.mov", box="1700,60,60,30", workers=0).work_dir)


def many_shots_job(folder: Path) -> Path:
    """Return a work directory of one-frame shots. One is repaired; the rest get copies of its records."""
    source = write_reel(folder / "many.mkv", moving_frames(SHOTS))
    work = WorkDir(Path(vinbatch.run(source, folder / "shots.mkv", box="8,8,8,8@0", workers=0).work_dir))
    item = work.item(work.record().items[0])
    plan, delivery = item.load_plan(), load(item.delivery, Delivery)
    assert plan and delivery
    first = plan.segments[0]
    timings = item.timings(first).read_bytes()
    for path in work.timings.iterdir():
        path.unlink()
    segments = []
    for n in range(SHOTS):
        changes = {"number": n, "shot": n, "start": n, "end": n + 1, "key": f"{n:020}"}
        segments.append(first.model_copy(update=changes))
        item.timings(segments[-1]).write_bytes(timings)
        for path_of in (item.masks, item.receipt):
            shutil.copyfile(path_of(first), path_of(segments[-1]))
        renumber_timings(item.timings(segments[-1]), shot=n, segment=n)
    plan = plan.model_copy(update={"segments": segments, "shots": [(n, n + 1) for n in range(SHOTS)]})
    save(item.plan, plan)
    save(item.delivery, delivery.model_copy(update={"keys": plan.keys}))
    return work.root


def describe(times: list[float]) -> str:
    """Return the median and the longest of some times."""
    return f"median {statistics.median(times):.0f} ms, longest {max(times):.0f} ms"


def main() -> None:
    """Make the two jobs, and print the times."""
    with tempfile.TemporaryDirectory() as scratch, launch_browser() as browser:
        prores, many = prores_job(Path(scratch)), many_shots_job(Path(scratch))
        print(f"load {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")
        for name, size in WINDOWS.items():
            for key, view in (("2", "after"), ("3", "wipe")):
                with serve(prores) as client:
                    tab = Tab(browser, client.link, *size)
                    tab.press(key)
                    tab.go_to(0)
                    steps = tab.page.evaluate(TIME_MOVES, [None] * 40)
                    jumps = np.random.default_rng(0).permutation(range(45, FRAMES, 5)).tolist()
                    jumps = tab.page.evaluate(TIME_MOVES, jumps)
                    print(f"{name}, {view}: step {describe(steps)}; jump {describe(jumps)}")
                    tab.page.close()
        openings = []
        for _ in range(5):
            start = time.perf_counter()
            with serve(many) as client:
                tab = Tab(browser, client.link)
                tab.page.wait_for_selector(f"text=of {SHOTS:,} shots")
                openings.append(1000 * (time.perf_counter() - start))
                tab.page.close()
        print(
            f"{SHOTS:,} shots, from starting the server to the list and first picture: {describe(openings)}"
        )
        print(f"load {os.getloadavg()[0]:.1f}")


if __name__ == "__main__":
    main()
