"""Segment files: the encoded frames of one segment, in decoding order.

After the signature, each record is a frame number, a key flag, a size and that many bytes: a packet
or a whole image file. Times are not stored, as they come from the source when stitching. VP8 and VP9 code
alpha apart from their packets: it is a record of its own, just before its frame's.
"""

import os
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Final, NamedTuple

import av

from vinbatch.job.errors import MediaError
from vinbatch.media.faults import reported
from vinbatch.media.picture import Picture
from vinbatch.media.pixels import make_packet_side_data

_SIGNATURE = b"vinbatch segment 1\n"
_RECORD = struct.Struct("<q?q")
_ALPHA_RECORD = -2  # in place of a frame number
ALPHA_SIDE_DATA: Final = "matroska_block_additional"
_END = _RECORD.pack(-1, False, 0)


class Coded(NamedTuple):
    """One encoded frame."""

    frame: int
    key: bool
    data: bytes | bytearray | av.Packet


class Writer:
    """Hands pictures to an encoder and stores what comes back."""

    def __init__(self, encode: Callable[[int, Picture], None]) -> None:
        self._encode = encode
        self.frames: list[int] = []

    def write(self, frame: int, picture: Picture) -> None:
        self._encode(frame, picture)
        self.frames.append(frame)


@contextmanager
def writing(
    file: Path,
    encode: Callable[[int, Picture], Iterable[Coded]],
    flush: Callable[[], Iterable[Coded]] = tuple,
) -> Iterator[Writer]:
    """Yield a writer of `file`; at the end, check that each picture gave one record, and sync."""
    stored: list[int] = []

    def store(make: Callable[[], Iterable[Coded]]) -> None:
        with _reported(file):
            for frame, key, data in make():
                if isinstance(data, av.Packet) and data.has_sidedata(ALPHA_SIDE_DATA):
                    alpha = bytes(data.get_sidedata(ALPHA_SIDE_DATA))
                    _write_all(handle.fileno(), _RECORD.pack(_ALPHA_RECORD, False, len(alpha)) + alpha)
                _write_all(handle.fileno(), _RECORD.pack(frame, key, memoryview(data).nbytes))
                _write_all(handle.fileno(), data)
                stored.append(frame)

    with _reported(file):
        handle = file.open("wb", buffering=0)
    with handle:
        with _reported(file):
            _write_all(handle.fileno(), _SIGNATURE)
        writer = Writer(lambda frame, picture: store(lambda: encode(frame, picture)))
        yield writer
        store(flush)
        if sorted(stored) != writer.frames:
            raise MediaError(
                f"{file}: the encoder gave {len(stored)} frames for {len(writer.frames)}; try another --codec"
            )
        with _reported(file):
            _write_all(handle.fileno(), _END)
            os.fsync(handle.fileno())


def read(file: Path) -> Iterator[Coded]:
    """Yield a segment file's records."""
    with reported(f"{file}: damaged segment", "run the same command again"), file.open("rb") as handle:
        if handle.read(len(_SIGNATURE)) != _SIGNATURE:
            raise ValueError("not a segment file of this version")
        alpha = b""
        while (head := handle.read(_RECORD.size)) != _END:
            frame, key, size = _RECORD.unpack(head)
            if not 0 < size <= os.fstat(handle.fileno()).st_size - handle.tell():
                raise ValueError(f"frame {frame} is cut short")
            if frame == _ALPHA_RECORD:
                alpha = handle.read(size)
                continue
            packet = av.Packet(size)
            handle.readinto(packet)
            if alpha:
                packet.set_sidedata(make_packet_side_data(ALPHA_SIDE_DATA, alpha))
                alpha = b""
            yield Coded(frame, key, packet)


def _reported(file: Path) -> AbstractContextManager[None]:
    return reported(f"{file}: cannot be written", "check the disk, then run the same command again")


def _write_all(descriptor: int, data: bytes | bytearray | av.Packet) -> None:
    rest = memoryview(data)
    while rest:
        rest = rest[os.write(descriptor, rest) :]
