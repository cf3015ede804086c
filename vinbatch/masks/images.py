"""Single masks: read from an image or drawn from a box, and saved."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

import cv2
import numpy as np
from PIL import ExifTags, Image, ImageOps

from vinbatch.job.errors import MediaError, RefusedError
from vinbatch.job.files import atomic, digest, listed_stamps, stamp
from vinbatch.job.item import Box
from vinbatch.job.paths import SAVED_MASKS
from vinbatch.masks.numbering import FILM_SUFFIXES, list_masks
from vinbatch.masks.orientation import as_shown, as_stored, check_box, check_size, shown_size
from vinbatch.masks.polarity import marked, marked_in
from vinbatch.media.reel import Header
from vinbatch.media.sequence.reader import open_sequence

# Pillow is offered no other format: some of its readers start outside programs.
_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "WEBP", "PPM", "TGA")
_PEAKS = {"uint8": 255, "uint16": 65535, "int32": 65535, "float32": 1}


def read_mask(path: Path, header: Header) -> np.ndarray:
    """Return the white pixels of a mask image as a read-only (H, W) bool mask of the stored picture."""
    if path.suffix.lower() in FILM_SUFFIXES:
        return as_stored(_read_film_image(path, header), header)
    with _open_image(path, header) as image:
        lossy = image.format in ("JPEG", "MPO", "WEBP") or image.info.get("compression") == "jpeg"
        colour, alpha = _read_samples(ImageOps.exif_transpose(image))
    return as_stored(marked(colour, alpha, peak=_PEAKS[colour.dtype.name], lossy=lossy), header)


def box_mask(box: Box, header: Header) -> np.ndarray:
    """Return the (H, W) bool mask of `box` on the stored picture."""
    check_box(box, header)
    return boxes_mask([box], header)


def boxes_mask(boxes: Iterable[Box], header: Header) -> np.ndarray:
    """Return the union of `boxes`, given on the upright picture, as an (H, W) bool stored mask."""
    shown = np.zeros(shown_size(header)[::-1], bool)
    for box in boxes:
        shown[box.y : box.y + box.height, box.x : box.x + box.width] = True
    return as_stored(shown, header)


def mask_stamps(path: Path) -> object:
    """Return a value that changes when any file of a mask is written, added or removed."""
    try:
        files = list_masks(path)
        listed = listed_stamps(files)
        return digest([(file.name, listed.get(file) or stamp(file)) for file in files])
    except OSError as error:
        raise RefusedError(f"{error.filename}: cannot read the mask: {error.strerror}") from None


def check_mask(path: Path, header: Header) -> None:
    """Refuse an image that is unreadable or of the wrong size, if possible from its header alone."""
    if path.suffix.lower() in FILM_SUFFIXES:
        _read_film_image(path, header)
        return
    with _open_image(path, header):
        pass


def save_mask(folder: Path, frame: int, mask: np.ndarray | None, header: Header) -> None:
    """Write a frame's mask upright, numbered like that frame's own file where it has one."""
    data = _empty_png(*shown_size(header)) if mask is None else _encode_png(as_shown(mask, header))
    with atomic(folder / (SAVED_MASKS % (header.first_number + frame)), durable=False) as partial:
        partial.write_bytes(data)


def _read_film_image(path: Path, header: Header) -> np.ndarray:
    """Read a DPX or OpenEXR mask image as an upright (H, W) bool mask, and check its size."""
    try:
        reel = open_sequence(path, None, lambda: None)
        check_size(path, shown_size(reel.header), header)
        (picture,) = reel.read(range(1))
    except MediaError as error:
        raise RefusedError(str(error)) from None
    return as_shown(marked_in(picture, lossy=False), reel.header)


@contextmanager
def _open_image(path: Path, header: Header) -> Iterator[Image.Image]:
    """Open a mask image with Pillow. Raises `RefusedError` if unreadable, animated or of a wrong size."""
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            path.open("rb") as file,
            Image.open(file, formats=_FORMATS) as image,
        ):
            # A PNG is decoded in full if asked for EXIF data that its header does not hold.
            exif = image.getexif() if "exif" in image.info else Image.Exif()
            on_its_side = exif.get(ExifTags.Base.Orientation) in (5, 6, 7, 8)
            check_size(path, (image.height, image.width) if on_its_side else image.size, header)
            if image.format in ("GIF", "PNG", "WEBP") and getattr(image, "is_animated", False):
                raise RefusedError(f"{path}: the mask is animated; save it as a video or a folder of images")
            yield image
    except RefusedError:
        raise
    except (OSError, ValueError, SyntaxError, EOFError, Image.DecompressionBombError) as error:
        cause = getattr(error, "strerror", None) or "it is damaged, or not an image"
        raise RefusedError(f"{path}: cannot read the mask: {cause}; give a PNG or TIFF image") from None


def _read_samples(image: Image.Image) -> tuple[np.ndarray, np.ndarray | None]:
    """Return grey or RGB samples, and alpha where there is any."""
    if image.mode.startswith(("I", "F")):
        return np.nan_to_num(np.asarray(image)), None
    grey = image.mode in ("1", "L", "LA")
    if not image.has_transparency_data:
        return np.asarray(image.convert("L" if grey else "RGB")), None
    samples = np.asarray(image.convert("RGBA"))
    return samples[..., :3], samples[..., 3]


def _encode_png(mask: np.ndarray) -> bytes:
    """Encode an (H, W) bool mask as a black and white PNG file."""
    return cv2.imencode(".png", np.ascontiguousarray(mask).view(np.uint8) * np.uint8(255))[1].tobytes()


@lru_cache(maxsize=2)
def _empty_png(width: int, height: int) -> bytes:
    """Return an all-black PNG file of this size."""
    return _encode_png(np.zeros((height, width), bool))
