"""Masks are drawn on the picture as a player shows it; repairs work on it as it is stored."""

from pathlib import Path

import cv2
import numpy as np

from vinbatch.job.errors import RefusedError
from vinbatch.job.item import Box
from vinbatch.media.reel import Header


def shown_size(header: Header) -> tuple[int, int]:
    """Return the picture's width and height as a player shows it, after rotation."""
    return (header.height, header.width) if header.quarter_turns % 2 else (header.width, header.height)


def as_shown(stored: np.ndarray, header: Header) -> np.ndarray:
    """Rotate and mirror an (H, W) array from the stored orientation to the one that a player shows."""
    turned = np.rot90(stored, header.quarter_turns)
    return turned[:, ::-1] if header.mirrored else turned


def as_stored(shown: np.ndarray, header: Header) -> np.ndarray:
    """Convert a bool mask from the orientation that a player shows to the stored one, and make it read-only.

    A mask drawn on square pixels is resized to the stored size.
    """
    stored = np.rot90(shown[:, ::-1] if header.mirrored else shown, -header.quarter_turns)
    if stored.shape != (header.height, header.width):
        size = header.width, header.height
        stored = cv2.resize(stored.astype(np.float32), size, interpolation=cv2.INTER_AREA) > 0.01
    return read_only(np.ascontiguousarray(stored))


def read_only(mask: np.ndarray) -> np.ndarray:
    """Mark an array as read-only and return it."""
    mask.flags.writeable = False
    return mask


def check_size(path: Path, size: tuple[int, int], header: Header, kind: str = "mask") -> None:
    """Raise RefusedError unless a mask's width and height fit picture, as stored or with square pixels."""
    width, height = shown_size(header)
    across, down = size[::-1] if header.quarter_turns % 2 else size
    shape = header.width * header.pixel_aspect / header.height
    is_stretched = header.pixel_aspect != 1 and (across == header.width or down == header.height)
    if size == (width, height) or (is_stretched and abs(across - down * shape) <= 2):
        return
    turned = ", turned as a player shows it" if header.quarter_turns else ""
    raise RefusedError(
        f"{path}: the {kind} is {size[0]}x{size[1]}, but {header.path.name} is {width}x{height}{turned}; "
        f"draw the {kind} at that size"
    )


def check_box(box: Box, header: Header, frames: int | None = None) -> None:
    """Raise RefusedError if a box reaches outside the picture or past the last frame."""
    width, height = shown_size(header)
    if box.x + box.width > width or box.y + box.height > height:
        raise RefusedError(
            f"{header.path}: box {box} reaches outside the {width}x{height} frame; "
            "write X,Y,W,H from the top left corner"
        )
    if frames is not None and max(box.first, box.last or 0) >= frames:
        raise RefusedError(
            f"{header.path}: box {box} names a frame past the end; the frames are 0 to {frames - 1}"
        )
