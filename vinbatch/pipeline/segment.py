"""Repairing one segment: decode, mask, repair, encode, then timings and a receipt."""

import uuid
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from vinbatch.analytics.review import Reviewer
from vinbatch.job.errors import MediaError
from vinbatch.job.files import checksum
from vinbatch.job.plan import Receipt, Segment
from vinbatch.job.workdir import save
from vinbatch.masks.archive import MaskArchive, write_archive
from vinbatch.media import excerpts
from vinbatch.media.picture import Picture
from vinbatch.media.window import Window
from vinbatch.pipeline import costs
from vinbatch.pipeline.ledger import Ledger
from vinbatch.pipeline.memory import release_memory
from vinbatch.pipeline.opening import OpenItem
from vinbatch.pipeline.overlap import ahead, behind
from vinbatch.pipeline.repairing import Repairer, frames_read
from vinbatch.pipeline.task import Task, Worker

_WORTH_CLEARING_UP = 1.0  # core-seconds; a full collection would slow smaller segments down


@dataclass(frozen=True, kw_only=True)
class RepairTask(Task):
    kind = "repair"
    job: OpenItem
    part: Segment
    tracks: Path | None

    def run(self, worker: Worker) -> Receipt:
        folder = self.job.folder
        # Each attempt writes its own file, so a late one cannot spoil what a receipt describes.
        file = folder.segments / f"{self.part.key}-{uuid.uuid4().hex[:8]}.segment"
        try:
            receipt = _Attempt(self, worker, file).run()
        except BaseException:
            file.unlink(missing_ok=True)
            raise
        save(folder.receipt(self.part), receipt)
        if self.cost > _WORTH_CLEARING_UP:
            release_memory()
        return receipt


def repair_task(job: OpenItem, segment: Segment, tracks: Path | None = None) -> RepairTask:
    header, count = job.reel.header, len(segment.frames)
    if segment.scope:
        read = len(frames_read(job, segment.frames, range(*segment.scope)))
        cost = costs.seconds(
            header, decode=read, repair=count, encode=count, detect=read * bool(job.item.detect)
        )
        held = min(read, sum(job.method.context) + 2 * job.detector_context + 1)
    else:
        cost, held = 0.0 if job.target.copies else costs.seconds(header, decode=count, encode=count), 1
    return RepairTask(
        job=job,
        part=segment,
        tracks=tracks,
        segment=segment.number,
        first_frame=segment.start,
        frames=count,
        cost=cost,
        memory=costs.memory(header, held + 6),
    )


class _Attempt:
    """One try at a segment."""

    def __init__(self, task: RepairTask, worker: Worker, file: Path) -> None:
        self._task = task
        self._job = task.job
        self._frames = task.part.frames
        self._worker = worker
        self._file = file
        self._ledger = Ledger(task.job, task.part, worker)
        self._clock = self._ledger.clock
        self._overlapped = worker.threads > 1 or worker.place.gpus > 0

    def run(self) -> Receipt:
        segment, copies = self._task.part, self._job.target.copies
        # Opening and closing files is charged here, as is all else that no inner stage claims.
        with self._clock.stage("encode", self._frames):
            from vinbatch.analytics.tables import write_timings

            if segment.scope:
                self._repair(range(*segment.scope))
            elif copies:
                for frame in self._frames:
                    self._ledger.note(frame)
            else:
                self._transcode()
            receipt = self._receipt()
        write_timings(self._job.folder.timings(segment), self._ledger.records())
        return receipt

    def _receipt(self) -> Receipt:
        repaired, key = self._ledger.repaired_frames, self._task.part.key
        if self._job.target.copies and not repaired:
            self._file.unlink(missing_ok=True)
            return Receipt(key=key, file=None, size=0, checksum=0, repaired_frames=0)
        size = self._file.stat().st_size
        return Receipt(
            key=key, file=self._file.name, size=size, checksum=checksum(self._file), repaired_frames=repaired
        )

    def _transcode(self) -> None:
        with self._decoder(self._frames) as pictures, self._encoder() as encode:
            for frame, picture in zip(self._frames, pictures, strict=True):
                encode(frame, picture)
                self._ledger.note(frame)

    def _repair(self, scope: range) -> None:
        job, header, segment = self._job, self._job.reel.header, self._task.part
        reviewer = Reviewer(quarter_turns=header.quarter_turns, mirrored=header.mirrored)
        with (
            write_archive(job.folder.masks(segment), (header.height, header.width)) as used,
            self._repairer(scope) as repairer,
            self._encoder() as encode,
        ):
            results = repairer.repair(self._frames, self._worker.backend)
            for frame, result in zip(self._frames, results, strict=True):
                if result.hole or not job.target.copies:
                    encode(frame, result.after)
                if result.hole is None:
                    self._ledger.note(frame)
                    continue
                with self._clock.stage("mask", frame):
                    used.add(frame, result.hole.mask)
                with self._clock.stage("inpaint", frame):
                    visibility = reviewer.see(frame, result.before, result.after, result.hole.mask)
                self._ledger.note(frame, result.hole.pixels, result.recovered, visibility)
        reviewer.save(job.folder.review(segment))

    @contextmanager
    def _repairer(self, scope: range) -> Iterator[Repairer]:
        with ExitStack() as stack:
            with self._clock.stage("inpaint", self._frames):
                frames = frames_read(self._job, self._frames, scope)
            window = self._window(stack.enter_context(self._decoder(frames)), frames)
            with self._clock.stage("mask", self._frames):
                given = stack.enter_context(self._job.masks(lambda: self._worker.tick(0)))
                tracks = self._task.tracks
                tracked = stack.enter_context(closing(MaskArchive(tracks))).get if tracks else None
                repairer = Repairer(self._job, scope, window, given, tracked, self._clock)
            yield repairer

    def _window(self, pictures: Iterator[Picture], frames: range) -> Window:
        def read_again(frame: int) -> Picture:
            with closing(self._job.reel.read(range(frame, frame + 1))) as again:
                return self._next_picture(again, frame)

        if excerpts.suits(self._job.reel.header) and not self._job.item.detect:
            return excerpts.ExcerptWindow(pictures, frames, read_again)
        return Window(pictures, frames)

    @contextmanager
    def _decoder(self, frames: range) -> Iterator[Iterator[Picture]]:
        with closing(self._decoded(frames)) as pictures:
            if self._overlapped:
                with ahead(pictures, self._clock) as early:
                    yield early
            else:
                yield pictures

    def _decoded(self, frames: range) -> Generator[Picture, None, None]:
        with closing(self._job.reel.read(frames, threads=self._worker.threads)) as pictures:
            for frame in frames:
                picture = self._next_picture(pictures, frame)
                self._worker.tick(0)
                yield picture

    def _next_picture(self, pictures: Iterator[Picture], frame: int) -> Picture:
        with self._clock.stage("decode", frame):
            picture = next(pictures, None)
        if picture is None:
            raise MediaError(f"{self._job.item.input}: frame {frame} is missing")
        return picture

    @contextmanager
    def _encoder(self) -> Iterator[Callable[[int, Picture], None]]:
        def encode(frame: int, picture: Picture) -> None:
            with self._clock.stage("encode", frame):
                writer.write(frame, picture)

        self._file.parent.mkdir(parents=True, exist_ok=True)
        with self._job.target.segment_writer(
            self._job.reel, self._file, threads=self._worker.threads
        ) as writer:
            if self._overlapped:
                with behind(self._clock) as later:
                    yield lambda frame, picture: later(partial(encode, frame, picture))
            else:
                yield encode
