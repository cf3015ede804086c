"""Following the camera from a plate's frame through its shot."""

from collections.abc import Iterable, Iterator

import cv2
import numpy as np

from vinbatch.imaging.regions import image_rect, scale_rect
from vinbatch.imaging.resize import downscale_matrix
from vinbatch.motion.proxy import Proxy
from vinbatch.motion.registration import FrameRegions, RegionRegistration

_MAX_GUESSES = 5  # frames in a row that match nothing, such as a flash, before the plate is given up
_MIN_OVERLAP = 0.15  # share of a frame that the plate must show to be matched directly
_MAX_CORRECTION = 8.0  # proxy pixels; a direct match further from the chained one has found something else


def follow_plate(plate: Proxy, own: Proxy, others: Iterable[Proxy]) -> Iterator[np.ndarray]:
    """Yield the 3 x 3 homography from each of `others` to the plate, in full-size pixels, until it is lost.

    `own` is the frame that the plate was painted on, and `others` lead away from it in one direction of time.
    Steps between frames are chained, and each result is corrected against the plate so that none drifts.
    """
    previous, matrix, step, guesses = own, np.eye(3), np.eye(3), 0
    for proxy in others:
        registration = RegionRegistration(proxy, scale_rect(image_rect(proxy.hole), proxy.factor))
        measured = _register(registration, previous)
        step = step if measured is None else measured
        matrix = matrix @ step
        seen = _warp_proxy(plate, matrix)
        correction = _register(registration, seen) if seen.hole.mean() < 1 - _MIN_OVERLAP else None
        if correction is not None and (
            measured is None or guesses or _centre_shift(correction, proxy) < _MAX_CORRECTION
        ):
            matrix, guesses = matrix @ correction, 0
        else:
            guesses = guesses + 1 if measured is None else 0
        if guesses > _MAX_GUESSES:
            return
        previous, matrix = proxy, matrix / matrix[2, 2]
        yield matrix


def _register(registration: RegionRegistration, source: Proxy) -> np.ndarray | None:
    """Return the homography from the registration's frame to another, or None if they do not match."""
    (planes,) = registration.register_frames([(1, source, FrameRegions(source, 1))])
    return planes[0].matrix if planes else None


def _warp_proxy(plate: Proxy, matrix: np.ndarray) -> Proxy:
    """Return the plate as a frame sees it, with a hole where it shows nothing."""
    shrink, size = downscale_matrix(plate.factor), plate.hole.shape[::-1]
    small, flags = shrink @ matrix @ np.linalg.inv(shrink), cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    rgb = cv2.warpPerspective(plate.rgb, small, size, flags=flags, borderMode=cv2.BORDER_REPLICATE)
    shown = cv2.warpPerspective(~plate.hole * np.uint8(255), small, size, flags=flags)
    return Proxy(rgb, shown < 128, plate.factor)


def _centre_shift(matrix: np.ndarray, proxy: Proxy) -> float:
    """Return how far a full-size homography moves the picture's centre, in proxy pixels."""
    centre = np.array(proxy.hole.shape[::-1]) * proxy.factor / 2
    moved = matrix @ (*centre, 1)
    return float(np.linalg.norm(moved[:2] / moved[2] - centre)) / proxy.factor
