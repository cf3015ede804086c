"""How much of a job stays on the host when a GPU does the rest.

    python -m scripts.bench_backend VIDEO [--json FILE] [--jobs logo,dirt] [--frames N]

The start of VIDEO is scaled to 1080p ProRes and repaired twice in this process, with one thread: on the CPU
backend, and on the GPU backend. Without a GPU the device is emulated, and these are reported per frame:

host_share   the host's processor time outside the codecs and outside the emulated device, over the CPU
             backend's processor time outside the codecs. The emulator cannot time CuPy itself, so
             10 microseconds are added for every launch. Emulating the device on the same core empties the
             host's caches, so this overstates it. `host_share_replayed` is timed in a second run, in which
             the device computes nothing and gives the first run's results back.
uploads, downloads, bytes   transfers each way, and their size together.
launches     our kernels, counted exactly, and CuPy's own functions, estimated: one for each elementwise
             operation, reduction, copy or fill, and a few for those that sort, scan or join arrays.

On a real GPU it reports frames a second, the share of the time that the device is busy, and the speed over
that of the CPU backend. Please send us those.
"""

import argparse
import itertools
import json
import math
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from unittest import mock

import av
import cv2
import numpy as np

import vinbatch
from tests.emulator import emulated_gpu
from vinbatch.kernels.backends import gpu_problem, open_backend
from vinbatch.kernels.table import CPU, Backend
from vinbatch.pipeline import segment

JOBS: dict[str, dict[str, Any]] = {"logo": {"box": "1560,60,280,100"}, "dirt": {"detect": "dirt"}}
FRAMES = {"logo": 48, "dirt": 6}  # few, because the emulator needs 8 s for the detector on one frame
WIDTH, HEIGHT = 1920, 1080
LAUNCH_SECONDS = 10e-6  # assumed for CuPy and the driver
RUNS = 3  # of each job on each backend; the first also compiles
SPECKS = 50  # a frame


@dataclass
class Timing:
    """What repairing the segments of one job took, in seconds."""

    elapsed: float = 0.0
    processor: float = 0.0  # outside the codecs


def write_clip(video: Path, path: Path, frames: int, *, dirty: bool) -> int:
    """Write the start of a video as 1080p ProRes HQ, with specks if `dirty`, and return its frame count."""
    rng, count = np.random.default_rng(0), 0
    with av.open(str(video)) as source, av.open(str(path), "w") as target:
        stream = target.add_stream("prores_aw", rate=24, options={"profile": "3"})
        stream.width, stream.height, stream.pix_fmt = WIDTH, HEIGHT, "yuv422p10le"
        for frame in itertools.islice(source.decode(video=0), frames):
            image, count = frame.to_ndarray(width=WIDTH, height=HEIGHT, format="rgb24").copy(), count + 1
            for centre in rng.uniform((0, 0), (WIDTH, HEIGHT), (SPECKS * dirty, 2)):
                outline = cv2.convexHull((centre + rng.normal(0, rng.uniform(2, 8), (6, 2))).astype(np.int32))
                cv2.fillPoly(image, [outline], (int(rng.choice((10, 245))),) * 3)
            target.mux(stream.encode(av.VideoFrame.from_ndarray(image, format="rgb24")))
        target.mux(stream.encode())
    return count


def run_job(clip: Path, options: dict[str, Any], backend: Backend, *, one_thread: bool) -> Timing:
    """Run a whole job in this process on a given backend, and time the repair of its segments."""
    timing, attempt = Timing(), segment._SegmentAttempt
    start, repair, decode, encoder = (
        attempt.__init__,
        attempt._repair,
        attempt._next_picture,
        attempt._encoder,
    )

    def timed(function: Callable[..., Any], sign: int) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            clocks = time.perf_counter(), time.process_time()
            try:
                return function(*arguments)
            finally:
                timing.elapsed += (time.perf_counter() - clocks[0]) * (sign > 0)
                timing.processor += sign * (time.process_time() - clocks[1])

        return call

    def on_backend(self: Any, task: Any, context: Any, file: Path) -> None:
        threads = 1 if one_thread else context.threads
        cv2.setNumThreads(threads)
        start(self, task, replace(context, backend=backend, threads=threads), file)

    @contextmanager
    def timed_encoder(self: Any) -> Iterator[Callable[..., None]]:
        stack = ExitStack()
        try:
            yield timed(timed(stack.enter_context, -1)(encoder(self)), -1)
        finally:
            timed(stack.close, -1)()

    hooks = {"_repair": timed(repair, 1), "_next_picture": timed(decode, -1), "_encoder": timed_encoder}
    with tempfile.TemporaryDirectory() as scratch, mock.patch.multiple(attempt, __init__=on_backend, **hooks):
        result = vinbatch.run(clip, Path(scratch, clip.name), workers=0, backend="cpu", **options)
    if not result.ok:
        raise SystemExit(f"the job failed: {result}")
    return timing


def emulate(clip: Path, frames: int, options: dict[str, Any]) -> dict[str, float]:
    """Return the figures of one job on the emulated GPU.

    The backends take turns, and the fastest of each counts.
    """
    on_cpu = host = math.inf
    with emulated_gpu() as (backend, device):

        def host_seconds() -> float:
            device.counters = type(device.counters)()
            seconds = run_job(clip, options, backend, one_thread=True).processor
            return seconds - device.counters.device_seconds + device.counters.launches * LAUNCH_SECONDS

        device.order, device.recording = "forward", []
        host_seconds()
        answers, device.recording = device.recording, None
        for _ in range(RUNS):
            on_cpu = min(on_cpu, run_job(clip, options, CPU, one_thread=True).processor)
            device.replaying = iter(answers)
            host = min(host, host_seconds())
        device.replaying = None
        beside_emulator, counted = host_seconds(), device.counters
    totals = {
        **{"uploads": counted.uploads, "downloads": counted.downloads, "launches": counted.launches},
        **{"bytes": counted.bytes_uploaded + counted.bytes_downloaded},
        **{"host_ms": 1000 * host, "cpu_backend_ms": 1000 * on_cpu},
    }
    figures = {"host_share": beside_emulator / on_cpu} | {
        name: total / frames for name, total in totals.items()
    }
    return figures | {
        "host_share_replayed": host / on_cpu,
        "device_megabytes": device.peak_bytes / 2**20,
    }


def measure_on_card(clip: Path, frames: int, options: dict[str, Any]) -> dict[str, float]:
    """Return the figures of one job on a real GPU, with all cores for the codecs on both backends."""
    backend = open_backend("gpu")
    on_cpu = min(run_job(clip, options, CPU, one_thread=False).elapsed for _ in range(2))
    run_job(clip, options, backend, one_thread=False)
    query = [
        "nvidia-smi",
        "--id=0",
        "--query-gpu=utilization.gpu",
        "--format=csv,noheader,nounits",
        "-lms",
        "50",
    ]
    with subprocess.Popen(query, stdout=subprocess.PIPE, text=True) as sampler:
        try:
            started = time.perf_counter()
            seconds = run_job(clip, options, backend, one_thread=False).elapsed
            sampled = time.perf_counter() - started
        finally:
            sampler.terminate()
        percents = [float(word) for word in sampler.communicate()[0].split() if word.isdigit()]
    # The samples span the whole job, but the device works only while segments are repaired.
    busy = min(1.0, float(np.mean(percents)) / 100 * sampled / seconds) if percents else float("nan")
    return {"frames_per_second": frames / seconds, "busy_share": busy, "ratio_to_cpu": on_cpu / seconds}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("video", type=Path)
    parser.add_argument("--json", type=Path, help="write the figures to this file")
    parser.add_argument("--jobs", default=",".join(JOBS))
    parser.add_argument("--frames", type=int, help=f"default: {FRAMES} in emulation, and 240 on a GPU")
    options, figures, has_gpu = parser.parse_args(), {}, gpu_problem() is None
    for name in options.jobs.split(","):
        with tempfile.TemporaryDirectory() as scratch:
            clip, wanted = Path(scratch, "clip.mov"), options.frames or (240 if has_gpu else FRAMES[name])
            frames = write_clip(options.video, clip, wanted, dirty=name == "dirt")
            figures[name] = (measure_on_card if has_gpu else emulate)(clip, frames, JOBS[name])
        print(name, *(f"{key} {value:,.3f}" for key, value in figures[name].items()), sep="\n  ", flush=True)
    if options.json:
        options.json.write_text(json.dumps(figures, indent=2))


if __name__ == "__main__":
    main()
