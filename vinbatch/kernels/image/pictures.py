"""Reading an uploaded picture's planes inside kernels, and converting its colours."""

from math import pow
from typing import NamedTuple

import numpy as np

from vinbatch.kernels.portable.language import Byte2, Byte3, Float1, Float3, Samples, clamp, grid, portable
from vinbatch.media.picture import Picture, PixelLayout

_LARGEST_FLOAT = 3.4028234e38
_DISPLAY_GAMMA = 2.2  # linear light is raised to the inverse of this for matching
_CURVE_STEPS = 4096

_Row = tuple[float, float, float, float]


class Planes(NamedTuple):
    """A picture, or a crop of one, as kernels take it. A grey picture repeats its one plane."""

    first: Samples
    second: Samples
    third: Samples
    channels: int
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
    return Planes(
        first,
        second,
        third,
        layout.channels,
        *layout.chroma_shift,
        1 / layout.peak,
        layout.is_float,
        left,
        top,
    )


def canvas_planes(image: Float3) -> Planes:
    """Describe a contiguous (C, H, W) float32 image with the values of a canvas to a kernel."""
    first, second, third = (image[channel % len(image)] for channel in range(3))
    return Planes(first, second, third, len(image), 0, 0, 1.0, True, 0, 0)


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
    """Return a picture's three components at x, y: integers scaled to 0..1, and floats made finite."""
    x, y = x - planes.left, y - planes.top
    # The chroma of a field can be a line short.
    row, column = min(y >> planes.shift_y, len(planes.second) - 1), x >> planes.shift_x
    one, two = float(planes.first[y, x]), float(planes.second[row, column])
    three = float(planes.third[row, column])
    if planes.is_float:
        return finite(one), finite(two), finite(three)
    return one * planes.gain, two * planes.gain, three * planes.gain


def components(image: Float3, x: int, y: int) -> tuple[float, float, float]:
    """Return three components of a pixel of a (C, H, W) image; a grey one repeats its only component."""
    last = len(image) - 1
    return image[0, y, x], image[min(1, last), y, x], image[last, y, x]


def set_components(image: Float3, x: int, y: int, one: float, two: float, three: float) -> None:
    """Write three components to a pixel of a (C, H, W) image, or only the first if it is grey."""
    image[0, y, x] = one
    if len(image) == 3:
        image[1, y, x], image[2, y, x] = two, three


def _displayed(value: float, linear: bool) -> float:
    """Return a component as a screen would show it, from 0 to 1."""
    value = min(value, 1.0) if value > 0 else 0.0  # NaN too becomes 0
    for _ in range(linear):  # in an `if`, the compiler would work out the slow power for every picture
        value = pow(value, 1 / _DISPLAY_GAMMA)
    return value


def luma(one: float, two: float, three: float, colours: Colours) -> float:
    """Return the luma of a canvas's components, from 0 to 255."""
    value = 0.299 * one + 0.587 * two + 0.114 * three if colours.is_rgb else one
    return 255 * _displayed(value, colours.linear)


def _lab_table() -> np.ndarray:
    """Return the linear light of the 256 sRGB levels, followed by a table of Lab's cube-root curve."""
    shown, light = np.arange(256) / 255, np.arange(_CURVE_STEPS + 1) / _CURVE_STEPS
    linear = np.where(shown <= 0.04045, shown / 12.92, ((shown + 0.055) / 1.055) ** 2.4)
    curve = np.where(light > 0.008856, np.cbrt(light), 7.787 * light + 16 / 116)
    return np.concatenate([linear, curve]).astype(np.float32)


LAB_TABLE = _lab_table()  # the light of each 8-bit sRGB level, and then Lab's curve


def _light(one: float, two: float, three: float, row: _Row, linear: bool, table: Float1) -> float:
    """Return one of R, G and B in linear light, taking its displayed value for sRGB."""
    return table[int(255 * _displayed(row[0] * one + row[1] * two + row[2] * three + row[3], linear) + 0.5)]


def _lab_curve(value: float, table: Float1) -> float:
    """Look up Lab's cube-root curve for a value from 0 to 1."""
    return table[256 + min(int(value * _CURVE_STEPS + 0.5), _CURVE_STEPS)]


def _interleaved(canvas: Float3, x: int, y: int) -> tuple[float, float, float]:
    """Return three components of a canvas's pixel; a grey canvas repeats its one."""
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
        one, two, three = _interleaved(canvas, x, y)
        grey[y, x] = int(luma(one, two, three, colours) + 0.5)


def lab_at(canvas: Float3, x: int, y: int, colours: Colours, table: Float1) -> tuple[int, int, int]:
    """Return a pixel of an (H, W, C) canvas in CIE Lab under D65, in OpenCV's 8-bit scaling."""
    one, two, three = _interleaved(canvas, x, y)
    red = _light(one, two, three, colours.red, colours.linear, table)
    green = _light(one, two, three, colours.green, colours.linear, table)
    blue = _light(one, two, three, colours.blue, colours.linear, table)
    first = _lab_curve(0.433953 * red + 0.376219 * green + 0.189828 * blue, table)
    middle = _lab_curve(0.212671 * red + 0.715160 * green + 0.072169 * blue, table)
    last = _lab_curve(0.017758 * red + 0.109477 * green + 0.872765 * blue, table)
    a, b = int(500 * (first - middle) + 128.5), int(200 * (middle - last) + 128.5)
    return clamp(int(2.55 * (116 * middle - 16) + 0.5), 0, 255), clamp(a, 0, 255), clamp(b, 0, 255)


@portable
def canvas_to_lab(canvas: Float3, colours: Colours, table: Float1, lab: Byte3) -> None:
    """Write an (H, W, C) canvas as (H, W, 3) Lab."""
    for y, x in grid(*lab.shape[:2]):
        lab[y, x, 0], lab[y, x, 1], lab[y, x, 2] = lab_at(canvas, x, y, colours, table)
