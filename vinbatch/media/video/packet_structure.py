"""What the headers of MPEG-2 and H.264 packets tell an index: entry points, resets and frame order."""

import av
import numpy as np

from vinbatch.media.video.h264 import H264Framing
from vinbatch.media.video.mpeg2 import Mpeg2Headers


class PacketStructure:
    """Reads the headers of a track's packets, which must be given in file order."""

    def __init__(self, codec: str, extradata: bytes) -> None:
        self._is_mpeg2 = self._is_plain = codec == "mpeg2video"
        self._h264 = H264Framing(extradata) if codec == "h264" else None
        self._buffer_size: tuple[int, ...] | None = None
        self._sequences: set[bytes] = set()
        self._field_flags: set[tuple[int, int]] = set()
        self._is_b_picture: list[bool] = []

    def add(self, packet: av.Packet) -> tuple[bool, bool]:
        """Return whether the next packet is an entry point, and whether the decoder must be reset for it."""
        if not self._is_mpeg2:
            return bool(self._h264 and packet.is_keyframe and self._h264.is_idr(memoryview(packet))), False
        headers, is_resized = Mpeg2Headers(memoryview(packet)), False
        self._is_plain = self._is_plain and headers.is_plain_frame and len(self._sequences) < 2
        if self._is_plain:
            self._sequences.update([headers.sequence_without_matrices] if headers.sequence else [])
            self._field_flags.add(headers.field_flags)
            self._is_b_picture.append(headers.is_b_picture)
        # FFmpeg's MPEG-2 decoder drops the frame that it holds when its buffers change size.
        if size := headers.buffer_size:
            is_resized, self._buffer_size = self._buffer_size not in (None, size), size
        return packet.is_keyframe and headers.is_entry_point, is_resized

    def display_order(self) -> np.ndarray | None:
        """Return the packet of each frame, if all are MPEG-2 frames of one format without user data."""
        if not (self._is_plain and len(self._sequences) == len(self._field_flags) == 1):
            return None
        # A B-frame is shown at once, and any other frame when the next such frame arrives.
        moments = np.arange(len(self._is_b_picture))
        anchors = np.flatnonzero(~np.array(self._is_b_picture))
        moments[anchors] = np.append(anchors[1:], len(moments))[: len(anchors)]
        return np.argsort(moments)
