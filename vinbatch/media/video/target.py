"""A video file as an output: encoding its segments and stitching them by packet copy."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass
from pathlib import Path

from vinbatch.job.errors import MediaError, RefusedError
from vinbatch.job.files import sync
from vinbatch.media import segments
from vinbatch.media.encoder import Encoder
from vinbatch.media.picture import Picture
from vinbatch.media.reel import Reel
from vinbatch.media.segments import Coded
from vinbatch.media.staging import staging
from vinbatch.media.target import Part, SegmentWriter, Target, check_parts
from vinbatch.media.video import dv, tracks
from vinbatch.media.video.clock import Recording
from vinbatch.media.video.comparison import AnnouncedLosses, FrameComparer, compare_containers
from vinbatch.media.video.demux import open_video, packets
from vinbatch.media.video.mux import write_file
from vinbatch.media.video.probe import probe_video
from vinbatch.media.video.reel import VideoReel, open_video_reel
from vinbatch.media.video.wrapping import Wrapping


@dataclass(frozen=True)
class VideoTarget(Target):
    wrapping: Wrapping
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
        header, timeline = reel.header, self.wrapping.output_timeline(reel.header, reel.timeline())
        assert timeline is not None
        shift = self.wrapping.time_shift(header, reel.timeline())
        with (
            staging(self.path, self.path.parent) as stage,
            closing(_stored_frames(reel.header.path, tick)) as source,
            closing(_stored_frames(reel.header.path, tick)) as originals,
            closing(_stored_frames(self.path, tick)) as earlier,
        ):
            file = stage / "output"
            frames = self._joined(parts, reel.frames, source, originals, earlier, tick)
            kept = write_file(
                file, header, self.wrapping, timeline, frames, shift=shift, recordings=_recordings(reel)
            )
            self._check_written(file, reel.frames, kept, tick)
            sync(file)
            ready()
            file.replace(self.path)
            sync(self.path.parent)

    def reopen(self, reel: Reel, cache: Path) -> Reel:
        return open_video_reel(probe_video(self.path), cache, lambda: None)

    def differences(self, reel: Reel, written: Reel) -> Iterator[str]:
        timeline = reel.timeline()
        shift = self.wrapping.time_shift(reel.header, timeline)
        if (frame := timeline.first_difference(written.timeline(), shift)) is not None:
            was, now = timeline.seconds()[frame], written.timeline().seconds()[frame]
            yield f"frame {frame} is shown at {now:.4f} s, and at {was:.4f} s in the source"
        if not reel.header.is_sequence:
            yield from tracks.differences(
                reel.header, written.header, self.wrapping.tracks, shift, _recordings(reel)
            )
            if "chapters" not in self.lost and tracks.chapters(reel.header.path) != tracks.chapters(
                self.path
            ):
                yield "the chapters are not the source's"

    def read_pairs(
        self, reel: Reel, written: Reel, warnings: Sequence[str], *, threads: int = 1
    ) -> Generator[tuple[Picture, Picture], None, None]:
        if not (isinstance(reel, VideoReel) and isinstance(written, VideoReel)):
            yield from super().read_pairs(reel, written, warnings, threads=threads)
            return
        source, announced = reel.header.path, AnnouncedLosses(warnings)
        self._raise_first(compare_containers(source, self.path, announced))
        comparer = FrameComparer(source, self.path, announced)
        with (
            closing(reel.decode(range(reel.frames), threads=threads)) as before,
            closing(written.decode(range(reel.frames), threads=threads)) as after,
        ):
            for number, (was, now) in enumerate(zip(before, after, strict=True)):
                self._raise_first(comparer.compare(number, was, now))
                yield reel.to_picture(was), written.to_picture(now)
        self._raise_first(comparer.finish())

    def _raise_first(self, differences: Iterable[str]) -> None:
        """Raise the first of `differences`, if there is any, as a fault of this output."""
        for difference in differences:
            raise MediaError(f"{self.path}: {difference}")

    def bytes_per_frame(self, reel: Reel) -> int:
        if self.copies:
            return reel.size_bytes // reel.frames
        share = 0.6 if self.lossless else 0.2 if self.intra_only else 0.03
        return max(self.flat_frame_bytes, round(share * reel.header.raw_bytes))

    def check(self, reel: Reel) -> None:
        if not isinstance(reel, VideoReel):
            return
        index, source = reel.index(), reel.header.path
        if self.wrapping.output_timeline(reel.header, index.timeline) is None:
            raise RefusedError(f"{self.path}: cannot hold a variable frame rate; write to .mkv or .mov")
        shift = self.wrapping.time_shift(reel.header, index.timeline)
        if any(abs(start - shift) > tracks.IN_STEP for start in self.wrapping.track_starts):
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
        originals: Iterator[Coded],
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
                if self.copies and self.codec == "dvvideo":
                    changed = _with_source_dv_data(changed, originals)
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


def _recordings(reel: Reel) -> list[Recording]:
    """Return the recordings that were joined in the source, or nothing if its clock never jumps."""
    return reel.index().recordings if isinstance(reel, VideoReel) else []


def _with_source_dv_data(repaired: Iterable[Coded], source: Iterator[Coded]) -> Iterator[Coded]:
    """Give repaired DV frames the date, timecode, captions, flags and sound of the source's frames."""
    for coded in repaired:
        original = next(other for other in source if other.frame == coded.frame)
        yield coded._replace(data=dv.replace_picture(memoryview(original.data), memoryview(coded.data)))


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
