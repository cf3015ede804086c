"""A long-GOP video as an output that keeps the source's packets wherever no repair reaches."""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import av
import numpy as np

from vinbatch.job.errors import MediaError
from vinbatch.media.av_frames import frame_to_picture
from vinbatch.media.encoder import EncoderConfig, FrameEncoder
from vinbatch.media.errors import translate_errors
from vinbatch.media.output import OutputPart, SegmentWriter
from vinbatch.media.picture import Picture
from vinbatch.media.reel import Reel
from vinbatch.media.segment_file import EncodedFrame, read_segment_file, save_segment_file, write_segment_file
from vinbatch.media.video.index import VideoIndex
from vinbatch.media.video.reader import VideoReel
from vinbatch.media.video.splice.gops import GopTable
from vinbatch.media.video.splice.patches import apply_patch, make_patch
from vinbatch.media.video.splice.splicers import SpliceError, Splicer
from vinbatch.media.video.writer import VideoTarget

_PACKETS_PROVEN = 4  # after a join; they include each kind of frame
_HEADER_BYTES = 4096  # kept of each replaced packet


@dataclass(frozen=True)
class SplicedTarget(VideoTarget):
    """Segments hold patches. Runs of whole GOPs are encoded from those, and stitched between the source's."""

    splicer: Splicer

    def segment_writer(
        self, reel: Reel, file: Path, *, threads: int = 1
    ) -> AbstractContextManager[SegmentWriter]:
        """Return a context that yields a writer which stores each frame's patch in the segment `file`."""

        def patch(frame: int, picture: Picture, original: Picture | None) -> list[EncodedFrame]:
            assert original
            return [EncodedFrame(frame, True, make_patch(original, picture))]

        return write_segment_file(file, patch)

    def runs_to_encode(self, reel: Reel, repaired: Iterable[int]) -> list[range]:
        """Return the GOPs with a repaired frame, and the frames predicted from them, as ranges of frames."""
        return self._source(reel).gops.runs_to_encode(repaired)

    def encode_run(
        self, reel: Reel, run: range, segments: Sequence[Path], file: Path, tick: Callable[[], None]
    ) -> None:
        """Encode `run` with the patches in the files `segments`, prove its join, and write it to `file`."""
        patches = {
            frame: bytes(data)
            for each in segments
            for frame, _, data in read_segment_file(each)
            if frame in run
        }
        subject = f"{self.path}: frames {run.start}-{run.stop - 1} cannot be joined to the source's"
        with translate_errors(subject, f"encode every frame with --codec {self.codec}"):
            encoded = self._source(reel).encode(run, self.mux_config.encoder_config, patches, tick)
        save_segment_file(file, encoded)

    def _encoded_frames(
        self, reel: Reel, parts: Sequence[OutputPart], tick: Callable[[], None]
    ) -> Generator[Iterable[EncodedFrame], None, None]:
        """Yield each part's packets: an encoded run's, or the source's."""
        source = self._source(reel)
        with closing(source.packets(0, tick)) as packets:
            for part in parts:
                if part.origin == "output":
                    raise MediaError(f"{self.path}: changed while the job ran; run the same command again")
                yield (
                    read_segment_file(part.origin)
                    if isinstance(part.origin, Path)
                    else source.copy(part.frames, packets)
                )

    def _source(self, reel: Reel) -> "SplicedSource":
        """Load the index of the source."""
        assert isinstance(reel, VideoReel)
        index = reel.index()
        return SplicedSource(
            reel, index, GopTable(index, has_open_gops=self.splicer.has_open_gops), self.splicer
        )


@dataclass(frozen=True)
class SplicedSource:
    """A long-GOP source, from which GOPs are copied or encoded again."""

    reel: VideoReel
    index: VideoIndex
    gops: GopTable
    splicer: Splicer

    def packets(
        self, start: int, tick: Callable[[], None] = lambda: None
    ) -> Generator[EncodedFrame, None, None]:
        """Yield the packets from number `start` on, in decoding order. Those without a frame have -1."""
        with self.reel.packets_from(self.index, start) as (_, numbered):
            for number, packet in islice(numbered, len(self.index.packets) - start):
                if not self.index.matches_packet(number, packet):
                    raise MediaError(f"{self.reel.header.path}: differs from its index; run the job again")
                tick()
                yield EncodedFrame(int(self.gops.packet_frames[number]), packet.is_keyframe, packet)

    def copy(self, frames: range, packets: Iterator[EncodedFrame]) -> Iterator[EncodedFrame]:
        """Take the packets of `frames` from `packets`. Only the first GOP may lack its leading frames."""
        first = self.gops.gop_of(frames.start)
        dropped = frames.start - first.frames.start
        for copied in islice((packet for packet in packets if packet.frame in frames), len(frames)):
            if dropped and copied.frame in first.frames:
                copied = self.splicer.without_leading(copied, dropped, copied.frame == frames.start)
            yield copied

    def encode(
        self, run: range, config: EncoderConfig, patches: dict[int, bytes], tick: Callable[[], None]
    ) -> list[EncodedFrame]:
        """Return the new packets of `run`. Raises `SpliceError` unless the next frames decode exactly."""
        entry, replaced, following = self._read_around(run)
        encoder, encoded = FrameEncoder(config, self.reel.header), []
        stop = max((copied.frame + 1 for copied in following), default=run.stop)
        with closing(self.reel.read(range(run.start, stop))) as pictures:
            for frame, picture in zip(run, pictures, strict=False):
                encoded += encoder.encode(
                    frame, apply_patch(picture, patches[frame]) if frame in patches else picture
                )
                tick()
            encoded = list(self._conform([*encoded, *encoder.flush()], run, entry, replaced))
            expected = dict(enumerate(pictures, run.stop))
        self._prove([*encoded, *following], expected, tick)
        return encoded

    def _read_around(self, run: range) -> tuple[EncodedFrame, dict[int, bytes], list[EncodedFrame]]:
        """Return an entry packet, the start of each packet of `run`, and the first few after it."""
        first, last = (self.gops.gop_of(min(frame, self.reel.frames - 1)) for frame in (run.start, run.stop))
        may_follow = last.is_copyable and run.stop == last.frames.start + last.leading
        with closing(self.packets(first.packets.start)) as packets:
            count = last.packets.start + last.leading + _PACKETS_PROVEN if may_follow else last.packets.stop
            near = list(islice(packets, min(count, last.packets.stop) - first.packets.start))
        nearest = first if first.is_copyable else next(gop for gop in self.gops.gops if gop.is_copyable)
        if nearest is first:
            entry = near[0]
        else:
            with closing(self.packets(nearest.packets.start)) as packets:
                entry = next(packets)
        replaced = {frame: bytes(memoryview(data)[:_HEADER_BYTES]) for frame, _, data in near if frame in run}
        following = list(self.copy(last.frames[last.leading :], iter(near))) if may_follow else []
        return entry._replace(frame=nearest.frames.start), replaced, following

    def _conform(
        self, encoded: list[EncodedFrame], run: range, entry: EncodedFrame, replaced: dict[int, bytes]
    ) -> Iterator[EncodedFrame]:
        """Yield an encoder's packets as the track must store them."""
        if sorted(each.frame for each in encoded) != list(run):
            raise SpliceError(f"the encoder gave {len(encoded)} frames for {len(run)}")
        for turn, each in enumerate(encoded, run.start):
            if turn - each.frame > self.gops.reorder_depth:
                raise SpliceError("the encoder reorders frames further than the source does")
            yield self.splicer.conform(each, turn, entry, replaced.get(each.frame, b""))

    def _prove(
        self, packets: list[EncodedFrame], expected: dict[int, Picture], tick: Callable[[], None]
    ) -> None:
        """Decode `packets`, and raise `SpliceError` unless all are whole and the `expected` frames exact."""
        header, shown = self.reel.header, []
        decoder = av.Codec(header.codec, "r").create("video")
        decoder.extradata, decoder.thread_count = self.splicer.extradata or None, 1
        decoder.reorder_depth = self.gops.reorder_depth
        for each in [*packets, None]:
            packet = each and av.Packet(bytes(memoryview(each.data)))
            if each and packet:
                packet.pts = each.frame
            for frame in decoder.decode(packet):
                shown.append(frame.pts)
                was = expected.get(shown[-1] or 0)
                now = frame_to_picture(frame, header.layout)
                if frame.is_corrupt or (was and not all(map(np.array_equal, was.planes, now.planes))):
                    raise SpliceError(f"frame {frame.pts} would not decode as it does in the source")
                tick()
        if shown != sorted(each.frame for each in packets):
            raise SpliceError("a decoder would drop or reorder frames at a join")
