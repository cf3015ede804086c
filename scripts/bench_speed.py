"""Time vinbatch, as a whole process with default settings, beside a plain transcode by the same encoder.

    python -m scripts.bench_speed VIDEO... [--jobs NAME,...] [--frames N] [--reels DIR]

Each video is made into reels of its own. Run it on an idle machine. It needs the ffmpeg command and about
10 GB of disk. The job `exemplar` also needs the package PyPatchMatch.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path

import av
import duckdb
import numpy as np
import psutil

from scripts.speed_reels import FFV1, PRORES_HQ, XDCAM, Coding, Reels

LOGO = "1560,60,280,100"
STAGES = ("decode", "mask", "flow", "inpaint", "encode")


@dataclass
class Measured:
    seconds: float = 0.0
    peak_bytes: int = 0  # of the largest process
    load: list[tuple[float, float]] = field(default_factory=list)  # time, and percent of the machine
    frames: int = 0
    busy_percent: float = 0.0  # from the start of the first segment to the end of the last
    stage_ms: dict[str, float] = field(default_factory=dict)


def measure(command: list[str]) -> Measured:
    found, started = Measured(), time.perf_counter()
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        while process.poll() is None:
            with suppress(psutil.TimeoutExpired):
                process.wait(0.2)
            found.load.append((time.time(), psutil.cpu_percent()))
            with suppress(psutil.Error):
                sizes = [each.memory_info().rss for each in (process, *process.children(recursive=True))]
                found.peak_bytes = max(found.peak_bytes, *sizes)
        if process.returncode:
            raise SystemExit(f"{command[0]} failed:\n{process.stderr.read().decode()}")
    found.seconds = time.perf_counter() - started
    return found


def vinbatch(source: Path, output: str | None, *flags: str) -> Measured:
    """Run a job, with its output and work directory in a temporary folder. A manifest needs no `output`."""
    with tempfile.TemporaryDirectory(dir=source.parent) as scratch:
        places = [str(source), *["-o", f"{scratch}/{output}"] * bool(output), "--work-dir", f"{scratch}/work"]
        found = measure([sys.executable, "-m", "vinbatch", "run", *places, *flags])
        attempts, timings = (
            duckdb.read_parquet(f"{scratch}/work/{n}/*.parquet") for n in ("attempts", "timings")
        )
        span = "min(epoch(started_at)), max(epoch(started_at) + seconds)"
        first, last = attempts.filter("kind = 'repair'").aggregate(span).fetchall()[0]
        found.frames, *means = timings.aggregate(
            ", ".join(["count(*)", *(f"avg({s}_ms)" for s in STAGES)])
        ).fetchall()[0]
        others = attempts.filter("kind != 'repair'").aggregate("kind, sum(seconds)").fetchall()
    during = [percent for moment, percent in found.load if first < moment - 0.1 < last]
    found.busy_percent = sum(during) / max(len(during), 1)
    found.stage_ms = dict(zip(STAGES, means, strict=True)) | {k: 1000 * s / found.frames for k, s in others}
    return found


@cache
def transcode_seconds(source: Path, coding: Coding) -> float:
    with tempfile.TemporaryDirectory(dir=source.parent) as scratch:
        places = [str(source), f"{scratch}/{source.name}", coding.encoder, *coding.options.split()]
        return measure([sys.executable, "-m", "scripts.transcode", *places]).seconds


def against_transcode(source: Path, coding: Coding, *flags: str) -> str:
    theirs, ours = transcode_seconds(source, coding), vinbatch(source, source.name, *flags)
    ratio = (
        f"{ours.seconds / theirs:.2f}x the time of"
        if ours.seconds > theirs
        else f"{theirs / ours.seconds:.2f}x faster than"
    )
    costs = sorted(ours.stage_ms.items(), key=lambda pair: -pair[1])
    return (
        f"{ratio} a transcode ({ours.seconds:.1f} s against {theirs:.1f} s)\n"
        f"  cores {ours.busy_percent:.0f}% busy; largest process {ours.peak_bytes / 1e9:.2f} GB;"
        " worker ms a frame: "
    ) + ", ".join(f"{stage} {ms:.1f}" for stage, ms in costs)


def logo(coding: Coding, reels: Reels, frames: int) -> str:
    return against_transcode(reels.clean(coding, frames), coding, "--box", LOGO)


def dirt(coding: Coding, reels: Reels, frames: int) -> str:
    return against_transcode(reels.dirty(coding, frames), coding, "--detect", "dirt")


def sparse(coding: Coding, reels: Reels, frames: int) -> str:
    """Five holes, which together are on 5% of the frames."""
    starts, length = range(frames // 10, frames, frames // 5), frames // 100
    boxes = [f"--box={LOGO}@{start}-{start + length - 1}" for start in starts]
    return against_transcode(reels.clean(coding, frames), coding, "--codec", "source", *boxes)


def exemplar(reels: Reels, _frames: int) -> str:
    """A 192x64 hole in 40 frames of 854x480. PyPatchMatch uses one core, so vinbatch is given one too."""
    from patchmatch import inpaint

    source, hole = reels.clean(FFV1, 40, "854:480"), np.zeros((480, 854), np.uint8)
    hole[40:104, 600:792] = 255
    with av.open(source) as container:
        pictures = [frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)]
    process, started = psutil.Process(), time.perf_counter()
    for picture in pictures:
        inpaint(picture, hole, patch_size=3)
    theirs, cores = time.perf_counter() - started, process.cpu_affinity()
    process.cpu_affinity(cores[:1])
    ours = vinbatch(source, "out.mkv", "--box", "600,40,192,64", "--method", "exemplar").seconds
    process.cpu_affinity(cores)
    return (
        f"{theirs / ours:.1f}x faster than PyPatchMatch's calls alone ({ours:.1f} s against {theirs:.1f} s)"
    )


def sequence_4k(reels: Reels, _frames: int) -> str:
    found = vinbatch(reels.dirty_4k_dpx(72), "out/%04d.dpx", "--detect", "dirt")
    return (
        f"{found.peak_bytes / 1e9:.2f} GB a worker, with 16-bit DPX and --detect dirt ({found.seconds:.1f} s)"
    )


def run_clips(reels: Reels, count: int) -> Measured:
    """Remove a logo from `count` SD clips of two seconds, in one job."""
    clip = reels.clean(FFV1, 50, "720:576")
    with tempfile.TemporaryDirectory(dir=reels.folder) as scratch:
        items = [
            {"input": f"{n}.mkv", "output": f"out/{n}.mkv", "box": "580,30,100,40"} for n in range(count)
        ]
        for item in items:
            Path(scratch, item["input"]).hardlink_to(clip)
        Path(scratch, "clips.json").write_text(json.dumps({"version": 1, "items": items}))
        return vinbatch(Path(scratch, "clips.json"), None)


def short_clips(reels: Reels, _frames: int) -> str:
    few, many = run_clips(reels, 20), run_clips(reels, 200)
    reel = vinbatch(reels.clean(FFV1, 1000, "720:576"), "out.mkv", "--box", "580,30,100,40")
    costs = ", ".join(f"{stage} {50 * ms:.0f}" for stage, ms in many.stage_ms.items())
    return (
        f"200 clips take {many.seconds / 200:.2f} s each (worker ms: {costs})\n"
        f"  20 take {few.seconds / reel.seconds:.2f}x the time of one reel of as many frames\n"
        f"  ten times the items: {describe_growth(few, many)}"
    )


def describe_growth(small: Measured, large: Measured) -> str:
    pace = (large.seconds / large.frames) / (small.seconds / small.frames)
    return f"{pace:.2f}x the time a frame, {large.peak_bytes / small.peak_bytes:.2f}x the memory"


def growth(reels: Reels, _frames: int) -> str:
    """Ten times the frames of one shot, and the same area of holes in ten times as many pieces."""
    short, long = (reels.clean(FFV1, count, "720:576") for count in (100, 1000))
    frames = [vinbatch(reel, "out.mkv", "--box", "580,30,100,40", "--workers", "0") for reel in (short, long)]
    holes = []
    for count, size in ((10, "19,19"), (100, "6,6")):
        corners = np.random.default_rng(0).integers(0, (700, 556), (count, 2))
        holes.append(
            vinbatch(short, "out.mkv", "--workers", "0", *(f"--box={x},{y},{size}" for x, y in corners))
        )
    return (
        f"ten times the frames: {describe_growth(*frames)}\n  ten times the holes: {describe_growth(*holes)}"
    )


JOBS = {
    "ffv1-logo": partial(logo, FFV1),
    "ffv1-dirt": partial(dirt, FFV1),
    "prores-logo": partial(logo, PRORES_HQ),
    "prores-dirt": partial(dirt, PRORES_HQ),
    "prores-sparse": partial(sparse, PRORES_HQ),
    "mpeg2-sparse": partial(sparse, XDCAM),
    "exemplar": exemplar,
    "4k": sequence_4k,
    "clips": short_clips,
    "growth": growth,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("videos", nargs="+", type=Path)
    parser.add_argument("--jobs", default=",".join(JOBS), help="default: %(default)s")
    parser.add_argument("--frames", type=int, default=500, help="of each 1080p reel")
    parser.add_argument("--reels", type=Path, help="keep the reels in this folder, and use those found there")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        every = [
            Reels(video, (options.reels or Path(scratch)).absolute() / video.stem) for video in options.videos
        ]
        # Kernels are compiled once for each machine, which is no part of a job's time.
        for coding in (FFV1, XDCAM):
            for flags in (["--detect", "dirt"], ["--method", "exemplar"], []):
                vinbatch(every[0].clean(coding, 10, "720:576"), "out.mkv", "--box", "40,40,64,64", *flags)
        for reels in every:
            for name in options.jobs.split(","):
                print(f"{reels.video.name}, {name}: {JOBS[name](reels, options.frames)}", flush=True)


if __name__ == "__main__":
    main()
