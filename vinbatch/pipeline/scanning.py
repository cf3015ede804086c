"""Looking for cuts, in chunks that run side by side and are remembered."""

from dataclasses import dataclass
from functools import partial

from vinbatch.job.files import digest
from vinbatch.job.plan import Cuts
from vinbatch.job.workdir import load, save
from vinbatch.media.reel import Reel
from vinbatch.pipeline import costs, cuts
from vinbatch.pipeline.opening import Opened, OpenItem
from vinbatch.pipeline.skimming import may_hold_cuts
from vinbatch.pipeline.splitting import evenly, merged, padded
from vinbatch.pipeline.task import Task, Worker

_CHUNK_FRAMES = 256


@dataclass(frozen=True, kw_only=True)
class ScanTask(Task):
    kind = "scan"
    job: OpenItem
    chunk: range

    def run(self, worker: Worker) -> list[int]:
        key = digest(self.job.source, self.chunk.start, self.chunk.stop, cuts.VERSION)
        path = self.job.folder.cache / f"cuts-{key}.json"
        found = load(path, Cuts)
        if found is None:
            found = Cuts(frames=scan(self.job.reel, self.chunk, worker))
            save(path, found)
        boundaries = (frame for frame in self.job.reel.format_boundaries() if frame in self.chunk)
        return sorted({*found.frames, *boundaries})


def scan(reel: Reel, frames: range, worker: Worker) -> list[int]:
    """Return the cuts among `frames`, decoding only those that skimming cannot clear."""
    tick = partial(worker.tick, 0)
    stretches = may_hold_cuts(reel, frames, tick)
    return [
        cut for part in stretches for cut in cuts.find_cuts(reel, part, threads=worker.threads, tick=tick)
    ]


def scan_tasks(opened: Opened) -> list[ScanTask]:
    """Return the scans that an item needs. Frames that are only copied are not looked at."""
    job = opened.job
    if opened.known_cuts is not None:
        return []
    stretches = [range(job.reel.frames)]
    if job.target.copies and job.removes_something and not job.item.track:
        reach = max(job.method.context)
        stretches = merged(padded(frames, reach, reach, stretches[0]) for frames in opened.busy)
    header = job.reel.header
    return [
        ScanTask(
            job=job,
            chunk=chunk,
            frames=len(chunk),
            cost=costs.seconds(header, decode=len(chunk)),
            memory=costs.memory(header, 4),
        )
        for stretch in stretches
        for chunk in evenly(stretch, _CHUNK_FRAMES)
    ]
