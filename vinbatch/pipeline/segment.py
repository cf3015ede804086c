"""Repairing one segment: decode, mask, repair, encode, then write its timings and a receipt."""

import ctypes
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from vinbatch.analytics.review import VisibilityScorer
from vinbatch.job.errors import MediaError
from vinbatch.job.files import checksum
from vinbatch.job.plan import Receipt, Segment
from vinbatch.job.timer import StageTimer
from vinbatch.job.workdir import save
from vinbatch.masks.archive import MaskArchive, write_archive
from vinbatch.media.picture import Picture
from vinbatch.media.window import CroppingWindow, FrameWindow, suits_cropping_window
from vinbatch.pipeline.opening import OpenItem
from vinbatch.pipeline.repairing import FrameRepairer, frames_to_decode
from vinbatch.pipeline.task import Task, TaskContext, estimate_memory, estimate_seconds
from vinbatch.pipeline.timings import FrameTimer

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # options of glibc's `mallopt`
_MIN_COST_TO_RELEASE_MEMORY = 1.0  # core-seconds; after a smaller segment, the next reuses the memory


@dataclass(frozen=True, kw_only=True)
class RepairTask(Task):
    """Repairs one segment and encodes it to a file in the work directory."""

    kind = "repair"
    spec: OpenItem
    part: Segment
    tracks: Path | None

    def run(self, context: TaskContext) -> Receipt:
        """Repair the segment, save its receipt and return it. A failed attempt leaves no file."""
        folder = self.spec.folder
        # Each attempt writes its own file, so a late one cannot spoil what a receipt describes.
        file = folder.segments / f"{self.part.key}-{uuid.uuid4().hex[:8]}.segment"
        _keep_freed_memory()
        try:
            receipt = _SegmentAttempt(self, context, file).run()
        except BaseException:
            file.unlink(missing_ok=True)
            raise
        save(folder.receipt(self.part), receipt)
        if self.cost > _MIN_COST_TO_RELEASE_MEMORY:
            release_memory()
        return receipt


def repair_task(spec: OpenItem, segment: Segment, tracks: Path | None = None) -> RepairTask:
    """Return the task that repairs a segment, with its estimated cost and memory."""
    header, count = spec.reel.header, len(segment.frames)
    if segment.scope:
        read = len(frames_to_decode(spec, segment.frames, range(*segment.scope)))
        cost = estimate_seconds(
            header, decode=read, repair=count, encode=count, detect=read * bool(spec.item.detect)
        )
        held = min(read, sum(spec.method.context) + 2 * spec.detector_context + 1)
    else:
        cost, held = 0.0 if spec.target.copies else estimate_seconds(header, decode=count, encode=count), 1
    scope = range(*segment.scope or (0,))
    return RepairTask(
        spec=replace(spec, edits=tuple(edit for edit in spec.edits if edit.overlaps(scope))),
        part=segment,
        tracks=tracks,
        segment=segment.number,
        first_frame=segment.start,
        frames=count,
        cost=cost,
        memory=estimate_memory(header, held + 6),
    )


class _SegmentAttempt:
    """One try at a segment."""

    def __init__(self, task: RepairTask, context: TaskContext, file: Path) -> None:
        self._task = task
        self._spec = task.spec
        self._frames = task.part.frames
        self._context = context
        self._file = file
        self._timer = FrameTimer(task.spec, task.part, context)
        self._clock = self._timer.clock
        self._overlapped = context.threads > 1 or context.place.gpus > 0

    def run(self) -> Receipt:
        """Repair, copy or transcode the segment's frames, write their timings and return the receipt."""
        segment, copies = self._task.part, self._spec.target.copies
        # Opening and closing files is charged here, as is all else that no inner stage claims.
        with self._clock.stage("encode", self._frames):
            from vinbatch.analytics.tables import write_timings

            if segment.scope:
                self._repair(range(*segment.scope))
            elif copies:
                for frame in self._frames:
                    self._timer.finish_frame(frame)
            else:
                self._transcode()
            receipt = self._receipt()
        write_timings(self._spec.folder.timings(segment), self._timer.records())
        return receipt

    def _receipt(self) -> Receipt:
        """Return the receipt with the file's size and checksum. A file that holds no repair is deleted."""
        repaired, key = self._timer.repaired_frames, self._task.part.key
        if self._spec.target.copies and not repaired:
            self._file.unlink(missing_ok=True)
            return Receipt(key=key, file=None, size=0, checksum=0, repaired_frames=0)
        size = self._file.stat().st_size
        return Receipt(
            key=key,
            file=self._file.name,
            size=size,
            checksum=checksum(self._file),
            repaired_frames=repaired,
            most_visible=self._timer.most_visible,
        )

    def _transcode(self) -> None:
        """Decode and encode the frames of a segment that has no hole."""
        with self._decoder(self._frames) as pictures, self._encoder() as encode:
            for frame, picture in zip(self._frames, pictures, strict=True):
                encode(frame, picture, picture)
                self._timer.finish_frame(frame)

    def _repair(self, scope: range) -> None:
        """Repair and encode the frames, and store the masks used and the visibility scores."""
        spec, header, segment = self._spec, self._spec.reel.header, self._task.part
        scorer = VisibilityScorer(quarter_turns=header.quarter_turns, mirrored=header.mirrored)
        with (
            write_archive(spec.folder.masks(segment), (header.height, header.width)) as used,
            self._repairer(scope) as repairer,
            self._encoder() as encode,
        ):
            results = repairer.repair(self._frames)
            for frame, result in zip(self._frames, results, strict=True):
                if result.hole or not spec.target.copies:
                    encode(frame, result.after, result.before)
                used.add_marks(frame, result.hole.marks if result.hole else (), result.unfollowed)
                if result.hole is None:
                    self._timer.finish_frame(frame)
                    continue
                with self._clock.stage("mask", frame):
                    used.add(frame, result.hole.mask)
                with self._clock.stage("inpaint", frame):
                    visibility = scorer.score_frame(frame, result.before, result.after, result.hole.mask)
                self._timer.finish_frame(frame, result.hole.pixels, result.recovered, visibility)
        scorer.save(spec.folder.review(segment))

    @contextmanager
    def _repairer(self, scope: range) -> Iterator[FrameRepairer]:
        """Open the decoder and the masks, and yield a `FrameRepairer` that reads them."""
        with ExitStack() as stack:
            with self._clock.stage("inpaint", self._frames):
                frames = frames_to_decode(self._spec, self._frames, scope)
            window = self._window(stack.enter_context(self._decoder(frames)), frames)
            with self._clock.stage("mask", self._frames):
                given = stack.enter_context(self._spec.masks(lambda: self._context.tick(0)))
                tracks = self._task.tracks
                tracked = stack.enter_context(closing(MaskArchive(tracks))).get if tracks else None
                repairer = FrameRepairer(
                    self._spec, scope, window, given, tracked, self._clock, self._context.backend
                )
            yield repairer

    def _window(self, pictures: Iterator[Picture], frames: range) -> FrameWindow:
        """Return a sliding window over the decoded pictures. Large ones keep only the parts in use."""

        def read_again(frame: int) -> Picture:
            with closing(self._spec.reel.read(range(frame, frame + 1))) as again:
                return self._next_picture(again, frame)

        if suits_cropping_window(self._spec.reel.header) and not (
            self._spec.item.detect or self._spec.needs_preparing
        ):
            return CroppingWindow(pictures, frames, read_again)
        return FrameWindow(pictures, frames)

    @contextmanager
    def _decoder(self, frames: range) -> Iterator[Iterator[Picture]]:
        """Yield an iterator of the decoded frames, decoding ahead on a thread if a core is free."""
        with closing(self._decode(frames)) as pictures:
            if self._overlapped:
                with prefetch(pictures, self._clock) as early:
                    yield early
            else:
                yield pictures

    def _decode(self, frames: range) -> Generator[Picture, None, None]:
        """Decode the frames in order, reporting progress for each."""
        with closing(self._spec.reel.read(frames, threads=self._context.threads)) as pictures:
            for frame in frames:
                picture = self._next_picture(pictures, frame)
                self._context.tick(0)
                yield picture

    def _next_picture(self, pictures: Iterator[Picture], frame: int) -> Picture:
        """Return the decoder's next picture and time it. Raise MediaError if there is none."""
        with self._clock.stage("decode", frame):
            picture = next(pictures, None)
        if picture is None:
            raise MediaError(f"{self._spec.item.input}: frame {frame} is missing")
        return picture

    @contextmanager
    def _encoder(self) -> Iterator[Callable[[int, Picture, Picture], None]]:
        """Open the segment file and yield a function that encodes a frame, on a thread if a core is free."""

        def encode(frame: int, picture: Picture, original: Picture) -> None:
            with self._clock.stage("encode", frame):
                writer.write(frame, picture, original)

        self._file.parent.mkdir(parents=True, exist_ok=True)
        with self._spec.target.segment_writer(
            self._spec.reel, self._file, threads=self._context.threads
        ) as writer:
            if self._overlapped:
                with background_calls(self._clock) as later:
                    yield lambda *given: later(partial(encode, *given))
            else:
                yield encode


T = TypeVar("T")

_QUEUE_DEPTH = 3  # pictures under way in each direction


@contextmanager
def _single_thread(name: str) -> Iterator[ThreadPoolExecutor]:
    """Yield an executor with one named thread. Calls still queued at the end are cancelled."""
    thread = ThreadPoolExecutor(1, name)
    try:
        yield thread
    finally:
        thread.shutdown(cancel_futures=True)


@contextmanager
def prefetch(values: Iterator[T], clock: StageTimer) -> Iterator[Iterator[T]]:
    """Yield an iterator that reads `values` a few ahead on another thread. Errors are raised in order."""

    def drawn() -> Iterator[T]:
        pending = deque(thread.submit(next, values, None) for _ in range(_QUEUE_DEPTH))
        while True:
            with clock.stage(None):
                value = pending.popleft().result()
            if value is None:
                return
            pending.append(thread.submit(next, values, None))
            yield value

    with _single_thread("decode") as thread:
        yield drawn()


@contextmanager
def background_calls(clock: StageTimer) -> Iterator[Callable[[Callable[[], None]], None]]:
    """Yield a function that queues a call to run on another thread. It blocks when the queue is full."""
    pending: deque[Future[None]] = deque()

    def wait_until_left(count: int) -> None:
        with clock.stage(None):
            while len(pending) > count:
                pending.popleft().result()

    def later(action: Callable[[], None]) -> None:
        pending.append(thread.submit(action))
        wait_until_left(_QUEUE_DEPTH)

    with _single_thread("encode") as thread:
        yield later
        wait_until_left(0)


def _keep_freed_memory() -> None:
    """Let glibc reuse freed arrays of up to 32 MB until `release_memory`, and not map new pages for each.

    Detectors allocate about 100 MB for every frame, and the page faults would take a tenth of their time.
    """
    if set_option := getattr(ctypes.CDLL(None), "mallopt", None):
        set_option(_M_MMAP_THRESHOLD, 32 << 20)
        set_option(_M_TRIM_THRESHOLD, 256 << 20)


def release_memory() -> None:
    """Return freed memory to the system. glibc would keep it for the thread that allocated it."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
