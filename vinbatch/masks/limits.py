"""Limits on what a repair may remove, which keep the picture that shows through a translucent mark.

A method fills a hole from other frames and does not look at what is inside it. Under faint dirt or a scratch
the true picture is still there, and is better than any fill. So a detector says how many grey levels the
mark adds to each pixel, as a range, and `pipeline.paste` keeps the repair within that range.
"""

from typing import NamedTuple

import cv2
import numpy as np

_ALONG = 31  # rows, at a height of 480, over which a scratch's opacity is averaged twice
_OUTLIER_LEVELS = 20.0  # a pixel that differs from that average by this much gets half the weight
_TRANSLUCENT, _OPAQUE = 0.3, 0.7  # opacities between which the fill takes over from the picture beneath


class RemovalLimits(NamedTuple):
    """For some pixels, the 8-bit grey levels that a mark adds at least and at most. All arrays are 1-D."""

    rows: np.ndarray
    columns: np.ndarray
    least: np.ndarray  # negative for a dark mark
    most: np.ndarray
    line_sign: np.ndarray  # +1 or -1 on a bright or dark lasting scratch, whose limits `measure_lines` sets

    def only(self, wanted: np.ndarray) -> "RemovalLimits":
        """Return the limits of those pixels for which the 1-D bool array `wanted` is true."""
        return RemovalLimits(*(values[wanted] for values in self))


def join_limits(limits: list[RemovalLimits]) -> RemovalLimits | None:
    """Return the limits of all these pixels together, or None for an empty list."""
    return RemovalLimits(*map(np.concatenate, zip(*limits, strict=True))) if limits else None


def measure_lines(limits: RemovalLimits, source: np.ndarray, filled: np.ndarray) -> RemovalLimits:
    """Return the limits with those of lasting scratches measured, from (H, W) uint8 luma before and after.

    A scratch's opacity changes slowly along it, and the errors of a fill do not. So the opacity that the fill
    implies is averaged down each column, and the blend with white or black is undone.
    """
    lines = limits.only(on_line := limits.line_sign != 0)
    columns, compact = np.unique(lines.columns, return_inverse=True)
    seen, fill = (luma[:, columns].astype(np.float32) for luma in (source, filled))
    inside, level = np.zeros_like(seen), np.zeros_like(seen)
    inside[lines.rows, compact], level[lines.rows, compact] = 1, 255 * (lines.line_sign > 0)
    window, span, weights = (1, max(3, _ALONG * len(seen) // 480) | 1), level - fill, inside

    def along(values: np.ndarray) -> np.ndarray:
        return cv2.blur(cv2.blur(values, window), window)

    for _ in range(3):
        opacity = along(weights * (seen - fill) * span) / (np.abs(along(weights * span * span)) + 1e-3)
        weights = inside / (1 + ((seen - fill - opacity * span) / _OUTLIER_LEVELS) ** 2)
    opacity = opacity.clip(0, _OPAQUE)
    beneath = (seen - opacity * level) / (1 - opacity)
    result = beneath + (fill - beneath) * ((opacity - _TRANSLUCENT) / (_OPAQUE - _TRANSLUCENT)).clip(0, 1)
    least, most = limits.least.astype(np.float32), limits.most.astype(np.float32)
    least[on_line] = most[on_line] = (seen - result)[lines.rows, compact]
    return limits._replace(least=least, most=most)
