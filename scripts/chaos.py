"""Kill actors, nodes and drivers at random while real jobs run, and check that nothing is lost.

    python -m scripts.chaos [--kills 50] [--seed 0] [--weights 7,2,1]

A Ray of a head and two nodes runs on loopback. The seed decides what is killed, and whether during a
scan, a repair or a stitch. A kill is made, and counted, only while the driver runs and one of its workers
is inside such a task. Jobs follow one another until all the kills are made. Each must give an
undisturbed run's pixels and one row of timings per frame, and redo no segment but those in flight.
"""

import argparse
import random
import signal
import tempfile
import time
from collections import Counter, deque
from pathlib import Path

from tests.farm.batch import Job, ReelBatch
from tests.farm.cluster import Cluster, local_cluster
from tests.farm.processes import alive, family, freeze_task, send, title, wait_for

PHASES = ("scan", "repair", "stitch")
VICTIMS = ("actor", "driver", "node")
MAX_DELAY = 0.04  # seconds between seeing a task and killing it, so that kills fall all through it
NODES = 2
Kill = tuple[str, str]


class WorkerWatcher:
    """Finds the workers of the running driver. Listing processes is slow, so it is done twice a second."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._listed_at = 0.0
        self._workers: list = []
        self._orphans: set = set()

    def disown_all(self) -> None:
        """Ignore the present workers from now on: their driver is dead."""
        self._orphans |= {process for _, process in self._list()}
        self._workers = []

    def freeze(self, phase: str) -> tuple | None:
        """Stop a worker at a random point of a task of this phase, if any. Return its node and process."""
        if time.monotonic() - self._listed_at > 0.5:
            self._workers = [pair for pair in self._list() if pair[1] not in self._orphans]
            self._listed_at = time.monotonic()
        for node, process in self._workers:
            if title(process) == f"ray::vinbatch {phase}":
                time.sleep(MAX_DELAY * random.random() ** 2)
                if freeze_task([process], phase):
                    return node, process
        return None

    def _list(self) -> list:
        pairs = ((node, process) for node in self._cluster.nodes for process in family(node.process.pid))
        return [
            (node, process)
            for node, process in pairs
            if title(process).startswith("ray::WorkerActor") or title(process).startswith("ray::vinbatch")
        ]


def run_job(cluster: Cluster, job: Job, kills: deque[Kill], made: Counter[Kill]) -> None:
    """Run the job to its end, making the next kill whenever a worker is caught in its phase."""
    flags = ("--retries", str(len(kills)))
    driver = cluster.start_run(job.manifest, *flags)
    receipts: dict[Path, tuple[int, int]] = {}
    watcher = WorkerWatcher(cluster)
    while kills:
        victim, phase = kills[0]
        caught = wait_for(lambda: driver.poll() is not None or watcher.freeze(phase), interval=0.01)  # noqa: B023
        if caught is True:
            break
        assert driver.poll() is None, job.log
        assert job.redone(receipts) <= NODES, "finished segments were done again"
        receipts = job.receipts()
        node, worker = caught
        if victim == "actor":
            worker.kill()
            wait_for(lambda: not alive([worker]))  # noqa: B023
        elif victim == "node":
            cluster.kill_node(node)
            cluster.add_node()
        else:
            cluster.kill_drivers()
            watcher.disown_all()
            send(worker, signal.SIGCONT)  # a late attempt
            driver = cluster.start_run(job.manifest, *flags)
        made[kills.popleft()] += 1
        print(f"{made.total():3}: killed the {victim} during a {phase}", flush=True)
    assert driver.wait() == 0, job.log
    assert job.redone(receipts) <= NODES, "finished segments were done again"
    job.assert_whole()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--weights", default="7,2,1", help="how often to kill an actor, a driver, a node")
    arguments = parser.parse_args()

    chance = random.Random(arguments.seed)
    victims = chance.choices(VICTIMS, list(map(float, arguments.weights.split(","))), k=arguments.kills)
    kills = deque((victim, chance.choice(PHASES)) for victim in victims)
    made: Counter[Kill] = Counter()
    with tempfile.TemporaryDirectory() as folder, local_cluster(num_cpus=0) as cluster:
        batch = ReelBatch(Path(folder), reels=8, shots=1)
        for _ in range(NODES):
            cluster.add_node()
        jobs = 0
        while kills:
            jobs += 1
            run_job(cluster, batch.job(Path(folder, f"job{jobs}")), kills, made)
            print(f"job {jobs} is whole", flush=True)

    print(f"\nNothing was lost to {made.total()} kills in {jobs} jobs.")
    print(f"{'':8}" + "".join(f"{phase:>8}" for phase in PHASES))
    for victim in VICTIMS:
        print(f"{victim:8}" + "".join(f"{made[victim, phase]:8}" for phase in PHASES))


if __name__ == "__main__":
    main()
