"""Noticing, without decoding, that a video file is damaged or cut short."""

import zlib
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


class Inspector:
    """Sees every packet of the picture track, and raises `ValueError` at the first sign of damage."""

    def __init__(
        self,
        header: Header,
        container: InputContainer,
        stream: av.VideoStream,
        logged: list[tuple[int, str, str]],
    ) -> None:
        self._header, self._stream, self._logged = header, stream, logged
        self._format = container.format.name
        self._packets = self._last_dts = 0
        self._checksummed = False
        self.frames = 0

    def see(self, packet: av.Packet) -> None:
        self._check_log()
        if packet.is_corrupt:
            raise ValueError("its packet is incomplete")
        if self._header.codec == "ffv1":
            self._check_slices(packet)
        self._packets += 1
        self._last_dts = packet.dts or 0
        self.frames += not packet.is_discard

    def finish(self) -> None:
        self._check_log()
        if self._ends_early():
            raise ValueError("the file ends early")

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
