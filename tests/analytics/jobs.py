"""Work directories whose figures are known, written without running a job."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from fractions import Fraction

import numpy as np

from vinbatch.analytics.review import VisibilityScorer
from vinbatch.analytics.tables import write_attempts, write_timings
from vinbatch.job.item import Item
from vinbatch.job.plan import JobRecord, Plan, Segment
from vinbatch.job.records import AttemptRecord, FrameRecord, WorkerLocation
from vinbatch.job.workdir import WorkDir, save
from vinbatch.media.picture import Picture, PixelLayout

START = datetime(2026, 1, 1, tzinfo=UTC)
FRAMES = 10  # in every segment, each of which is a shot
CPU = WorkerLocation("cpu", "cpu", "alpha", "alpha:1", cores=2, gpus=0)
GPU = WorkerLocation("gpu", "NVIDIA L4", "beta", "beta:1", cores=4, gpus=0.5)


def picture(samples):
    return Picture(
        PixelLayout("grey" if samples.ndim == 2 else "rgb"), tuple(np.atleast_3d(samples).transpose(2, 0, 1))
    )


class Job:
    """Records tasks at given seconds after `START`."""

    def __init__(self, root, items=("a.mkv",), segments=4):
        self.work = WorkDir(root)
        self.folders = {name: self.work.item(f"item-{index}") for index, name in enumerate(items)}
        self.segments = [
            Segment(number=n, shot=n, start=n * FRAMES, end=(n + 1) * FRAMES, scope=None, key=f"key{n}")
            for n in range(segments)
        ]
        save(self.work.job, JobRecord(run_id="one", items=[f.name for f in self.folders.values()], inputs=[]))
        for name, folder in self.folders.items():
            shots = [(segment.start, segment.end) for segment in self.segments]
            size = {"frames": segments * FRAMES, "width": 64, "height": 48, "rate": Fraction(25)}
            rest = {"timecode": "01:00:00:00", "shots": shots, "segments": self.segments, "warnings": []}
            save(folder.plan, Plan(name=name, item=Item(input=root / "in"), work_dir=root, **size, **rest))

    def attempt(self, start, seconds, *, kind="repair", item="a.mkv", place=CPU, run="one", **fields):
        record = AttemptRecord(run, item, kind, None, FRAMES, 1, "done", None, place, _at(start), seconds)
        write_attempts(self.work, [replace(record, **fields)])

    def timings(self, number, start, seconds, *, item="a.mkv", place=CPU, run="one", visibility=0.5):
        """Write a segment whose stages take `seconds`, half of them in inpainting. Its frame 3 shows most."""
        weights = np.arange(1, FRAMES + 1) / sum(range(1, FRAMES + 1))
        where = place.backend, place.device, place.host, place.worker
        records = [
            FrameRecord(
                *(run, item, number * FRAMES + index, number, number, 1, "repaired", "flow", *where, 64, 48),
                *(40 * (index + 1), 30 * (index + 1), 10 * (index + 1)),
                *(ms * share for share in (0.1, 0.05, 0.15, 0.5, 0.2, 1)),
                _at(start + index * seconds / FRAMES),
                visibility * (1 if index == 3 else 0.5),
            )
            for index, ms in enumerate(1000 * seconds * weights)
        ]
        write_timings(self.folders[item].timings(self.segments[number]), records)

    def repair(self, number, start, seconds, *, visibility=0.5, attempt=1, **where):
        self.attempt(start, seconds, segment=number, attempt=attempt, **where)
        self.timings(number, start, seconds, visibility=visibility, **where)

    def crops(self, number, item="a.mkv", size=(48, 64)):
        after = np.random.default_rng(number).integers(0, 256, (*size, 3), np.uint8)
        hole = np.zeros(size, bool)
        hole[size[0] // 4 : -size[0] // 4, size[1] // 4 : -size[1] // 4] = True
        reviewer = VisibilityScorer()
        reviewer.score_frame(number * FRAMES + 3, picture(after * ~hole[..., None]), picture(after), hole)
        reviewer.save(self.folders[item].review(self.segments[number]))


def two_worker_job(root):
    """A minute in which the GPU worker fails for 6 s and then idles for 24, and the other is always busy."""
    job = Job(root)
    job.attempt(0, 10, kind="scan")
    job.repair(0, 10, 20, visibility=0.2)
    job.repair(1, 30, 25, visibility=0.9)
    job.attempt(55, 5, kind="stitch")
    job.attempt(10, 6, place=GPU, segment=2, outcome="failed", error="out of memory")
    job.repair(2, 20, 12, place=GPU, attempt=2, visibility=0.4)
    job.repair(3, 32, 8, place=GPU, visibility=0.6)
    for number in range(4):
        job.crops(number)
    return job


def _at(seconds):
    return START + timedelta(seconds=seconds)
