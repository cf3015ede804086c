"""Kill actors, nodes and drivers at random while real jobs run, and check that nothing is lost.

    python -m scripts.chaos [--kills 50] [--seed 0]

A Ray of a head and two nodes runs on loopback. The seed decides what is killed, and whether during a
scan, a repair or a stitch. Jobs follow one another until all the kills are made. Each must give an
undisturbed run's pixels and one row of timings per frame, and redo no segment but those in flight.
"""

import argparse
import random
import signal
import tempfile
from collections import Counter, deque
from pathlib import Path

from tests.farm.batch import Job, ReelBatch
from tests.farm.cluster import Cluster, local_cluster
from tests.farm.processes import send, wait_for

PHASES = ("scan", "repair", "stitch")
VICTIMS = {"actor": 7, "driver": 2, "node": 1}  # and their weights
NODES = 2
Kill = tuple[str, str]


def run_job(cluster: Cluster, job: Job, kills: deque[Kill], made: Counter[Kill]) -> None:
    """Run the job to its end, making the next kill whenever a worker is caught in its phase."""
    flags = ("--retries", str(len(kills)))
    driver = cluster.start_run(job.manifest, *flags)
    receipts: dict[Path, tuple[int, int]] = {}
    while kills:
        victim, phase = kills[0]
        caught = wait_for(lambda: cluster.freeze(phase) or driver.poll() is not None, interval=0.005)  # noqa: B023
        if caught is True:
            break
        assert job.redone(receipts) <= NODES, "finished segments were done again"
        receipts = job.receipts()
        node, worker = caught
        if victim == "actor":
            worker.kill()
        elif victim == "node":
            cluster.kill_node(node)
            cluster.add_node()
        else:
            cluster.kill_drivers()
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
    arguments = parser.parse_args()

    chance = random.Random(arguments.seed)
    victims = chance.choices(list(VICTIMS), list(VICTIMS.values()), k=arguments.kills)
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
