"""Noticing, without decoding, that a video file is damaged or cut short."""

import zlib
from collections.abc import Iterator
from pathlib import Path

import av
from av.container import InputContainer

from vinbatch.job.errors import MediaError
from vinbatch.media.reel import Header
from vinbatch.media.video import matroska

_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
_ONES = 0xFFFFFFFF


def error(path: Path, frame: int, reason: str) -> MediaError:
    return MediaError(f"{path}: frame {frame} is damaged or missing ({reason}); restore the file from a copy")


def truncation_error(path: Path, frames: int, reason: str) -> MediaError:
    """Return the error for a file that stops after `frames` whole frames, with the way to repair those."""
    return MediaError(
        f"{path}: frame {frames} is damaged or missing ({reason}); if the recording stopped there, add "
        f"--allow-truncated to repair frames 0-{frames - 1}; if a transfer was cut short, copy the file again"
    )


class Inspector:
    """Checks every packet of the picture track. `truncation` says why the file is taken to stop early."""

    def __init__(
        self,
        header: Header,
        container: InputContainer,
        stream: av.VideoStream,
        logged: list[tuple[int, str, str]],
    ) -> None:
        self._header, self._stream, self._logged = header, stream, logged
        self._format = container.format.name
        self._file_size = header.path.stat().st_size
        self._packets = self._last_dts = self._dv_end = 0
        self._checksummed = False
        self.frames = 0
        self.truncation = ""

    def check_packets(self, source: Iterator[av.Packet]) -> Iterator[av.Packet]:
        """Yield the whole packets. Raise `ValueError` at damage, unless it is only that the file stops."""
        try:
            for packet in source:
                if self._is_incomplete(packet):
                    if next(source, None) is not None:
                        raise ValueError("its packet is incomplete")
                    self.truncation = "the file ends inside this frame"
                    return
                self._check_log()
                if self._header.codec == "ffv1":
                    self._check_slices(packet)
                self._packets += 1
                self._last_dts = packet.dts or 0
                self.frames += not packet.is_discard
                yield packet
        except av.FFmpegError:
            if not self._ends_early():
                raise
        if self._ends_early() or any("ended prematurely" in text for _, _, text in self._logged):
            self.truncation = "the file ends early"
        else:
            self._check_log()

    def _is_incomplete(self, packet: av.Packet) -> bool:
        """Say whether part of a packet is missing. In MPEG-TS, the flag for that also marks a clean join."""
        if self._format == "dv":
            # This demuxer completes a short frame with bytes of the one before, and its positions are wrong
            # after a change between NTSC and PAL.
            self._dv_end = (self._dv_end or packet.pos or 0) + packet.size
            return self._dv_end > self._file_size
        return packet.is_corrupt and self._format not in ("mpegts", "mpeg")

    def _check_log(self) -> None:
        """Matroska's demuxer skips damaged clusters, and says so only in the log."""
        for _, component, text in self._logged:
            if component == self._format and component.startswith("matroska"):
                raise ValueError(text)
        self._logged.clear()

    def _check_slices(self, packet: av.Packet) -> None:
        """Each slice with a CRC leaves remainder 0, and so does the packet (RFC 9043, 4.9.3).

        The decoder hides a bad slice behind the frame before. zlib's CRC is FFV1's with bits reversed.
        """
        if not self._checksummed and self._packets > 1:
            return
        sound = zlib.crc32(bytes(packet).translate(_REVERSED_BITS), _ONES) == _ONES
        if self._packets and sound != self._checksummed:
            self.frames -= sound  # then it was the first frame that failed
            raise ValueError("a slice fails its checksum")
        self._checksummed = sound

    def _ends_early(self) -> bool:
        stream, kind = self._stream, self._format.split(",")[0]
        if kind == "matroska":
            return matroska.is_cut_short(self._header.path)
        if kind == "mov":
            return self._packets < sum(entry.size > 0 for entry in stream.index_entries)
        if kind == "mxf":
            return self._packets < (stream.duration or 0)
        if kind == "avi":  # its count includes empty packets, which repeat the frame before
            return self._last_dts + 1 < stream.frames and _riff_is_cut_short(self._header.path)
        return False


def _riff_is_cut_short(path: Path) -> bool:
    size, end = path.stat().st_size, 0
    with path.open("rb") as file:
        while (head := file.read(8))[:4] == b"RIFF":
            end += 8 + int.from_bytes(head[4:], "little")
            file.seek(end)
    return end > size
