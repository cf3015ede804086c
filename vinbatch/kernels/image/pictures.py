"""Reading an uploaded picture's planes inside kernels, and converting its colours."""

from math import pow
from typing import NamedTuple

import numpy as np

from vinbatch.kernels.portable.language import Byte2, Byte3, Float3, Samples, clamp, grid, portable
from vinbatch.media.picture import Picture, PixelLayout

_LARGEST_FLOAT = 3.4028234e38
_DISPLAY_GAMMA = 2.2  # linear light is raised to the inverse of this for matching

_Row = tuple[float, float, float, float]


class Planes(NamedTuple):
    """A picture, or a crop of one, as kernels take it. A grey picture repeats its one plane."""

    first: Samples
    second: Samples
    third: Samples
    shift_x: int  # log2 of the subsampling of the second and third planes
    shift_y: int
    gain: float  # turns samples into the values of a canvas
    is_float: bool
    left: int  # where the crop lies in the whole picture
    top: int


class Colours(NamedTuple):
    """How to turn a canvas's components into RGB: each row has three factors and an offset."""

    red: _Row
    green: _Row
    blue: _Row
    is_rgb: bool
    linear: bool


def planes_of(picture: Picture, left: int = 0, top: int = 0) -> Planes:
    """Describe an uploaded picture, whose first pixel is at `left`, `top` of its frame, to a kernel."""
    layout, (first, second, third) = picture.layout, picture.planes * (3 // len(picture.planes))
    return Planes(first, second, third, *layout.chroma_shift, 1 / layout.peak, layout.is_float, left, top)


def colours_of(layout: PixelLayout) -> Colours:
    """Describe a layout's colours to a kernel."""
    matrix = np.eye(3, 4) if layout.family == "rgb" else np.eye(1, 4).repeat(3, axis=0)
    red, green, blue = map(tuple, (layout.yuv_to_rgb() if layout.family == "yuv" else matrix).tolist())
    return Colours(red, green, blue, layout.family == "rgb", layout.linear)


def finite(value: float) -> float:
    """Replace positive infinity by 1, and negative infinity and NaN by 0."""
    if abs(value) <= _LARGEST_FLOAT:
        return value
    return 1.0 if value > 0 else 0.0


def read_pixel(planes: Planes, x: int, y: int) -> tuple[float, float, float]:
    """Return the canvas's three components at a pixel of the whole picture."""
    x, y = x - planes.left, y - planes.top
    # The chroma of a field can be a line short.
    row, column = min(y >> planes.shift_y, len(planes.second) - 1), x >> planes.shift_x
    one, two = float(planes.first[y, x]), float(planes.second[row, column])
    three = float(planes.third[row, column])
    if planes.is_float:
        return finite(one), finite(two), finite(three)
    return one * planes.gain, two * planes.gain, three * planes.gain


def _displayed(value: float, linear: bool) -> float:
    """Return a component as a screen would show it, from 0 to 1."""
    value = clamp(value, 0.0, 1.0)
    return pow(value, 1 / _DISPLAY_GAMMA) if linear else value


def luma(one: float, two: float, three: float, colours: Colours) -> float:
    """Return the luma of a canvas's components, from 0 to 255."""
    value = 0.299 * one + 0.587 * two + 0.114 * three if colours.is_rgb else one
    return 255 * _displayed(value, colours.linear)


def _light(one: float, two: float, three: float, row: _Row, linear: bool) -> float:
    """Return one of R, G and B in linear light, taking its displayed value for sRGB."""
    value = _displayed(row[0] * one + row[1] * two + row[2] * three + row[3], linear)
    return value / 12.92 if value <= 0.04045 else pow((value + 0.055) / 1.055, 2.4)


def _lab_curve(value: float) -> float:
    return pow(value, 1 / 3) if value > 0.008856 else 7.787 * value + 16 / 116


def _components(canvas: Float3, x: int, y: int) -> tuple[float, float, float]:
    last = canvas.shape[2] - 1
    return canvas[y, x, 0], canvas[y, x, min(1, last)], canvas[y, x, last]


@portable
def picture_to_canvas(planes: Planes, left: int, top: int, canvas: Float3) -> None:
    """Fill an (H, W, C) canvas with the part of a picture that starts at `left`, `top`."""
    for y, x in grid(*canvas.shape[:2]):
        one, two, three = read_pixel(planes, left + x, top + y)
        canvas[y, x, 0] = one
        if canvas.shape[2] == 3:
            canvas[y, x, 1], canvas[y, x, 2] = two, three


@portable
def picture_to_grey(planes: Planes, colours: Colours, grey: Byte2) -> None:
    """Write a picture's 8-bit luma."""
    for y, x in grid(*grey.shape):
        one, two, three = read_pixel(planes, x, y)
        grey[y, x] = int(luma(one, two, three, colours) + 0.5)


@portable
def canvas_to_grey(canvas: Float3, colours: Colours, grey: Byte2) -> None:
    """Write an (H, W, C) canvas's 8-bit luma."""
    for y, x in grid(*grey.shape):
        one, two, three = _components(canvas, x, y)
        grey[y, x] = int(luma(one, two, three, colours) + 0.5)


@portable
def canvas_to_lab(canvas: Float3, colours: Colours, lab: Byte3) -> None:
    """Write an (H, W, C) canvas as (H, W, 3) CIE Lab under D65, in OpenCV's 8-bit scaling."""
    for y, x in grid(*lab.shape[:2]):
        one, two, three = _components(canvas, x, y)
        red = _light(one, two, three, colours.red, colours.linear)
        green = _light(one, two, three, colours.green, colours.linear)
        blue = _light(one, two, three, colours.blue, colours.linear)
        first = _lab_curve((0.412453 * red + 0.357580 * green + 0.180423 * blue) / 0.950456)
        middle = _lab_curve(0.212671 * red + 0.715160 * green + 0.072169 * blue)
        last = _lab_curve((0.019334 * red + 0.119193 * green + 0.950227 * blue) / 1.088754)
        lab[y, x, 0] = clamp(int(2.55 * (116 * middle - 16) + 0.5), 0, 255)
        lab[y, x, 1] = clamp(int(500 * (first - middle) + 128.5), 0, 255)
        lab[y, x, 2] = clamp(int(200 * (middle - last) + 128.5), 0, 255)
