"""Kill workers, nodes and drivers at random while real jobs run, and check that nothing is lost.

    python -m scripts.chaos [--kills 50] [--seed 0] [--weights 8,1,1,40] [--storage files,bucket]

A Ray of a head and two nodes runs on loopback. A worker is stopped at a random one of its writes in a scan, a
repair or a stitch. Then it, its node or its driver is killed. The fourth kind of victim is a whole run with
`--workers 0`, killed at any of its writes, the lease's and the plan's included. Those runs are forked from a
process that has loaded their libraries, so they cost a fraction of the others.

Jobs follow one another, on each storage in turn, until all the kills are made. Each must give an undisturbed
run's pixels and one row of timings per frame, and redo no segment but those in flight.
A bucket needs root and SeaweedFS's `weed`: the script then moves to a network namespace of its own.
"""

import argparse
import itertools
import multiprocessing
import os
import random
import signal
import sys
import tempfile
from collections import Counter, deque
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import psutil

import vinbatch
from tests.farm.batch import Job, ReelBatch
from tests.farm.cluster import Cluster, local_cluster
from tests.farm.processes import ROOT, alive, family, send, title, wait_for
from tests.storage.servers import enter_private_network, seaweedfs

VICTIMS = ("worker", "driver", "node", "run")
# A trap goes off within this many writes: somewhat more than one task makes, or for "any" than three.
WRITES = {"scan": 4, "repair": 20, "stitch": 16, "any": 60}
NODES = 2
Kill = tuple[str, str]  # the victim and the phase


class Chaos:
    """Runs jobs and makes the kills in `pending`. `made` counts them by storage, victim and phase."""

    def __init__(self, cluster: Cluster, traps: Path, chance: random.Random) -> None:
        self._cluster, self._traps, self._chance = cluster, traps, chance
        self.made: Counter[tuple[str, str, str]] = Counter()

    def run_on_cluster(self, job: Job, storage: str, pending: deque[Kill]) -> None:
        """Run the job to its end on Ray."""
        cluster, flags = self._cluster, ("--retries", str(len(pending)))
        driver, receipts = cluster.start_run(job, *flags), {}
        while pending and (worker := self._catch(pending[0][1], lambda: driver.poll() is not None)):  # noqa: B023
            assert driver.poll() is None, job.log
            receipts = _check_receipts(job, receipts, NODES)
            if pending[0][0] == "worker":
                worker.kill()
            elif pending[0][0] == "node":
                cluster.kill_node(next(node for node in cluster.nodes if worker in family(node.process.pid)))
                cluster.add_node()
            else:
                orphans = [each for node in cluster.nodes for each in family(node.process.pid)]
                cluster.kill_drivers()
                send(worker, signal.SIGCONT)  # a late attempt
                driver = cluster.start_run(job, *flags)
                wait_for(lambda: not any(map(_is_worker, alive(orphans))))  # noqa: B023
            self._count(storage, pending)
        assert driver.wait() == 0, job.log
        _check_receipts(job, receipts, NODES)

    def run_alone(self, job: Job, storage: str, pending: deque[Kill]) -> None:
        """Run the job to its end with `--workers 0`, starting it again after each kill."""
        receipts: dict = {}
        while True:
            run = multiprocessing.get_context("forkserver").Process(target=_run, args=(str(job.manifest),))
            run.start()
            caught = pending and self._catch("any", lambda: not run.is_alive())  # noqa: B023
            if caught:
                run.kill()
            run.join()
            receipts = _check_receipts(job, receipts, 0)
            if not caught:
                assert run.exitcode == 0
                return
            self._count(storage, pending)

    def _catch(self, phase: str, ended: Callable[[], bool]) -> psutil.Process | None:
        """Set a trap, and return the process that stops in it. Return None if the job ends first."""
        (self._traps / f"{phase}-{self._chance.randint(1, WRITES[phase])}").touch()
        wait_for(lambda: ended() or any(self._traps.glob("caught-*")), f"a write in a {phase}", 0.05)
        (trap,) = self._traps.iterdir()
        trap.unlink()
        if not trap.name.startswith("caught-"):
            return None
        process = psutil.Process(int(trap.name.removeprefix("caught-")))
        wait_for(lambda: process.status() == psutil.STATUS_STOPPED)
        return process

    def _count(self, storage: str, pending: deque[Kill]) -> None:
        victim, phase = pending.popleft()
        self.made[storage, victim, phase] += 1
        print(f"{self.made.total():4}: killed a {victim} ({phase}, {storage})", flush=True)


def _run(manifest: str) -> None:
    os.environ["VINBATCH_CHAOS_PHASE"] = "any"
    result = vinbatch.run(manifest, workers=0)
    assert result.ok, result


def _is_worker(process: psutil.Process) -> bool:
    return title(process).startswith(("ray::vinbatch", "ray::WorkerActor"))


def _check_receipts(job: Job, earlier: dict, in_flight: int) -> dict:
    """Return the job's receipts, of which at most `in_flight` may have changed since `earlier`."""
    receipts = job.receipts()
    assert len(earlier.items() - receipts.items()) <= in_flight, "finished segments were done again"
    return receipts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--weights", default="8,1,1,40", help=f"how often to kill each of {VICTIMS}")
    parser.add_argument("--storage", default="files", choices=("files", "bucket", "files,bucket"))
    arguments = parser.parse_args()
    storages = arguments.storage.split(",")
    if "bucket" in storages:
        enter_private_network()

    chance = random.Random(arguments.seed)
    victims = chance.choices(VICTIMS, list(map(float, arguments.weights.split(","))), k=arguments.kills)
    pending: dict[tuple[str, bool], deque[Kill]] = {
        key: deque() for key in itertools.product(storages, (False, True))
    }
    for victim, storage in zip(victims, itertools.cycle(storages)):
        phase = "any" if victim == "run" else chance.choice(("scan", "repair", "stitch"))
        pending[storage, victim == "run"].append((victim, phase))

    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        for name in ("traps", "long", "short"):
            (folder / name).mkdir()
        batches = {
            False: ReelBatch(folder / "long", reels=16, shots=1),
            True: ReelBatch(folder / "short", reels=2, shots=1),
        }
        roots = {"files": folder / "jobs"}
        if "bucket" in storages:
            roots["bucket"] = stack.enter_context(seaweedfs(folder / "seaweedfs"))
        sys.path.insert(0, hook := str(ROOT / "scripts" / "chaos_site"))
        os.environ.update(
            PYTHONPATH=f"{hook}{os.pathsep}{ROOT}",
            VINBATCH_CHAOS=f"{folder}/traps",
            VINBATCH_SCRATCH=str(folder),
        )
        multiprocessing.set_forkserver_preload(["warm_start"])
        cluster = stack.enter_context(local_cluster(num_cpus=0))
        for _ in range(NODES):
            cluster.add_node()
        chaos, jobs, faulty = Chaos(cluster, folder / "traps", chance), 0, []
        while any(pending.values()):
            storage, alone = max(pending, key=lambda key: len(pending[key]))
            jobs += 1
            job = batches[alone].job(roots[storage] / f"job{jobs}")
            (chaos.run_alone if alone else chaos.run_on_cluster)(job, storage, pending[storage, alone])
            try:
                job.assert_whole()
            except AssertionError as fault:
                faulty.append(jobs)
                print(f"job {jobs} is NOT whole: {fault}", flush=True)

    print(f"\n{chaos.made.total()} kills in {jobs} jobs, of which {jobs - len(faulty)} are whole.")
    print(f"{'':16}" + "".join(f"{phase:>8}" for phase in WRITES))
    for storage, victim in itertools.product(storages, VICTIMS):
        print(f"{storage:8}{victim:8}" + "".join(f"{chaos.made[storage, victim, p]:8}" for p in WRITES))
    sys.exit(bool(faulty))


if __name__ == "__main__":
    main()
