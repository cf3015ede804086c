"""`cluster/slurm.sbatch` on a real Slurm: a controller and two nodes, each a test host."""

import os
import re

import pytest

from tests.farm.batch import ReelBatch
from tests.farm.hosts import network
from tests.farm.processes import title, wait_for

pytestmark = [pytest.mark.servers, pytest.mark.xdist_group("slurm")]

NODES = "node1", "node2"
CONFIG = """
ClusterName=test
SlurmctldHost=control
SlurmUser=root
AuthType=auth/munge
StateSaveLocation=/run/state
SlurmdSpoolDir={folder}/spool-%n
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
MailProg=/bin/true
KillWait=10
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
NodeName=node[1-2] CPUs=1
PartitionName=all Nodes=ALL Default=YES
"""


class Slurm:
    def __init__(self, hosts, job):
        self._hosts = hosts
        self._job = job
        self.run = hosts["control"].run
        self.id = None

    def submit(self):
        output = f"--output={self._job.manifest.with_suffix('.log')}"
        self.id = self.run("sbatch", "--parsable", output, "cluster/slurm.sbatch", self._job.manifest).stdout
        self.id = self.id.strip()

    def show(self):
        words = self.run("scontrol", "show", "job", self.id).stdout.split()
        return dict(word.split("=", 1) for word in words if "=" in word)

    def wait_until_over(self):
        """Wait until the job has left its nodes, check that nothing of it remains, and return its fields."""
        wait_for(lambda: self.show()["JobState"] not in ("RUNNING", "COMPLETING"), "the job's end", 0.5)
        wait_for(lambda: not self._ray_processes(), "Ray's end", 0.5)
        return self.show()

    def freeze_repairs(self):
        """Stop each node's worker in a repair, once this run has finished a segment. Return the processes."""
        before, frozen = self._job.receipts(), {}

        def both_are_repairing():
            for name in NODES:
                # The first node works alone until the second has joined, and must leave it some work.
                if name not in frozen and self._job.receipts() != before:
                    frozen.update({name: worker} if (worker := self._hosts[name].freeze("repair")) else {})
            return len(frozen) == len(NODES)

        wait_for(both_are_repairing, "a repair on each node")
        return frozen.values()

    def _ray_processes(self):
        titles = [title(process) for name in NODES for process in self._hosts[name].processes()]
        return [each for each in titles if re.search(r"^ray::|/(raylet|gcs_server|vinbatch) ", each)]


@pytest.fixture
def hosts(tmp_path):
    config, key = tmp_path / "slurm.conf", tmp_path / "munge.key"
    config.write_text(CONFIG.format(folder=tmp_path))
    key.write_bytes(os.urandom(128))
    key.chmod(0o600)
    programs = "munged", "slurmctld", "slurmd", "sbatch"
    with network(tmp_path / "net", ("control", *NODES), programs=programs, SLURM_CONF=str(config)) as hosts:
        for name, host in hosts.items():
            host.run("mkdir", "/run/munge", "/run/state")
            files = [f"--{kind}-file=/run/munge/{kind}" for kind in ("log", "pid", "seed")]
            host.run("munged", "--force", f"--key-file={key}", *files)
            host.start("slurmctld" if name == "control" else "slurmd", "-D")
        idle = "sinfo", "--noheader", "--format=%D %t"
        wait_for(lambda: hosts["control"].run(*idle, check=False).stdout == "2 idle\n", "the nodes", 0.5)
        yield hosts


def test_a_job_is_continued_after_its_time_limit_after_scancel_and_after_a_requeue(hosts, tmp_path):
    job = ReelBatch(tmp_path, reels=4).job(tmp_path / "job")
    slurm = Slurm(hosts, job)

    slurm.submit()
    workers = slurm.freeze_repairs()
    slurm.run("scontrol", "update", f"JobId={slurm.id}", "TimeLimit=5")  # which the warning signal precedes
    wait_for(lambda: "Finishing the running segments" in job.log, "Slurm's warning signal", 0.2)
    for worker in workers:
        worker.resume()
    assert slurm.wait_until_over()["ExitCode"] == "130:0", job.log
    assert {row["outcome"] for row in job.attempts()} == {"done"}
    receipts = job.receipts()

    slurm.submit()
    slurm.freeze_repairs()
    slurm.run("scancel", slurm.id)
    assert slurm.wait_until_over()["JobState"] == "CANCELLED"

    slurm.submit()
    slurm.freeze_repairs()
    slurm.run("scontrol", "requeue", slurm.id)
    assert slurm.wait_until_over()["JobState"] == "PENDING"
    slurm.run("scontrol", "update", f"JobId={slurm.id}", "StartTime=now")  # or Slurm waits two minutes
    wait_for(lambda: slurm.show()["JobState"] != "PENDING", "the second start", 0.5)
    ended = slurm.wait_until_over()
    assert (ended["JobState"], ended["Restarts"]) == ("COMPLETED", "1"), job.log

    job.assert_whole()
    assert job.redone(receipts) == 0
    assert {row["host"] for row in job.attempts() if row["outcome"] == "done"} == set(NODES)
