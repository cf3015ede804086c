"""Compare `vinbatch plan --estimate` with the real run, on three unlike jobs. It needs an idle machine.

    python scripts/bench_estimate.py VIDEO [--seconds 70] [--only logo,dirt,exemplar]

Each job's source is VIDEO played back and forth. A short version is estimated first, to choose a length that
takes about `--seconds`. The share of busy time that the stages account for is printed too.
"""

import argparse
import itertools
import json
import math
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import av

PILOT_FRAMES = 120
MOST_FRAMES_HELD = 250


class Job(NamedTuple):
    size: tuple[int, int]
    codec: str
    flags: str


JOBS = {
    "logo": Job((1280, 720), "ffv1", "--box 960,60,220,70"),
    "dirt": Job((768, 432), "mpeg4", "--detect dirt --workers 0"),
    "exemplar": Job((640, 360), "ffv1", "--box 280,150,90,60 --method exemplar --workers 1"),
}


def vinbatch(*arguments: object) -> Any:
    command = [sys.executable, "-m", "vinbatch", *map(str, arguments), "--json"]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(done.stderr)
    return json.loads(done.stdout)


def write_source(path: Path, video: Path, job: Job, count: int) -> None:
    with av.open(video) as source:
        decoded = itertools.islice(source.decode(video=0), MOST_FRAMES_HELD)
        frames = [frame.reformat(*job.size, "yuv420p").to_ndarray() for frame in decoded]
    with av.open(path, "w") as container:
        stream = container.add_stream(job.codec, rate=25, width=job.size[0], height=job.size[1])
        stream.bit_rate, stream.gop_size = 8_000_000, 1 if job.codec == "ffv1" else 25
        for samples in itertools.islice(itertools.cycle(frames + frames[-2:0:-1]), count):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(samples, "yuv420p")))
        container.mux(stream.encode())


def compare(job: Job, video: Path, seconds: float, folder: Path) -> str:
    source, output = folder / "in.mkv", folder / "out.mkv"
    arguments = [source, "-o", output, *job.flags.split()]
    write_source(source, video, job, PILOT_FRAMES)
    pilot = vinbatch("plan", *arguments, "--estimate")["estimate"]
    each = sum(pilot["task_seconds"].values()) / pilot["workers"] / PILOT_FRAMES
    frames = math.ceil(max(seconds - pilot["start_seconds"], 1) / each)
    write_source(source, video, job, frames)

    sampled = vinbatch("plan", *arguments, "--estimate")["estimate"]
    start = time.perf_counter()
    work_dir = vinbatch("run", *arguments)["work_dir"]
    real = time.perf_counter() - start
    recalled = vinbatch("plan", *arguments, "--timings", work_dir)["estimate"]
    report = vinbatch("report", work_dir)["jobs"][0]
    covered = 1 - report["stage_seconds"]["other"] / report["totals"]["busy_seconds"]
    return (
        f"{frames} frames in {real:.0f} s; from a sample {sampled['wall_seconds'] / real - 1:+.0%}, "
        f"from its own timings {recalled['wall_seconds'] / real - 1:+.0%}; "
        f"output size {sampled['output_bytes'] / output.stat().st_size - 1:+.0%}; stages cover {covered:.1%}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("video", type=Path)
    parser.add_argument("--seconds", type=float, default=70)
    parser.add_argument("--only", default=",".join(JOBS))
    options = parser.parse_args()
    for name in options.only.split(","):
        with tempfile.TemporaryDirectory() as folder:
            print(f"{name}: {compare(JOBS[name], options.video, options.seconds, Path(folder))}", flush=True)


if __name__ == "__main__":
    main()
