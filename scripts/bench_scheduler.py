"""Put trivial segments through the real scheduler and the embedded Ray, and measure the driver.

    python -m scripts.bench_scheduler [--segments 20000] [--per-item 100] [--workers N]

The rate runs from the first finished segment to the last, so it leaves out Ray's start.
"""

import argparse
import resource
import sys
import tempfile
import time
from pathlib import Path

from tests.farm.tasks import Segment, item, run
from vinbatch.farm.progress import RunObserver


class Stopwatch(RunObserver):
    def __init__(self) -> None:
        self.first: tuple[float, float] | None = None
        self.last = (0.0, 0.0)

    def on_progress(self, done: int, total: int) -> None:
        if done:
            self.last = time.perf_counter(), time.process_time()
            self.first = self.first or self.last


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--segments", type=int, default=20_000)
    parser.add_argument("--per-item", type=int, default=100)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()

    segments = [Segment(segment=number) for number in range(arguments.segments)]
    firsts = range(0, len(segments), arguments.per_item)
    items = [item(f"reel{first}", segments[first : first + arguments.per_item]) for first in firsts]
    watch, start = Stopwatch(), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        results = run(Path(folder), items, watch, workers=arguments.workers, backend="cpu")
    end = time.perf_counter()
    if watch.first is None or any(result.status != "done" for result in results):
        sys.exit(f"the job failed: {next(result.error for result in results if result.error)}")

    seconds, core_seconds = (last - first for first, last in zip(watch.first, watch.last, strict=True))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"{len(segments):,} segments in {len(items):,} items")
    print(f"rate            {len(segments) / seconds:,.0f} segments/s")
    print(f"driver's time   {1000 * core_seconds / len(segments):.2f} core-ms a segment")
    print(f"driver's peak   {peak / 1e6:.0f} MB")
    print(f"start and stop  {watch.first[0] - start:.1f} s and {end - watch.last[0]:.1f} s")


if __name__ == "__main__":
    main()
