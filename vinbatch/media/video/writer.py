"""A video file as an output: encoding its segments and stitching them by packet copy."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass
from pathlib import Path

from vinbatch.job.errors import MediaError, RefusedError
from vinbatch.job.files import publish
from vinbatch.media.encoder import FrameEncoder
from vinbatch.media.output import OutputPart, OutputTarget, SegmentWriter, check_parts, staging_folder
from vinbatch.media.picture import Picture
from vinbatch.media.reel import Reel
from vinbatch.media.segment_file import EncodedFrame, read_segment_file, write_segment_file
from vinbatch.media.video.bitstream import replace_dv_picture
from vinbatch.media.video.clock import Recording
from vinbatch.media.video.comparison import AnnouncedLosses, FrameComparer, compare_containers
from vinbatch.media.video.demux import demux_packets, open_video
from vinbatch.media.video.mux import MuxConfig, write_video_file
from vinbatch.media.video.probe import probe_video
from vinbatch.media.video.reader import VideoReel, open_video_reel
from vinbatch.media.video.tracks import SYNC_TOLERANCE, compare_tracks, read_chapters


@dataclass(frozen=True)
class VideoTarget(OutputTarget):
    """A video file as an output. Segments are encoded separately, and joined by copying their packets."""

    mux_config: MuxConfig
    flat_frame_bytes: int  # a floor, and exact for codecs of constant rate

    def segment_writer(
        self, reel: Reel, file: Path, *, threads: int = 1
    ) -> AbstractContextManager[SegmentWriter]:
        """Return a context that yields a writer which encodes pictures into the segment file `file`."""
        self.check(reel)
        encoder = FrameEncoder(self.mux_config.encoder_config, reel.header, threads)
        return write_segment_file(
            file, lambda frame, picture, _: encoder.encode(frame, picture), encoder.flush
        )

    def stitch(
        self,
        reel: Reel,
        parts: Sequence[OutputPart],
        tick: Callable[[], None],
        ready: Callable[[], None] = lambda: None,
    ) -> None:
        """Mux `parts` and the source's other tracks in a staging folder, check the file and rename it."""
        self.check(reel)
        header, timeline = reel.header, self.mux_config.output_timeline(reel.header, reel.timeline())
        assert timeline is not None
        shift = self.mux_config.time_shift(header, reel.timeline())
        with (
            staging_folder(self.path, self.path.parent) as stage,
            closing(self._encoded_frames(reel, parts, tick)) as by_part,
        ):
            file = stage / "output"
            frames = self._join_parts(parts, reel.frames, by_part, tick)
            kept = write_video_file(
                file, header, self.mux_config, timeline, frames, shift=shift, recordings=_recordings(reel)
            )
            self._check_written(file, reel.frames, kept, tick)
            publish(file, self.path, tick, ready)

    def reopen(self, reel: Reel, cache: Path) -> Reel:
        """Index the written video into the folder `cache`, and open it for reading."""
        return open_video_reel(probe_video(self.path), cache, lambda: None)

    def differences(self, reel: Reel, written: Reel) -> Iterator[str]:
        """Yield a message for each difference between `written` and `reel` in times, tracks or chapters."""
        timeline = reel.timeline()
        shift = self.mux_config.time_shift(reel.header, timeline)
        if (frame := timeline.first_difference(written.timeline(), shift)) is not None:
            was, now = timeline.seconds()[frame], written.timeline().seconds()[frame]
            yield f"frame {frame} is shown at {now:.4f} s, and at {was:.4f} s in the source"
        if not reel.header.is_sequence:
            yield from compare_tracks(
                reel.header, written.header, self.mux_config.tracks, shift, _recordings(reel)
            )
            if "chapters" not in self.lost and read_chapters(reel.header.path) != read_chapters(self.path):
                yield "the chapters are not the source's"

    def read_pairs(
        self, reel: Reel, written: Reel, warnings: Sequence[str], *, threads: int = 1
    ) -> Generator[tuple[Picture, Picture], None, None]:
        """Yield each source frame with its output frame, while comparing their formats and side data.

        Raises `MediaError` at the first difference that none of `warnings` announces.
        """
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
        """Estimate the size of one encoded frame, in bytes."""
        if self.copies:
            return reel.size_bytes // reel.frames
        share = 0.6 if self.lossless else 0.2 if self.intra_only else 0.03
        return max(self.flat_frame_bytes, round(share * reel.header.raw_bytes))

    def check(self, reel: Reel) -> None:
        """Raise `RefusedError` if the output cannot hold the source's timing or copy its packets."""
        if not isinstance(reel, VideoReel):
            return
        index, source = reel.index(), reel.header.path
        if self.mux_config.output_timeline(reel.header, index.timeline) is None:
            raise RefusedError(f"{self.path}: cannot hold a variable frame rate; write to .mkv or .mov")
        shift = self.mux_config.time_shift(reel.header, index.timeline)
        if any(abs(start - shift) > SYNC_TOLERANCE for start in self.mux_config.track_starts):
            raise RefusedError(
                f"{self.path}: cannot hold sound that starts apart from the picture; write to .mkv"
            )
        if self.copies and reel.header.intra_only and not index.is_intra_only:
            raise RefusedError(f"{source}: only its opening is intra-frame; choose another --codec")
        if self.mux_config.tracks and (frame := index.find_clock_restart()):
            raise RefusedError(f"{source}: its clock starts again at frame {frame}; split the file there")

    def _encoded_frames(
        self, reel: Reel, parts: Sequence[OutputPart], tick: Callable[[], None]
    ) -> Generator[Iterable[EncodedFrame], None, None]:
        """Yield each part's packets, taken from its segment file, the source or the earlier output."""
        with (
            closing(_read_encoded_frames(reel.header.path, tick)) as source,
            closing(_read_encoded_frames(reel.header.path, tick)) as originals,  # for the data in DV frames
            closing(_read_encoded_frames(self.path, tick)) as earlier,
        ):
            for part in parts:
                changed = read_segment_file(part.origin) if isinstance(part.origin, Path) else ()
                if isinstance(part.origin, Path) and not self.copies:
                    yield changed
                    continue
                rest = earlier if part.origin == "output" else source if self.copies else iter(())
                if self.copies and self.codec == "dvvideo":
                    changed = _with_source_dv_data(changed, originals)
                yield _merge_frames(part.frames, changed, rest)

    def _join_parts(
        self,
        parts: Sequence[OutputPart],
        total: int,
        by_part: Iterable[Iterable[EncodedFrame]],
        tick: Callable[[], None],
    ) -> Iterator[EncodedFrame]:
        """Yield the encoded frames of all `parts` in order. Raises `MediaError` if a part lacks a frame."""
        check_parts(self.path, parts, total)
        for part, frames in zip(parts, by_part, strict=True):
            found = []
            for encoded in frames:
                found.append(encoded.frame)
                tick()
                yield encoded
            if sorted(found) != list(part.frames):
                raise MediaError(
                    f"{self.path}: frames {part.frames.start}-{part.frames.stop - 1} are not all in "
                    f"{part.origin}; delete the work directory and run again"
                )

    def _check_written(self, file: Path, frames: int, kept: set[int], tick: Callable[[], None]) -> None:
        """Demux `file`, and raise `MediaError` if the muxer silently dropped a frame or a `kept` track."""
        with open_video(file) as (container, picture):
            found, filled = 0, set()
            for packet in demux_packets(container, *container.streams):
                filled.add(packet.stream.index)
                if packet.stream.index == picture.index and not packet.is_discard:
                    found += 1
                    tick()
        if found != frames or len(filled) <= len(kept):
            lost = f"{frames - found} of {frames} frames" if found != frames else "a track"
            raise MediaError(f"{self.path}: the container lost {lost}; write to .mkv")


def _read_encoded_frames(path: Path, tick: Callable[[], None]) -> Generator[EncodedFrame, None, None]:
    """Yield the packets of an intra-only video as numbered frames. The file is opened on first use."""
    with open_video(path) as (container, stream):
        shown = (packet for packet in demux_packets(container, stream) if not packet.is_discard)
        for frame, packet in enumerate(shown):
            tick()
            yield EncodedFrame(frame, True, packet)


def _recordings(reel: Reel) -> list[Recording]:
    """Return the recordings that were joined in the source, or nothing if its clock never jumps."""
    return reel.index().recordings if isinstance(reel, VideoReel) else []


def _with_source_dv_data(
    repaired: Iterable[EncodedFrame], source: Iterator[EncodedFrame]
) -> Iterator[EncodedFrame]:
    """Give repaired DV frames the date, timecode, captions, flags and sound of the source's frames."""
    for encoded in repaired:
        original = next(other for other in source if other.frame == encoded.frame)
        yield encoded._replace(data=replace_dv_picture(memoryview(original.data), memoryview(encoded.data)))


def _merge_frames(
    frames: range, changed: Iterable[EncodedFrame], rest: Iterator[EncodedFrame]
) -> Iterator[EncodedFrame]:
    """Yield the encoded `frames` in order: each from `changed` if it is there, else from `rest`."""
    pending = iter(changed)
    upcoming = next(pending, None)
    for frame in frames:
        if upcoming and upcoming.frame == frame:
            yield upcoming
            upcoming = next(pending, None)
        elif copied := next((encoded for encoded in rest if encoded.frame == frame), None):
            yield copied
