"""Following outlined objects through a whole shot, before its segments are repaired."""

from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from vinbatch.job.item import Box, Track
from vinbatch.masks.archive import MaskArchive, is_intact, write_archive
from vinbatch.pipeline.opening import OpenItem, outline_of
from vinbatch.pipeline.task import Task, Worker


def tracks_in(job: OpenItem, shot: range) -> list[Track]:
    return [track for track in job.item.track if track.frame in shot]


@dataclass(frozen=True, kw_only=True)
class TrackTask(Task):
    """Tracks one shot's objects, unless that is done, and returns the tracker's warnings."""

    kind = "track"
    job: OpenItem
    shot: range
    file: Path

    def run(self, worker: Worker) -> list[str]:
        if not is_intact(self.file):
            self._track(worker)
        with closing(MaskArchive(self.file)) as archive:
            return [f"{self.job.item.input}: {note}" for note in archive.notes]

    def _track(self, worker: Worker) -> None:
        from vinbatch.masks.tracker import follow

        reel, header = self.job.reel, self.job.reel.header
        outlines = [
            (track.frame, outline_of(track, header), isinstance(track.outline, Box))
            for track in tracks_in(self.job, self.shot)
        ]
        with write_archive(self.file, (header.height, header.width)) as archive:
            archive.notes += follow(
                lambda frames: reel.read(frames, threads=worker.threads),
                self.shot,
                outlines,
                worker.backend,
                emit=archive.add,
                tick=lambda: worker.tick(0),
            )
