"""A video file as an output: encoding its segments and stitching them by packet copy."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

from vinbatch.job.errors import MediaError, RefusedError
from vinbatch.job.files import sync
from vinbatch.media import segments
from vinbatch.media.encoder import Encoder
from vinbatch.media.reel import Reel
from vinbatch.media.segments import Coded
from vinbatch.media.staging import staging
from vinbatch.media.target import Part, SegmentWriter, Target, check_parts
from vinbatch.media.video import tracks
from vinbatch.media.video.demux import open_video, packets
from vinbatch.media.video.mux import write_file
from vinbatch.media.video.probe import probe_video
from vinbatch.media.video.reel import VideoReel, open_video_reel
from vinbatch.media.video.wrapping import Wrapping


@dataclass(frozen=True)
class VideoTarget(Target):
    wrapping: Wrapping
    track_starts: tuple[float, ...]  # in the source, of tracks that this container starts at zero
    flat_frame_bytes: int  # a floor, and exact for codecs of constant rate

    def segment_writer(
        self, reel: Reel, file: Path, *, threads: int = 1
    ) -> AbstractContextManager[SegmentWriter]:
        self.check(reel)
        encoder = Encoder(self.wrapping.recipe, reel.header, threads)
        return segments.writing(file, encoder.encode, encoder.flush)

    def stitch(
        self,
        reel: Reel,
        parts: Sequence[Part],
        tick: Callable[[], None],
        ready: Callable[[], None] = lambda: None,
    ) -> None:
        self.check(reel)
        timeline = reel.timeline()
        if self.wrapping.is_quicktime and timeline.base == Fraction(1, 1000):
            timeline = timeline.unrounded(reel.header.rate)
        with (
            staging(self.path, self.path.parent) as stage,
            closing(_stored_frames(reel.header.path, tick)) as source,
            closing(_stored_frames(self.path, tick)) as earlier,
        ):
            file = stage / "output"
            frames = self._joined(parts, reel.frames, source, earlier, tick)
            kept = write_file(file, reel.header, self.wrapping, timeline, frames)
            self._check_written(file, reel.frames, kept, tick)
            sync(file)
            ready()
            file.replace(self.path)
            sync(self.path.parent)

    def reopen(self, reel: Reel, cache: Path) -> Reel:
        return open_video_reel(probe_video(self.path), cache, lambda: None)

    def differences(self, reel: Reel, written: Reel) -> Iterator[str]:
        timeline = reel.timeline()
        shift = timeline.start if self.wrapping.counts_frames else Fraction(0)
        if (frame := timeline.first_difference(written.timeline(), shift)) is not None:
            was, now = timeline.seconds()[frame], written.timeline().seconds()[frame]
            yield f"frame {frame} is shown at {now:.4f} s, and at {was:.4f} s in the source"
        if not reel.header.is_sequence:
            yield from tracks.differences(reel.header.path, self.path, self.wrapping.tracks, shift)
            if "chapters" not in self.lost and tracks.chapters(reel.header.path) != tracks.chapters(
                self.path
            ):
                yield "the chapters are not the source's"

    def bytes_per_frame(self, reel: Reel) -> int:
        if self.copies:
            return reel.size_bytes // reel.frames
        share = 0.6 if self.lossless else 0.2 if self.intra_only else 0.03
        return max(self.flat_frame_bytes, round(share * reel.header.raw_bytes))

    def check(self, reel: Reel) -> None:
        if not isinstance(reel, VideoReel):
            return
        index, source = reel.index(), reel.header.path
        if self.wrapping.counts_frames and not index.timeline.is_steady(reel.header.rate):
            raise RefusedError(f"{self.path}: cannot hold a variable frame rate; write to .mkv or .mov")
        if any(abs(start - index.timeline.start) > tracks.IN_STEP for start in self.track_starts):
            raise RefusedError(
                f"{self.path}: cannot hold sound that starts apart from the picture; write to .mkv"
            )
        if self.copies and not index.all_keys:
            raise RefusedError(f"{source}: only its opening is intra-frame; choose another --codec")
        if self.wrapping.tracks and (frame := index.restart()):
            raise RefusedError(f"{source}: its clock starts again at frame {frame}; split the file there")

    def _joined(
        self,
        parts: Sequence[Part],
        total: int,
        source: Iterator[Coded],
        earlier: Iterator[Coded],
        tick: Callable[[], None],
    ) -> Iterator[Coded]:
        check_parts(self.path, parts, total)
        for part in parts:
            if isinstance(part.origin, Path) and not self.copies:
                frames = segments.read(part.origin)
            else:
                changed = segments.read(part.origin) if isinstance(part.origin, Path) else ()
                rest = earlier if part.origin == "output" else source if self.copies else iter(())
                frames = _overlaid(part.frames, changed, rest)
            found = []
            for coded in frames:
                found.append(coded.frame)
                tick()
                yield coded
            if sorted(found) != list(part.frames):
                raise MediaError(
                    f"{self.path}: frames {part.frames.start}-{part.frames.stop - 1} are not all in "
                    f"{part.origin}; delete the work directory and run again"
                )

    def _check_written(self, file: Path, frames: int, kept: set[int], tick: Callable[[], None]) -> None:
        """Read the file back, as a muxer can drop packets without a word."""
        with open_video(file) as (container, picture):
            found, filled = 0, set()
            for packet in packets(container, *container.streams):
                filled.add(packet.stream.index)
                if packet.stream.index == picture.index and not packet.is_discard:
                    found += 1
                    tick()
        if found != frames or len(filled) <= len(kept):
            lost = f"{frames - found} of {frames} frames" if found != frames else "a track"
            raise MediaError(f"{self.path}: the container lost {lost}; write to .mkv")


def _stored_frames(path: Path, tick: Callable[[], None]) -> Generator[Coded, None, None]:
    """Yield the packets of an intra-frame file, which is opened only when the first is asked for."""
    with open_video(path) as (container, stream):
        shown = (packet for packet in packets(container, stream) if not packet.is_discard)
        for frame, packet in enumerate(shown):
            tick()
            yield Coded(frame, True, packet)


def _overlaid(frames: range, changed: Iterable[Coded], rest: Iterator[Coded]) -> Iterator[Coded]:
    """Yield `frames` from `changed` where it has them, and otherwise from further on in `rest`."""
    pending = iter(changed)
    upcoming = next(pending, None)
    for frame in frames:
        if upcoming and upcoming.frame == frame:
            yield upcoming
            upcoming = next(pending, None)
        elif copied := next((coded for coded in rest if coded.frame == frame), None):
            yield copied
