"""Following the moving objects of a shot, also behind the hole (Mahalingam 2010, section 4.3).

Positions are in pixels of the previews. *World* positions have the camera's travel taken out.
"""

from dataclasses import dataclass, field

import cv2
import numpy as np

from vinbatch.imaging.regions import bounding_rect, dilate, image_rect
from vinbatch.imaging.warping import transform_points
from vinbatch.job.geometry import Rect
from vinbatch.media.window import Recent
from vinbatch.motion.background import BackgroundModel, find_foreground
from vinbatch.motion.proxy import Proxy

_SMALLEST, _LARGEST = 24, 0.2  # an object's size: in pixels, and as a share of the frame
_MOST_TRACKS = 16
_JOIN = 2  # parts this many pixels to each side of a gap are one blob
_INERTIA = 0.8  # of the velocity (equation 4.1)
_PATIENCE = 3  # frames that an object may go unseen in plain view
_COLOUR_LEVELS = 4
_LEAST_LIKENESS = 0.5  # Bhattacharyya coefficient between an object's colours and a blob's


@dataclass(frozen=True)
class Sighting:
    """An object's pixels in one frame."""

    frame: int
    rect: Rect
    mask: np.ndarray
    centre: np.ndarray  # in the world
    colours: np.ndarray  # histogram
    whole: bool  # touches neither the hole nor the frame's edge

    @property
    def area(self) -> int:
        return int(np.count_nonzero(self.mask))


@dataclass(eq=False)
class Track:
    """One object. `last` is its latest whole sighting, or else simply its latest."""

    last: Sighting
    sightings: dict[int, Sighting] = field(default_factory=dict)
    velocity: np.ndarray = field(default_factory=lambda: np.zeros(2))
    steps: int = 0
    missed: int = 0

    def add(self, sighting: Sighting) -> None:
        self.sightings[sighting.frame], self.missed = sighting, 0
        if sighting.whole and self.last.whole:
            self.steps += 1
            step = (sighting.centre - self.last.centre) / (sighting.frame - self.last.frame)
            self.velocity += max(1 - _INERTIA, 1 / self.steps) * (step - self.velocity)
        if sighting.whole or not self.last.whole:
            self.last = sighting

    def expected(self, frame: int, origin: np.ndarray) -> Rect:
        """Return where to look for the object: the longer it was hidden, the wider."""
        last, elapsed = self.last, frame - self.last.frame
        travel = self.velocity * elapsed
        half = np.array([last.rect.width, last.rect.height]) / 2 + 0.2 * np.abs(travel) + 2
        centre = last.centre + travel - origin
        return Rect(*np.rint([*(centre - half), *(centre + half)]).astype(int).tolist())


class Tracker:
    """Segments frames in order, ahead of the one being repaired."""

    def __init__(self, proxies: Recent[Proxy], first: int) -> None:
        self.proxies = proxies
        self.tracks: list[Track] = []
        self.origins = {first: np.zeros(2)}  # the world position of each frame's corner
        self.foregrounds: dict[int, np.ndarray] = {}
        self._backdrop = BackgroundModel(proxies)
        self._next = first

    def advance(self, frames: range, span: int) -> None:
        """Take in the rest of `frames` and forget earlier ones. Plates draw on `span` frames each way."""
        for frame in range(self._next, frames.stop):
            among = range(max(frames.start, frame - span), min(frames.stop, frame + span + 1))
            own = self.proxies[frame]
            if frame not in self.origins:
                middle = np.array(own.hole.shape[::-1]) / 2
                self.origins[frame] = (
                    self.origins[frame - 1]
                    + middle
                    - transform_points(middle, self._backdrop.steps[frame - 1])
                )
            self.foregrounds[frame] = find_foreground(
                own.rgb, self._backdrop.plate(frame, among), shadows=False
            )
            self._assign(frame)
        self._next = frames.stop
        self._forget(frames.start)

    def _forget(self, before: int) -> None:
        self._backdrop.forget(before)
        self.proxies.forget(before)
        by_frame: list[dict] = [self.origins, self.foregrounds, *(track.sightings for track in self.tracks)]
        for kept in by_frame:
            for frame in [frame for frame in kept if frame < before]:
                del kept[frame]
        self.tracks = [track for track in self.tracks if track.sightings]

    def _assign(self, frame: int) -> None:
        """Give each blob to the track that expects it. One that two expect is neither's: they overlap."""
        own, origin = self.proxies[frame], self.origins[frame]
        live = [track for track in self.tracks if track.missed <= _PATIENCE]
        boxes = {track: track.expected(frame, origin) for track in live}
        parts: dict[Track, list[Sighting]] = {track: [] for track in live}
        for blob in self._blobs(frame):
            claims = [track for track in live if _resembles(blob, track, boxes[track])]
            claims = [track for track in claims if track.steps >= _PATIENCE] or claims[:1]
            if len(claims) == 1:
                parts[claims[0]].append(blob)
            elif not claims and sum(track.missed <= _PATIENCE for track in self.tracks) < _MOST_TRACKS:
                self.tracks.append(Track(blob, {frame: blob}))
            for track in claims:
                track.missed = -1
        for track, blobs in parts.items():
            if blobs:
                track.add(self._joined(frame, blobs))
            elif (box := boxes[track] & image_rect(own.hole)).empty or not own.hole[box.slices].any():
                track.missed += 1

    def _blobs(self, frame: int) -> list[Sighting]:
        mask = self.foregrounds[frame]
        _, labels, stats, _ = cv2.connectedComponentsWithStats(dilate(mask, _JOIN).view(np.uint8))
        largest = 1 + np.argsort(-stats[1:, cv2.CC_STAT_AREA], kind="stable")[: 2 * _MOST_TRACKS]
        blobs = [self._sighting(frame, mask & (labels == label)) for label in largest]
        return [blob for blob in blobs if _SMALLEST <= blob.area <= _LARGEST * mask.size]

    def _joined(self, frame: int, blobs: list[Sighting]) -> Sighting:
        mask = np.zeros_like(self.foregrounds[frame])
        for blob in blobs:
            mask[blob.rect.slices] |= blob.mask
        return self._sighting(frame, mask)

    def _sighting(self, frame: int, mask: np.ndarray) -> Sighting:
        own, rect = self.proxies[frame], bounding_rect(mask)
        mask = mask[rect.slices].copy()
        centre = np.argwhere(mask).mean(axis=0)[::-1] + rect[:2] + self.origins[frame]
        bins = own.rgb[rect.slices][mask] // (256 // _COLOUR_LEVELS) @ _COLOUR_LEVELS ** np.arange(3)
        colours = np.bincount(bins, minlength=_COLOUR_LEVELS**3) / len(bins)
        framed = rect.padded(1) & image_rect(own.hole) == rect.padded(1)
        whole = framed and own.hole_distance[rect.slices][mask].min() > _JOIN + 1
        return Sighting(frame, rect, mask, centre, colours, bool(whole))


def _resembles(blob: Sighting, track: Track, expected: Rect) -> bool:
    likeness = np.sqrt(blob.colours * track.last.colours).sum()
    return not (blob.rect & expected).empty and bool(likeness > _LEAST_LIKENESS)
