"""Segment files: the encoded frames of one segment, in decoding order.

After the signature, each record is a frame number, a key flag, a size and that many bytes: a packet,
a patch or a whole image file. Times are not stored, as they come from the source when stitching.
VP8 and VP9 code alpha apart from their packets: it is a record of its own, just before its frame's.
"""

import os
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Final, NamedTuple

import av

from vinbatch.job.errors import MediaError
from vinbatch.job.files import atomic
from vinbatch.job.storage.path import S3Path
from vinbatch.media.av_frames import make_packet_side_data
from vinbatch.media.errors import translate_errors
from vinbatch.media.picture import Picture

_SIGNATURE = b"vinbatch segment 1\n"
_RECORD_HEADER = struct.Struct("<q?q")
_ALPHA_RECORD = -2  # in place of a frame number
ALPHA_SIDE_DATA: Final = "matroska_block_additional"
_END_RECORD = _RECORD_HEADER.pack(-1, False, 0)


class EncodedFrame(NamedTuple):
    """One encoded frame: its number, whether it is a key frame, and its packet or image file."""

    frame: int
    key: bool
    data: bytes | bytearray | av.Packet


class SegmentFileWriter:
    """Passes pictures to an encoder that stores its packets in a segment file, and lists the frames."""

    def __init__(self, encode: Callable[[int, Picture, Picture | None], None]) -> None:
        self._encode = encode
        self.frames: list[int] = []

    def write(self, frame: int, picture: Picture, original: Picture | None = None) -> None:
        """Encode and store the picture of frame number `frame`. Frames must come in rising order."""
        self._encode(frame, picture, original)
        self.frames.append(frame)


@contextmanager
def write_segment_file(
    file: Path,
    encode: Callable[[int, Picture, Picture | None], Iterable[EncodedFrame]],
    flush: Callable[[], Iterable[EncodedFrame]] = tuple,
) -> Iterator[SegmentFileWriter]:
    """Yield a writer that encodes pictures with `encode` and stores them in the segment file `file`.

    Leaving the block calls `flush`, checks that each picture gave one record, and syncs the file.
    """
    stored: list[int] = []

    def store(make: Callable[[], Iterable[EncodedFrame]]) -> None:
        """Append the encoded frames that `make()` returns to the file."""
        with _translate_write_errors(file):
            for encoded in make():
                _write_record(descriptor, encoded)
                stored.append(encoded.frame)

    with _create(file) as descriptor:
        writer = SegmentFileWriter(lambda *given: store(lambda: encode(*given)))
        yield writer
        store(flush)
        if sorted(stored) != writer.frames:
            raise MediaError(
                f"{file}: the encoder gave {len(stored)} frames for {len(writer.frames)}; try another --codec"
            )


def save_segment_file(file: Path, frames: Iterable[EncodedFrame]) -> None:
    """Write frames that are already encoded as the segment file `file`."""
    with _create(file) as descriptor, _translate_write_errors(file):
        for encoded in frames:
            _write_record(descriptor, encoded)


@contextmanager
def _create(file: Path) -> Iterator[int]:
    """Yield the descriptor of a new segment file. Leaving the block ends the file and syncs it."""
    with ExitStack() as stack:
        with _translate_write_errors(file):
            local = stack.enter_context(atomic(file)) if isinstance(file, S3Path) else file
            descriptor = stack.enter_context(local.open("wb", buffering=0)).fileno()
            _write_all(descriptor, _SIGNATURE)
        yield descriptor
        with _translate_write_errors(file):
            _write_all(descriptor, _END_RECORD)
            os.fsync(descriptor)


def _write_record(descriptor: int, encoded: EncodedFrame) -> None:
    """Append one encoded frame, after its alpha if that is coded apart."""
    frame, key, data = encoded
    if isinstance(data, av.Packet) and data.has_sidedata(ALPHA_SIDE_DATA):
        alpha = bytes(data.get_sidedata(ALPHA_SIDE_DATA))
        _write_all(descriptor, _RECORD_HEADER.pack(_ALPHA_RECORD, False, len(alpha)) + alpha)
    _write_all(descriptor, _RECORD_HEADER.pack(frame, key, memoryview(data).nbytes))
    _write_all(descriptor, data)


def read_segment_file(file: Path) -> Iterator[EncodedFrame]:
    """Yield the encoded frames of a segment file. Raises `MediaError` if the file is damaged."""
    with (
        translate_errors(f"{file}: damaged segment", "run the same command again"),
        file.open("rb") as handle,
    ):
        if handle.read(len(_SIGNATURE)) != _SIGNATURE:
            raise ValueError("not a segment file of this version")
        alpha, end = b"", handle.seek(0, os.SEEK_END)
        handle.seek(len(_SIGNATURE))
        while (head := handle.read(_RECORD_HEADER.size)) != _END_RECORD:
            frame, key, size = _RECORD_HEADER.unpack(head)
            if not 0 < size <= end - handle.tell():
                raise ValueError(f"frame {frame} is cut short")
            if frame == _ALPHA_RECORD:
                alpha = handle.read(size)
                continue
            packet = av.Packet(size)
            handle.readinto(packet)
            if alpha:
                packet.set_sidedata(make_packet_side_data(ALPHA_SIDE_DATA, alpha))
                alpha = b""
            yield EncodedFrame(frame, key, packet)


def _translate_write_errors(file: Path) -> AbstractContextManager[None]:
    """Return a context that turns errors into a `MediaError` saying that `file` cannot be written."""
    return translate_errors(f"{file}: cannot be written", "check the disk, then run the same command again")


def _write_all(descriptor: int, data: bytes | bytearray | av.Packet) -> None:
    """Write all of `data` to a file descriptor, continuing after partial writes."""
    rest = memoryview(data)
    while rest:
        rest = rest[os.write(descriptor, rest) :]
