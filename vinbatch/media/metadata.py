"""What a file says about its pictures: colour tags, the format of each frame, and ancillary data."""

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

# Codes of ITU-T H.273 and of FFmpeg.
UNSPECIFIED = 2
RGB_MATRIX, BT709, BT601, BT2020 = 0, 1, 6, 9
LIMITED_RANGE, FULL_RANGE = 1, 2
TOP_LEFT = 3
PROGRESSIVE, TOP_FIRST, BOTTOM_FIRST = 1, (2, 4), (3, 5)
_FIELD_ORDER_NAMES = {PROGRESSIVE: "progressive", 2: "top field first", 3: "bottom field first"}

# What messages call the side data of a frame, by FFmpeg's name for its type.
SIDE_DATA_NAMES = {
    "A53_CC": "closed captions",
    "AFD": "active format description",
    "DOVI_METADATA": "Dolby Vision metadata",
    "DYNAMIC_HDR_PLUS": "HDR10+ metadata",
    "DYNAMIC_HDR_VIVID": "HDR Vivid metadata",
    "AMBIENT_VIEWING_ENVIRONMENT": "ambient viewing environment",
    "ICC_PROFILE": "ICC profile",
    "SPHERICAL": "spherical projection",
    "STEREO3D": "stereoscopic layout",
    "MASTERING_DISPLAY_METADATA": "HDR mastering display",
    "CONTENT_LIGHT_LEVEL": "HDR light level",
}
# Data that FFmpeg does not report, and that vinbatch reads from the file itself.
DV_DATE, DV_CAPTIONS, DV_TIMECODE_BREAK, CLEAN_APERTURE = "DV_DATE", "DV_CC", "DV_TIMECODE_BREAK", "CLAP"
ANCILLARY_NAMES = SIDE_DATA_NAMES | {
    DV_DATE: "recording date on each DV frame",
    DV_CAPTIONS: "closed captions",
    DV_TIMECODE_BREAK: "jump in the DV timecode",
    CLEAN_APERTURE: "clean aperture",
}

ColourTags = tuple[int, int, int, int]  # range, matrix, primaries, transfer function


@dataclass(frozen=True)
class VideoTags:
    """Colour, HDR and field order tags in FFmpeg's codes. The defaults mean "not stated"."""

    range: int = 0
    matrix: int = UNSPECIFIED
    primaries: int = UNSPECIFIED
    transfer: int = UNSPECIFIED
    chroma_location: int = 0
    field_order: int = 0
    # Red, green, blue and white as x and y, then the lowest and highest luminance in cd/m2.
    mastering_display: tuple[float, ...] | None = None
    light_level: tuple[int, int] | None = None  # MaxCLL and MaxFALL

    @property
    def colour(self) -> ColourTags:
        """The range, matrix, primaries and transfer function."""
        return self.range, self.matrix, self.primaries, self.transfer


class FrameFormat(NamedTuple):
    """The properties of a video frame that may change from one frame to the next."""

    width: int
    height: int
    pix_fmt: str
    field_order: int  # PROGRESSIVE, TOP_FIRST[0] or BOTTOM_FIRST[0]; 0 if the frame does not say
    aspect: Fraction | None  # a pixel's width divided by its height
    colour: ColourTags

    @property
    def interlaced(self) -> bool:
        """Whether the frame consists of two fields."""
        return self.field_order > PROGRESSIVE

    def with_default_colour(self, default: ColourTags) -> "FrameFormat":
        """Return this format with `default`'s value for each colour tag that it does not state."""
        triples = zip(self.colour, VideoTags().colour, default, strict=True)
        one, two, three, four = (other if own == unstated else own for own, unstated, other in triples)
        return self._replace(colour=(one, two, three, four))

    def describe(self) -> dict[str, str]:
        """Return each property's value in words, by the name that messages use for the property."""
        aspect = self.aspect or Fraction(1)
        return {
            "picture size": f"{self.width}x{self.height}",
            "pixel format": self.pix_fmt.replace("yuvj", "yuv"),
            "field order": _FIELD_ORDER_NAMES[normalise_field_order(self.field_order)],
            "aspect ratio": f"{aspect.numerator}:{aspect.denominator} pixels",
            "colour description": "range {}, matrix {}, primaries {}, transfer {}".format(*self.colour),
        }


class FormatChange(NamedTuple):
    """A format, and the frame at which it begins."""

    frame: int
    format: FrameFormat


class AncillaryData(NamedTuple):
    """Data that a source holds beside its samples, such as captions, and the first frame that has it."""

    kind: str  # a key of `ANCILLARY_NAMES`
    frame: int = 0
    sample: bytes = b""  # the data on that frame

    @property
    def name(self) -> str:
        """What messages call this data."""
        return ANCILLARY_NAMES[self.kind]


class FrameMetadata(NamedTuple):
    """The format and side data of one frame, which pass from its decoder to its encoder."""

    format: FrameFormat
    side_data: Mapping[str, bytes]  # by keys of `SIDE_DATA_NAMES`


def normalise_field_order(code: int) -> int:
    """Return PROGRESSIVE, TOP_FIRST[0] or BOTTOM_FIRST[0] for any of FFmpeg's field order codes."""
    return TOP_FIRST[0] if code in TOP_FIRST else BOTTOM_FIRST[0] if code in BOTTOM_FIRST else PROGRESSIVE


def orientation_from_matrix(matrix: np.ndarray) -> tuple[int, bool]:
    """Return the anticlockwise quarter turns and the mirroring that FFmpeg's 3x3 display matrix asks for."""
    (a, b), (c, d) = matrix.reshape(3, 3)[:2, :2].astype(float)
    mirrored = bool(a * d - b * c < 0)
    return round(np.arctan2(-b, -a if mirrored else a) / (np.pi / 2)) % 4, mirrored
