"""Previews: decoding frames on demand, and turning a part of one into a small image for a screen."""

import threading
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Generator
from dataclasses import replace
from functools import cache, cached_property
from typing import Literal

import cv2
import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.job.system import usable_cores
from vinbatch.masks.orientation import as_shown, shown_size
from vinbatch.media.picture import Picture
from vinbatch.media.reel import Header, Reel
from vinbatch.media.sequence.reader import list_image_files

Layer = Literal["before", "after", "difference", "mask"]
Look = Literal["video", "log", "linear", "pq", "hlg"]  # how samples stand for light

_CACHE_BYTES = 200 << 20  # of decoded pictures, for each reel
_MAX_FRAMES_SKIPPED = 2, 24  # decoded and dropped to avoid a seek: in intra-frame video, and in long GOPs
_MAX_DECODER_THREADS = 4
_BACKWARD_FRAMES = 12  # a step back in a long GOP decodes this many, ready for the next steps


class FrameReader:
    """Reads any frame of a reel. It keeps the latest pictures, and the decoder where it stopped."""

    def __init__(self, reel: Reel) -> None:
        self._reel = reel
        self._lock = threading.Lock()
        self._pictures: OrderedDict[int, Picture] = OrderedDict()
        self._capacity = int(np.clip(_CACHE_BYTES // (2 * reel.header.raw_bytes), 2, 100))
        self._decoder: Generator[Picture, None, None] | None = None
        # With threads, a ProRes or DNxHD decoder works on later frames too, which only slows a jump.
        gains = reel.header.codec == "ffv1" or not reel.header.intra_only
        self._threads = min(usable_cores(), _MAX_DECODER_THREADS) if gains else 1
        self._next = 0

    def read(self, frame: int) -> Picture:
        """Return a frame's picture. Raises `MediaError` if it is damaged."""
        with self._lock:
            if frame not in self._pictures:
                self._decode_to(frame)
            self._pictures.move_to_end(frame)
            return self._pictures[frame]

    def _decode_to(self, frame: int) -> None:
        """Decode up to `frame` into the cache, after a seek if it is not just ahead."""
        long_gop = not self._reel.header.intra_only
        decoder, self._decoder = self._decoder, None  # one that raises is not used again
        if decoder is None or not 0 <= frame - self._next <= _MAX_FRAMES_SKIPPED[long_gop]:
            backwards = long_gop and frame + 1 in self._pictures
            self._next = max(frame - _BACKWARD_FRAMES, 0) if backwards else frame
            decoder = self._reel.read(range(self._next, self._reel.frames), threads=self._threads)
        while self._next <= frame:
            self._pictures[self._next] = next(decoder)
            self._pictures.move_to_end(self._next)
            self._next += 1
            if len(self._pictures) > self._capacity:
                self._pictures.popitem(last=False)
        self._decoder = decoder


class Footage(ABC):
    """A source, and the repairs of those of its frames that have been repaired."""

    @property
    @abstractmethod
    def reel(self) -> Reel:
        """The source."""

    @abstractmethod
    def after(self, frame: int) -> Picture:
        """Return a frame as it was repaired, or the source's if it has not been."""

    @abstractmethod
    def hole(self, frame: int) -> np.ndarray | None:
        """Return the (H, W) bool mask of a frame's repairs, in stored orientation, or None."""

    @cached_property
    def _source_reader(self) -> FrameReader:
        """The cached decoder of the source."""
        return FrameReader(self.reel)

    def before(self, frame: int) -> Picture:
        """Return a frame of the source."""
        return self._source_reader.read(frame)

    def describe(self) -> dict[str, object]:
        """Return what the player needs to know. Sizes and the pixel aspect are as a player shows them."""
        header = self.reel.header
        width, height = shown_size(header)
        return {
            "frames": self.reel.frames,
            "width": width,
            "height": height,
            "aspect": float(1 / header.pixel_aspect if header.quarter_turns % 2 else header.pixel_aspect),
            "rate": float(header.rate),
            "look": guess_look(header),
        }

    def preview(self, layer: Layer, frame: int, rect: Rect, step: int, look: Look) -> np.ndarray:
        """Return `rect` of a frame as a player shows it, with one pixel for `step` by `step`.

        The result is uint8: (h, w, 3) BGR, or (h, w, 4) BGRA for the mask.
        """
        header = self.reel.header
        area = stored_rect(rect, header)
        size = -(-area.width // step), -(-area.height // step)
        if layer == "mask":
            image = _mask_overlay(self.hole(frame), area, size)
        elif layer == "difference":
            before, after = (_rgb(read(frame), area, size) for read in (self.before, self.after))
            # The square root makes a change of a few levels visible.
            image = cv2.convertScaleAbs(cv2.sqrt(cv2.absdiff(before, after)), alpha=2 * 255)[..., ::-1]
        else:
            picture = self.before(frame) if layer == "before" else self.after(frame)
            image = cv2.cvtColor(to_display(_rgb(picture, area, size), look), cv2.COLOR_RGB2BGR)
        return np.ascontiguousarray(as_shown(image, header))


def stored_rect(shown: Rect, header: Header) -> Rect:
    """Return where a rectangle of the picture that a player shows lies in the stored picture."""
    width, height = shown_size(header)
    left, top, right, bottom = shown
    if header.mirrored:
        left, right = width - right, width - left
    for _ in range(header.quarter_turns % 4):  # clockwise
        left, top, right, bottom = height - bottom, left, height - top, right
        width, height = height, width
    return Rect(left, top, right, bottom)


def shown_rect(stored: Rect, header: Header) -> Rect:
    """Return where a rectangle of the stored picture lies in the one that a player shows."""
    width, height = header.width, header.height
    left, top, right, bottom = stored
    for _ in range(header.quarter_turns % 4):  # anticlockwise
        left, top, right, bottom = top, width - right, bottom, width - left
        width, height = height, width
    return (
        Rect(width - right, top, width - left, bottom) if header.mirrored else Rect(left, top, right, bottom)
    )


def _rgb(picture: Picture, area: Rect, size: tuple[int, int]) -> np.ndarray:
    """Return an area of a picture as (h, w, 3) float32 R'G'B' of this width and height."""
    layout = picture.layout
    if size == (area.width, area.height):
        canvas = picture.canvas(area)
    else:  # shrinking the planes first saves most of the work
        planes = []
        for index, plane in enumerate(picture.planes):
            across, down = layout.chroma_shift if index else (0, 0)
            part = plane[
                area.top >> down : -(-area.bottom >> down), area.left >> across : -(-area.right >> across)
            ]
            part = part.astype(np.float32) if layout.is_float else part
            planes.append(cv2.resize(part, size, interpolation=cv2.INTER_AREA))
        canvas = Picture(replace(layout, chroma_shift=(0, 0)), tuple(planes)).canvas()
    if layout.family == "grey":
        return cv2.cvtColor(canvas, cv2.COLOR_GRAY2RGB)
    return cv2.transform(canvas, layout.yuv_to_rgb()) if layout.family == "yuv" else canvas


def _mask_overlay(hole: np.ndarray | None, area: Rect, size: tuple[int, int]) -> np.ndarray:
    """Return a BGRA image that tints an area's holes. A hole of one pixel shows at any size."""
    overlay = np.zeros((size[1], size[0], 4), np.uint8)
    if hole is not None:
        covered = cv2.resize(hole[area.slices].astype(np.float32), size, interpolation=cv2.INTER_AREA) > 0
        overlay[covered] = 160, 40, 255, 170
    return overlay


_TRANSFER_LOOKS: dict[int, Look] = {8: "linear", 9: "log", 10: "log", 16: "pq", 18: "hlg"}  # by H.273 code
_DPX_TRANSFER_BYTE = 801
_DPX_LOG_TRANSFERS = b"\x01", b"\x03"  # printing density, logarithmic


def guess_look(header: Header) -> Look:
    """Return how to show a source on an ordinary screen: video, log, linear, pq or hlg, judged by its tags.

    Camera log formats have no tag, and count as video.
    """
    if header.layout.linear:
        return "linear"
    if header.codec == "dpx":
        with list_image_files(header.path)[0].open("rb") as file:
            file.seek(_DPX_TRANSFER_BYTE)
            return "log" if file.read(1) in _DPX_LOG_TRANSFERS else "video"
    return "log" if header.codec == "cineon" else _TRANSFER_LOOKS.get(header.tags.transfer, "video")


_LEVELS = 4096  # entries of the tables from signal to light
_HDR_WHITE = 203  # cd/m2 of diffuse white, from ITU-R BT.2408
_KNEE = 0.6  # light above this share of white is compressed, so that highlights keep their detail
_BT2020_TO_BT709 = np.array(
    [[1.6605, -0.5876, -0.0728], [-0.1246, 1.1329, -0.0083], [-0.0182, -0.1006, 1.1187]], np.float32
)


def to_display(rgb: np.ndarray, look: Look) -> np.ndarray:
    """Convert (h, w, 3) float32 R'G'B' to uint8 for an ordinary screen. It is for viewing, not grading."""
    rgb = np.maximum(rgb, 0)
    if look == "video":
        return cv2.convertScaleAbs(rgb, alpha=255)
    light = rgb
    if look != "linear":
        light = _light_table(look).take((rgb * (_LEVELS - 1) + 0.5).astype(np.int32), mode="clip")
    if look in ("pq", "hlg"):
        light = np.maximum(cv2.transform(light, _BT2020_TO_BT709), 0)
    over = np.maximum(light - _KNEE, 0)
    light = np.minimum(light, _KNEE) + over / (1 + over / (1 - _KNEE))
    return cv2.convertScaleAbs(cv2.pow(light, 1 / 2.2), alpha=255)


@cache
def _light_table(look: Look) -> np.ndarray:
    """Return the light for each level of a log, PQ or HLG signal, as float32 with diffuse white at 1."""
    signal = np.linspace(0, 1, _LEVELS)
    if look == "log":  # Cineon: black at code 95, white at 685, and 300 codes for a factor of ten
        black = 10 ** ((95 - 685) / 300)
        light = np.maximum(10 ** ((1023 * signal - 685) / 300) - black, 0) / (1 - black)
    elif look == "pq":  # ITU-R BT.2100, as is HLG
        root = signal ** (1 / 78.84375)
        ratio = np.maximum(root - 0.8359375, 0) / (18.8515625 - 18.6875 * root)
        light = 10_000 * ratio ** (1 / 0.1593017578125) / _HDR_WHITE
    else:
        upper = (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12
        light = 1000 * np.where(signal <= 0.5, signal**2 / 3, upper) ** 1.2 / _HDR_WHITE
    return light.astype(np.float32)
