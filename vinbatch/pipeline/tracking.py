"""Following outlined objects through a whole shot, before its segments are repaired."""

from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from vinbatch.job.item import Box, Track
from vinbatch.masks.archive import MaskArchive, is_intact, write_archive
from vinbatch.pipeline.opening import OpenItem, read_outline
from vinbatch.pipeline.task import Task, TaskContext


def tracks_in_shot(spec: OpenItem, shot: range) -> list[Track]:
    """Return the item's --track outlines that lie on a frame of this shot."""
    return [track for track in spec.item.track if track.frame in shot]


@dataclass(frozen=True, kw_only=True)
class TrackTask(Task):
    """Tracks the outlined objects through one shot and stores their masks."""

    kind = "track"
    spec: OpenItem
    shot: range
    file: Path

    def run(self, context: TaskContext) -> list[str]:
        """Track the shot unless its masks are already stored. Return the tracker's warnings."""
        if not is_intact(self.file):
            self._track(context)
        with closing(MaskArchive(self.file)) as archive:
            return [f"{self.spec.item.input}: {note}" for note in archive.notes]

    def _track(self, context: TaskContext) -> None:
        """Run the tracker over the shot and write its masks and warnings to the archive."""
        from vinbatch.masks.tracker import follow

        reel, header = self.spec.reel, self.spec.reel.header
        outlines = [
            (track.frame, read_outline(track, header), isinstance(track.outline, Box))
            for track in tracks_in_shot(self.spec, self.shot)
        ]
        with write_archive(self.file, (header.height, header.width)) as archive:
            archive.notes += follow(
                lambda frames: reel.read(frames, threads=context.threads),
                self.shot,
                outlines,
                context.backend,
                emit=archive.add,
                tick=lambda: context.tick(0),
            )
