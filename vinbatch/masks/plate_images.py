"""Reading the image of a clean plate in the source's own components."""

from pathlib import Path

import cv2
import numpy as np

from vinbatch.imaging.poisson import smooth_fill
from vinbatch.job.errors import MediaError, RefusedError, is_storage_outage
from vinbatch.masks.orientation import as_shown, check_size, shown_size
from vinbatch.media.picture import PixelLayout
from vinbatch.media.reel import Header
from vinbatch.media.sequence.reader import IMAGE_FORMATS, open_sequence

_GAMMA = 2.2  # between linear light and what a screen is sent


def read_plate(path: Path, header: Header) -> tuple[np.ndarray, np.ndarray]:
    """Return a plate as an (H, W, C) float32 canvas of the stored picture, and its (H, W) bool opaque part.

    Raises RefusedError if the image cannot be read, has another size or is wholly transparent.
    """
    if path.suffix.lower() not in IMAGE_FORMATS or not path.is_file():
        raise RefusedError(f"{path}: a plate is one PNG, TIFF, DPX, Cineon, OpenEXR or JPEG image")
    try:
        reel = open_sequence(path, None, lambda: None)
        check_size(path, shown_size(reel.header), header, "plate")
        (picture,) = reel.read(range(1))
    except MediaError as error:
        if is_storage_outage(error):
            raise
        raise RefusedError(str(error)) from None
    canvas = _convert(picture.canvas(), picture.layout, header.layout)
    alpha = np.ones(canvas.shape[:2]) if picture.alpha is None else picture.alpha / picture.layout.peak
    canvas, alpha = (_as_stored(as_shown(each, reel.header), header) for each in (canvas, alpha))
    opaque = alpha > 0.5
    if not opaque.any():
        raise RefusedError(f"{path}: the plate is wholly transparent; save it without its alpha channel")
    return canvas if opaque.all() else smooth_fill(canvas, opaque), opaque


def _convert(canvas: np.ndarray, given: PixelLayout, wanted: PixelLayout) -> np.ndarray:
    """Convert a canvas from one layout's components to another's."""
    if given.family == "yuv":
        canvas = cv2.transform(canvas, given.yuv_to_rgb())
    rgb = canvas.repeat(3 // canvas.shape[2], axis=2)
    if given.linear != wanted.linear:
        rgb = np.maximum(rgb, 0) ** np.float32(_GAMMA if wanted.linear else 1 / _GAMMA)
    if wanted.family == "yuv":
        return cv2.transform(rgb, np.linalg.inv(np.vstack([wanted.yuv_to_rgb(), (0, 0, 0, 1)]))[:3])
    return rgb if wanted.family == "rgb" else cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY)[..., None]


def _as_stored(shown: np.ndarray, header: Header) -> np.ndarray:
    """Turn and resize an image from what a player shows to the stored picture, as float32."""
    turned = np.rot90(shown[:, ::-1] if header.mirrored else shown, -header.quarter_turns)
    stored, size = np.ascontiguousarray(turned, np.float32), (header.width, header.height)
    if stored.shape[1::-1] == size:
        return stored
    return cv2.resize(stored, size, interpolation=cv2.INTER_CUBIC).reshape(size[::-1] + shown.shape[2:])
