"""Time the report on a made-up archive against one plain grouped scan of the same rows.

    python scripts/bench_report.py [--rows 10000000] [--segment-frames 200] [--keep DIR]

Each side runs in a process of its own, timed from after its imports. The report includes its page.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime
from fractions import Fraction
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from vinbatch.analytics.render.html import write_page
from vinbatch.analytics.report import build_report
from vinbatch.analytics.review import VisibilityScorer
from vinbatch.analytics.tables import STAGES, TIMINGS, write_attempts
from vinbatch.job.item import Item
from vinbatch.job.plan import Plan, Segment
from vinbatch.job.records import AttemptRecord, WorkerLocation
from vinbatch.job.workdir import WorkDir, save
from vinbatch.media.picture import Picture, PixelLayout
from vinbatch.pipeline.frame_ranges import DEFAULT_SEGMENT_FRAMES

WORKERS = 64
SEGMENTS_PER_ITEM = 40


def reel_name(reel: int) -> str:
    return f"out/reel-{reel}.mkv"


def write_plan(work: WorkDir, reel: int, count: int) -> None:
    """Plan a reel. The first holds the most visible shots, and gets crops of noise, which compress worst."""
    folder = work.item(f"reel-{reel}")
    segments = [
        Segment(number=n, shot=n // 2, start=n * count, end=(n + 1) * count, scope=None, key=str(n))
        for n in range(SEGMENTS_PER_ITEM)
    ]
    source = {
        "item": Item(input=work.root),
        "width": 1920,
        "height": 1080,
        "rate": Fraction(24),
        "timecode": None,
    }
    split = {"frames": segments[-1].end, "shots": [], "segments": segments, "warnings": []}
    save(folder.plan, Plan.model_validate({"name": reel_name(reel), "work_dir": work.root} | source | split))
    for segment in segments if reel == 0 else ():
        noise = Picture(
            PixelLayout("rgb"), tuple(np.random.default_rng(0).integers(0, 256, (3, 360, 480), np.uint8))
        )
        reviewer = VisibilityScorer()
        reviewer.score_frame(segment.start, noise, noise, np.ones((360, 480), bool))
        reviewer.save(folder.review(segment))


def column(values: Any, kind: pa.DataType, count: int) -> pa.Array:
    return (
        pa.array(values, kind)
        if isinstance(values, np.ndarray)
        else pa.repeat(pa.scalar(values, kind), count)
    )


def segment_table(rng: np.random.Generator, attempt: AttemptRecord, stage_ms: np.ndarray) -> pa.Table:
    count, segment = attempt.frames, attempt.segment or 0
    holes = rng.lognormal(8, 1, count).astype(np.int64) + 1
    elapsed = np.cumsum(stage_ms.sum(axis=0)) * 1e3
    columns: dict[str, Any] = {
        **vars(attempt),
        **vars(attempt.place),
        **{f"{stage}_ms": times for stage, times in zip(STAGES, stage_ms, strict=True)},
        "frame": segment * count + np.arange(count),
        "shot": segment // 2,
        "action": "repaired",
        "method": "flow",
        "width": 1920,
        "height": 1080,
        "hole_pixels": holes,
        "recovered_pixels": holes - holes // 4,
        "synthesised_pixels": holes // 4,
        "total_ms": stage_ms.sum(axis=0),
        "started_at": (attempt.started_at.timestamp() * 1e6 + elapsed).astype(np.int64),
        "visibility": rng.random(count) * (1 if attempt.item == reel_name(0) else 0.9),
    }
    return pa.table([column(columns[field.name], field.type, count) for field in TIMINGS], schema=TIMINGS)


def make_archive(work: WorkDir, rows: int, segment_frames: int) -> None:
    rng = np.random.default_rng(0)
    work.timings.mkdir(parents=True)
    free_at = np.full(WORKERS, time.time())
    attempts = []
    for index in range(rows // segment_frames):
        reel, segment = divmod(index, SEGMENTS_PER_ITEM)
        if segment == 0:
            write_plan(work, reel, segment_frames)
        worker = int(free_at.argmin())
        stage_ms = rng.lognormal(3, 0.5, (len(STAGES), segment_frames)) * rng.uniform(0.5, 2)
        place = WorkerLocation("cpu", "cpu", f"node-{worker // 8}", f"worker-{worker}", 1, 0)
        when = datetime.fromtimestamp(free_at[worker], UTC), stage_ms.sum() / 1e3
        task = reel_name(reel), "repair", segment, segment_frames
        attempts.append(AttemptRecord("run", *task, 1, "done", None, place, *when))
        free_at[worker] += attempts[-1].seconds
        table = segment_table(rng, attempts[-1], stage_ms)
        pq.write_table(table, work.timings / f"{index}.parquet")
    write_attempts(work, attempts)


def plain_scan(work: WorkDir) -> None:
    sums = ", ".join(f"sum({stage}_ms)" for stage in (*STAGES, "total"))
    query = f"SELECT item, shot, count(*), {sums} FROM read_parquet(?) GROUP BY ALL"
    duckdb.execute("SET enable_progress_bar = false")
    duckdb.execute(query, [str(work.timings / "*.parquet")]).fetchall()


def report(work: WorkDir) -> None:
    write_page(work.root / "report.html", build_report([work.root]))


def measure(job: Callable[[WorkDir], None], work: WorkDir) -> tuple[float, float, float]:
    """Return wall seconds, CPU seconds and the process's peak megabytes."""
    wall, cpu = time.perf_counter(), time.process_time()
    job(work)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return time.perf_counter() - wall, time.process_time() - cpu, peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument(
        "--segment-frames", type=int, default=DEFAULT_SEGMENT_FRAMES, help="rows in each file"
    )
    parser.add_argument("--keep", type=Path, help="make the archive here, or use the one already here")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        work = WorkDir(options.keep or Path(scratch))
        if not work.timings.exists():
            make_archive(work, options.rows, options.segment_frames)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
            scan, full = (pool.submit(measure, job, work).result() for job in (plain_scan, report))
        page = (work.root / "report.html").stat().st_size / 1e6
    for name, (wall, cpu, peak) in (("plain scan", scan), ("report", full)):
        print(f"{name:12}{wall:7.2f} s wall{cpu:7.2f} s CPU{peak:7.0f} MB")
    print(
        f"report over scan: {full[0] / scan[0]:.2f}x wall, {full[1] / scan[1]:.2f}x CPU; page {page:.2f} MB"
    )


if __name__ == "__main__":
    main()
