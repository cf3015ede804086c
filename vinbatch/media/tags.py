"""What a file says about how to show its pictures."""

from dataclasses import dataclass

import numpy as np

# Codes of ITU-T H.273 and of FFmpeg.
UNSPECIFIED = 2
RGB_MATRIX, BT709, BT601 = 0, 1, 6
LIMITED_RANGE, FULL_RANGE = 1, 2
TOP_LEFT = 3
PROGRESSIVE, TOP_FIRST, BOTTOM_FIRST = 1, (2, 4), (3, 5)


@dataclass(frozen=True)
class Tags:
    """Colour and field tags in FFmpeg's codes. The defaults mean that the file does not say."""

    range: int = 0
    matrix: int = UNSPECIFIED
    primaries: int = UNSPECIFIED
    transfer: int = UNSPECIFIED
    chroma_location: int = 0
    field_order: int = 0
    # Red, green, blue and white as x and y, then the lowest and highest luminance in cd/m2.
    mastering_display: tuple[float, ...] | None = None
    light_level: tuple[int, int] | None = None  # MaxCLL and MaxFALL
    extras: tuple[str, ...] = ()  # names of data on the frames that encoding them anew loses


def orientation(matrix: np.ndarray) -> tuple[int, bool]:
    """Return `Header.quarter_turns` and `Header.mirrored` for FFmpeg's 3x3 display matrix."""
    (a, b), (c, d) = matrix.reshape(3, 3)[:2, :2].astype(float)
    mirrored = bool(a * d - b * c < 0)
    return round(np.arctan2(-b, -a if mirrored else a) / (np.pi / 2)) % 4, mirrored
