"""Replay a real job's task times through the real scheduler, on many simulated workers.

    python -m scripts.simulate_farm WORK_DIR [--rate 500] [--length 1] [--reels 1,30,300] [--workers 10,...]

The archive consists of copies of the job's items, each `--length` times as long. The driver handles
`--rate` results a second (see bench_scheduler). Times vary from copy to copy, and the scheduler knows
them only roughly. Storage is taken to keep up, and spare threads to gain nothing.
Efficiency is the share of the workers' time, from the first task to the last, that goes into tasks.
"""

import argparse
import itertools
import random
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pyarrow.parquet as pq

from tests.farm.virtual import VirtualPool, worker
from vinbatch.job.records import ItemResult
from vinbatch.pipeline.task import ItemSteps, ItemWork, Task, TaskBatch, TaskContext

LATENCY = 0.002  # seconds, each way
SPREAD = 0.3  # of the logarithm of a copy's time, and of the scheduler's estimate of it
CORES_PER_NODE = 10

Stage = tuple[str, list[float]]  # a kind of task, and the seconds that each took


@dataclass(frozen=True, kw_only=True)
class Replayed(Task):
    kind: str  # type: ignore[misc,assignment]
    seconds: float

    def run(self, worker: TaskContext) -> None:
        """The virtual pool only lets its time pass."""


def read_items(work_dir: Path) -> list[list[Stage]]:
    """Return each item's stages in order. Its opening tasks are stages of their own."""
    attempts = pq.read_table(work_dir / "attempts").sort_by(
        [("item", "ascending"), ("started_at", "ascending")]
    )
    done = [row for row in attempts.to_pylist() if row["outcome"] == "done"]
    items = []
    for _, rows in itertools.groupby(done, lambda row: row["item"]):
        stages: list[Stage] = []
        for kind, run in itertools.groupby(rows, lambda row: row["kind"]):
            seconds = [row["seconds"] for row in run]
            stages += [(kind, [each]) for each in seconds] if kind == "open" else [(kind, seconds)]
        items.append(stages)
    return items


def replay(stages: list[Stage], length: int, chance: random.Random) -> ItemSteps:
    """A longer reel has more scans and segments, but a longer opening and stitch."""
    for kind, times in stages:
        lengthened = [each * length for each in times] if kind in ("open", "stitch") else times * length
        varied = [each * chance.lognormvariate(0, SPREAD) for each in lengthened]
        yield TaskBatch(
            [Replayed(kind=kind, seconds=s, cost=s * chance.lognormvariate(0, SPREAD)) for s in varied]
        )
    return ItemResult("", "", "done")


def simulate(items: list[list[Stage]], reels: int, workers: int, length: int, rate: float) -> VirtualPool:
    copies = enumerate(itertools.islice(itertools.cycle(items), reels))
    items = [ItemWork(str(n), "", partial(replay, stages, length, random.Random(n))) for n, stages in copies]
    slots = [worker(number, node=str(number // CORES_PER_NODE)) for number in range(workers)]
    pool = VirtualPool(items, slots, seconds=lambda task: task.seconds, latency=LATENCY, handling=1 / rate)
    pool.run()
    return pool


def numbers(text: str) -> list[int]:
    return [int(number) for number in text.split(",")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("work_dir", type=Path)
    parser.add_argument("--rate", type=float, default=500)
    parser.add_argument("--length", type=int, default=1)
    parser.add_argument("--reels", type=numbers, default="1,30,300")
    parser.add_argument("--workers", type=numbers, default="10,100,1000")
    arguments = parser.parse_args()

    items = read_items(arguments.work_dir)
    print("Simulated efficiency, and the job's duration")
    print(f"{'reels':>7}{'tasks':>10}" + "".join(f"{f'{n:,} workers':>20}" for n in arguments.workers))
    for reels in arguments.reels:
        cells = []
        for workers in arguments.workers:
            pool = simulate(items, reels, workers, arguments.length, arguments.rate)
            cells.append(f"{f'{pool.efficiency:.1%}, {pool.now / 60:,.0f} min':>20}")
        print(f"{reels:>7,}{len(pool.runs):>10,}{''.join(cells)}")


if __name__ == "__main__":
    main()
