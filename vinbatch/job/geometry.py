"""Rectangles of pixels."""

from __future__ import annotations

from typing import NamedTuple


class Rect(NamedTuple):
    """Columns `left` to `right` and rows `top` to `bottom`, the far edges excluded."""

    left: int
    top: int
    right: int
    bottom: int

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.right - self.left

    @property
    def height(self) -> int:
        """The number of rows."""
        return self.bottom - self.top

    @property
    def empty(self) -> bool:
        """Whether the rectangle contains no pixel."""
        return self.width <= 0 or self.height <= 0

    @property
    def slices(self) -> tuple[slice, slice]:
        """The index that cuts this rectangle out of an image."""
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def padded(self, margin: int) -> Rect:
        """Return the rectangle enlarged by `margin` pixels on every side."""
        return Rect(self.left - margin, self.top - margin, self.right + margin, self.bottom + margin)

    def within(self, outer: Rect) -> Rect:
        """Return this rectangle in the coordinates of a crop at `outer`."""
        x, y = outer.left, outer.top
        return Rect(self.left - x, self.top - y, self.right - x, self.bottom - y)

    def __and__(self, other: Rect) -> Rect:
        """Return the intersection, which may be empty."""
        return Rect(*map(max, self[:2], other[:2]), *map(min, self[2:], other[2:]))

    def __or__(self, other: Rect) -> Rect:
        """Return the smallest rectangle that contains both."""
        return Rect(*map(min, self[:2], other[:2]), *map(max, self[2:], other[2:]))
