"""Reading any range of a video's frames, exactly as one straight decode gives them."""

from bisect import bisect_right
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import chain, islice, pairwise, takewhile
from pathlib import Path

import av
import numpy as np
from av.container import InputContainer
from av.video.frame import PictureType

from vinbatch.job.files import digest, stamp
from vinbatch.media.av_frames import filter_frame, frame_to_picture, parse_pix_fmt, read_side_data
from vinbatch.media.errors import MEDIA_EXCEPTIONS, error_reason, translate_errors
from vinbatch.media.metadata import FormatChange, FrameMetadata
from vinbatch.media.picture import Picture
from vinbatch.media.reel import FrameTimes, Header, Reel
from vinbatch.media.video.demux import (
    container_name,
    damaged_frame_error,
    demux_packets,
    make_decoder,
    open_video,
    truncation_error,
)
from vinbatch.media.video.frame_formats import summarise_in_header
from vinbatch.media.video.index import (
    INDEX_VERSION,
    NO_TIMESTAMP,
    VideoIndex,
    build_index,
    decode_numbered_packets,
)

_MAX_REORDERING = 64  # no decoder gives a frame this many packets out of turn
# Runs of fewer frames, as in telecined MPEG-2, do not divide a shot. Such a shot is repaired by fields.
_MIN_RUN_FRAMES = 5


@dataclass(frozen=True)
class VideoReel(Reel):
    """A video file opened for reading, with its index stored in `index_file`."""

    index_file: Path

    def index(self) -> VideoIndex:
        """Load the index from its file, or build it again if that is missing or damaged."""
        return VideoIndex.load(self.index_file) or build_index(self.header, lambda: None)

    def timeline(self) -> FrameTimes:
        """Return the presentation time of each frame, from the index."""
        return self.index().timeline

    def lossless_sizes(self) -> np.ndarray | None:
        """Return each frame's compressed size in bytes if the video is intra-only FFV1, else None."""
        if self.header.codec != "ffv1":
            return None
        index = self.index()
        return index.frame_sizes if index.is_intra_only else None

    def prores_packets(self, frames: range) -> Generator[bytes, None, None]:
        """Yield the coded `frames` if the source is ProRes of one format. It stops at any irregularity."""
        if self.header.codec != "prores" or self.header.changes or not frames:
            return
        index = self.index()
        wanted = index.frame_packets[frames.start : frames.stop].tolist()
        with suppress(*MEDIA_EXCEPTIONS), self.packets_from(index, wanted[0]) as (_, numbered):
            for expected, (number, packet) in zip(wanted, numbered, strict=False):
                if number != expected or not index.matches_packet(number, packet):
                    return
                yield bytes(packet)

    def format_boundaries(self) -> list[int]:
        """Return the frames at which the format changes, leaving out flags that flip every few frames."""
        if not self.header.changes:
            return []
        runs = self.index().runs
        lengths = np.diff([*(run.frame for run in runs), self.frames])
        return [
            new.frame
            for (old, new), around in zip(pairwise(runs), pairwise(lengths), strict=True)
            if max(around) >= _MIN_RUN_FRAMES or old.format[:2] != new.format[:2]
        ]

    def is_interlaced(self, frames: range) -> bool:
        """Return whether any of `frames` is interlaced."""
        if not self.header.changes:
            return self.header.interlaced
        runs = self.index().runs
        first, last = (_run_number(runs, frame) for frame in (frames[0], frames[-1]))
        return any(run.format.interlaced for run in runs[first : last + 1])

    @property
    def warnings(self) -> list[str]:
        """Warnings about contradictory tags, joined recordings and truncation in this source."""
        index, changing = self.index(), self.header.first_changes()
        notes = [note for name, note in self.header.overruled if name not in changing]
        if index.recordings:
            frame = int(np.argmax(index.timeline.seconds() > index.recordings[0].end - 0.001))
            joined = f"it holds {len(index.recordings)} recordings, the second from frame {frame}"
            notes.append(f"{joined}; their times are changed so that each follows the one before")
        if index.truncation:
            notes.append(f"it stops early ({index.truncation}); the output has frames 0-{self.frames - 1}")
        return [f"{self.header.path}: {note}" for note in notes]

    def read(self, frames: range, *, threads: int = 1) -> Generator[Picture, None, None]:
        """Decode `frames` and yield their pictures, each with its own format and side data."""
        index = self.index()
        with closing(self.decode(frames, threads=threads, index=index)) as decoded:
            for number, frame in enumerate(decoded, frames.start):
                side_data = read_side_data(frame) if self.header.ancillary else {}
                metadata = FrameMetadata(index.runs[_run_number(index.runs, number)].format, side_data)
                yield replace(self.to_picture(frame), metadata=metadata)

    def decode(
        self, frames: range, *, threads: int = 1, index: VideoIndex | None = None
    ) -> Generator[av.VideoFrame, None, None]:
        """Yield `frames` as the decoder gives them. Raises `MediaError` at a damaged or missing frame."""
        if frames and not 0 <= frames.start < frames.stop <= self.frames:
            raise IndexError(f"{frames} is outside the reel's {self.frames} frames")
        index, number, faults = index or self.index(), frames.start, []
        keys = _candidate_key_packets(index, frames.start) if frames else []
        if self.header.codec == "mpeg2video" and self.header.find_ancillary("A53_CC"):
            keys = keys[1:] or keys  # captions of B-frames that a seek skips would be added to the next frame
        for key in keys:
            try:
                with closing(self._decode_from(index, key, range(number, frames.stop), threads)) as decoded:
                    for frame in decoded:
                        if frame.is_corrupt:
                            raise damaged_frame_error(
                                self.header.path, number, "the decoder had to conceal errors"
                            )
                        yield frame
                        number += 1
            except MEDIA_EXCEPTIONS as error:
                faults.append(error_reason(error))
            if number == frames.stop or len(faults) > (0 if index.is_intra_only else 1):
                break
        if number < frames.stop:
            raise damaged_frame_error(
                self.header.path, number, faults[-1] if faults else "the decoder skips it"
            )

    def to_picture(self, frame: av.VideoFrame) -> Picture:
        """Return a decoded frame's samples, converted first if its size or pixel format is not frame 0's."""
        header = self.header
        same_size = (frame.width, frame.height) == (header.width, header.height)
        if not same_size or parse_pix_fmt(frame.format.name) != parse_pix_fmt(header.pix_fmt):
            frame = _convert_to_header_format(frame, header)
        return frame_to_picture(frame, header.layout)

    def _decode_from(
        self, index: VideoIndex, key: int, frames: range, threads: int
    ) -> Generator[av.VideoFrame, None, None]:
        """Yield `frames`, decoding from packet number `key`. Stop early if they do not match the index."""
        frame_packets = index.frame_packets
        number = int(
            np.argmax(frame_packets == frame_packets[frames.start])
        )  # one packet can give two frames
        last = (
            int(frame_packets[frames.start : frames.stop].max())
            if index.is_intra_only
            else len(index.packets)
        )
        with self.packets_from(index, key) as (stream, numbered):
            wanted = takewhile(lambda pair: pair[0] <= last and index.matches_packet(*pair), numbered)
            reached = False
            for frame in decode_numbered_packets(make_decoder(stream, threads), wanted, index.packets):
                if frame.pts == key and key and frame.pict_type in (PictureType.P, PictureType.B):
                    return  # the container calls it a key frame, but it is none
                if frame.pts != frame_packets[number]:
                    if reached or (frame.pts or 0) > frame_packets[number] + _MAX_REORDERING:
                        return
                    continue
                reached = True
                if number >= frames.start:
                    yield frame
                number += 1
                if number == frames.stop:
                    return

    @contextmanager
    def packets_from(
        self, index: VideoIndex, key: int
    ) -> Iterator[tuple[av.VideoStream, Iterator[tuple[int, av.Packet]]]]:
        """Yield the stream and its (number, packet) pairs from packet `key` on, by seeking if possible."""
        if key:
            with open_video(self.header.path) as (container, stream):
                if numbered := _seek(container, stream, index, key):
                    yield stream, numbered
                    return
        with open_video(self.header.path) as (container, stream):
            yield stream, islice(enumerate(demux_packets(container, stream)), key, None)


def open_video_reel(
    header: Header, cache: Path, tick: Callable[[], None], *, allow_truncated: bool = False
) -> VideoReel:
    """Open a video for reading. Its index is loaded from the folder `cache`, or built and stored there.

    Raises `MediaError` if the file stops early, unless `allow_truncated`.
    """
    size, modified = stamp(header.path)
    file = cache / f"index-v{INDEX_VERSION}-{digest(header.path.name, size, modified)}.npz"
    index = VideoIndex.load(file)
    if index is None:
        index = build_index(header, tick)
        with translate_errors(
            f"{file}: cannot be written", "check the disk, then run the same command again"
        ):
            index.save(file)
    if index.truncation and not allow_truncated:
        raise truncation_error(header.path, len(index.frame_packets), index.truncation)
    header = summarise_in_header(
        replace(header, truncated=bool(index.truncation)), index.runs, index.ancillary
    )
    return VideoReel(header, len(index.frame_packets), size, file)


def _run_number(runs: list[FormatChange], frame: int) -> int:
    """Return the position in `runs` of the run that holds `frame`."""
    return bisect_right(runs, frame, key=lambda run: run.frame) - 1


def _convert_to_header_format(frame: av.VideoFrame, header: Header) -> av.VideoFrame:
    """Return `frame` at the header's size and pixel format. Interlaced frames are scaled field by field."""
    scale = f"{header.width}:{header.height}:interl=-1:flags=bicubic+accurate_rnd+bitexact"
    return filter_frame(frame, ("scale", scale), ("format", header.pix_fmt))


def _candidate_key_packets(index: VideoIndex, frame: int) -> list[int]:
    """Return the numbers of key packets from which `frame` may be decoded, nearest first."""
    is_key, earlier = index.packets["key"], index.frame_packets[: frame + 1]
    keys = earlier[is_key[earlier] & (earlier <= earlier[-1])]
    return list(dict.fromkeys([*_pick_going_back(keys), int(np.argmax(is_key))]))


def _pick_going_back(candidates: np.ndarray) -> list[int]:
    """Return the last of `candidates`, then the 2nd, 4th, 16th and 64th from the end, where they exist."""
    return [int(candidates[-back]) for back in (1, 2, 4, 16, 64) if back <= len(candidates)]


def _seek(
    container: InputContainer, stream: av.VideoStream, index: VideoIndex, key: int
) -> Iterator[tuple[int, av.Packet]] | None:
    """Seek to packet number `key`, and return the (number, packet) pairs from there, or None on failure.

    A seek may land too late, so the packet reached is checked, and earlier key frames are tried.
    """
    table = index.packets
    for aim in _pick_going_back(np.flatnonzero(table["key"][: key + 1])):
        time = table["pts"][aim] if table["pts"][aim] != NO_TIMESTAMP else table["dts"][aim]
        try:
            if index.recordings and container_name(container) != "flv":  # a time may occur more than once
                container.seek(int(table["pos"][: aim + 1].max()), unsupported_byte_offset=True)
            else:
                container.seek(int(time), stream=stream)
            source = demux_packets(container, stream)
            for packet in islice((packet for packet in source if packet.is_keyframe), 4):
                number = index.find_packet(packet)
                if number is not None and number <= key:
                    return islice(enumerate(chain([packet], source), number), key - number, None)
                if number is not None:
                    break
        except av.FFmpegError:  # also when the seek lands inside a frame, as in DV that changes its system
            return None
    return None
