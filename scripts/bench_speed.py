"""Time vinbatch, as a whole process with default settings, beside the ffmpeg command.

    python scripts/bench_speed.py VIDEO... [--jobs logo,dirt,prores,long,4k] [--reels DIR]

The videos are scaled and joined into the reels, and should hold 500 frames between them.
Run it on an idle machine. It needs about 10 GB of disk.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import duckdb
import psutil
from speed_reels import FFV1, PRORES_HQ, Reels, ffmpeg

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
            percent = psutil.cpu_percent(0.2)
            found.load.append((time.time(), percent))
            with suppress(psutil.Error):
                sizes = [each.memory_info().rss for each in (process, *process.children(recursive=True))]
                found.peak_bytes = max(found.peak_bytes, *sizes)
        if process.returncode:
            raise SystemExit(f"{command[0]} failed:\n{process.stderr.read().decode()}")
    found.seconds = time.perf_counter() - started
    return found


def vinbatch(source: Path, output: str, *flags: str) -> Measured:
    with tempfile.TemporaryDirectory(dir=source.parent) as scratch:
        places = [str(source), "-o", f"{scratch}/{output}", "--work-dir", f"{scratch}/work"]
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


def against_ffmpeg(name: str, source: Path, settings: str, *flags: str) -> None:
    with tempfile.TemporaryDirectory(dir=source.parent) as scratch:
        theirs = measure(ffmpeg("-i", source, settings, Path(scratch, source.name))).seconds
    ours = vinbatch(source, source.name, *flags)
    print(f"{name}: {ours.seconds / theirs:.2f}x ffmpeg's time ({ours.seconds:.1f} s against {theirs:.1f} s)")
    print(f"  {ours.frames} frames; cores {ours.busy_percent:.0f}% busy; peak {ours.peak_bytes / 1e9:.2f} GB")
    costs = sorted(ours.stage_ms.items(), key=lambda pair: -pair[1])
    print("  worker ms per frame:", ", ".join(f"{stage} {ms:.0f}" for stage, ms in costs), flush=True)


def logo(reels: Reels) -> None:
    against_ffmpeg("FFV1, logo", reels.clean(), FFV1, "--box", LOGO)


def dirt(reels: Reels) -> None:
    against_ffmpeg("FFV1, dirt", reels.dirty(), FFV1, "--detect", "dirt")


def prores(reels: Reels) -> None:
    starts, length = range(reels.frames // 10, reels.frames, reels.frames // 5), reels.frames // 100
    boxes = [f"--box={LOGO}@{start}-{start + length - 1}" for start in starts]
    against_ffmpeg("ProRes HQ, holes on 5% of frames", reels.prores(), PRORES_HQ, *boxes)


def long_shot(reels: Reels) -> None:
    short, long = (vinbatch(reels.shot(count), "out.mkv", "--box", "1040,40,186,66") for count in (120, 1200))
    pace = (long.seconds / long.frames) / (short.seconds / short.frames)
    memory = long.peak_bytes / short.peak_bytes
    print(f"A shot ten times as long: {pace:.2f}x the time per frame, {memory:.2f}x the peak memory")


def sequence_4k(reels: Reels) -> None:
    found = vinbatch(reels.sequence_4k(72), "out/%04d.dpx", "--box", "3320,120,598,200")
    print(f"4K 16-bit DPX, logo: peak {found.peak_bytes / 1e9:.2f} GB per worker ({found.seconds:.1f} s)")


JOBS = {"logo": logo, "dirt": dirt, "prores": prores, "long": long_shot, "4k": sequence_4k}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("videos", nargs="+", type=Path)
    parser.add_argument("--jobs", default=",".join(JOBS))
    parser.add_argument("--frames", type=int, default=500)
    parser.add_argument("--reels", type=Path, help="keep the reels in this folder, and use those found there")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        reels = Reels(options.videos, options.reels or Path(scratch), options.frames)
        reels.folder.mkdir(parents=True, exist_ok=True)
        # Kernels are compiled once per machine, which is no part of a job's time.
        vinbatch(reels.shot(10), "out.mkv", "--box", "40,40,64,64", "--detect", "dirt")
        for name in options.jobs.split(","):
            JOBS[name](reels)


if __name__ == "__main__":
    main()
