"""Following the moving objects of a shot, also behind the hole (Mahalingam 2010, section 4.3).

Positions are in proxy pixels. World positions have the camera's motion removed.
"""

from dataclasses import dataclass, field, replace

import cv2
import numpy as np

from vinbatch.imaging.regions import bounding_rect, dilate, image_rect
from vinbatch.imaging.warping import transform_points
from vinbatch.job.geometry import Rect
from vinbatch.media.window import FrameCache
from vinbatch.methods.objects.appearance import COLOUR_BINS, Appearance, colour_bins, split_blob
from vinbatch.motion.background import BackgroundModel, find_foreground
from vinbatch.motion.proxy import Proxy

# An object's smallest area in pixels, and its largest as a share of the frame.
_MIN_AREA, _MAX_AREA_SHARE = 24, 0.2
_MAX_TRACKS = 16  # objects followed at once
_JOIN = 2  # parts up to twice this many pixels apart are one blob
_INERTIA = 0.8  # weight of the old velocity in its running mean (equation 4.1)
_MAX_MISSED = 3  # frames that an object may be missing while nothing hides it
_WHOLE_SHARE = 0.85  # of its last area, that the front one of overlapping objects must keep to be whole
_MIN_SIMILARITY = 0.5  # Bhattacharyya coefficient between an object's colours and a blob's


@dataclass(frozen=True)
class ObjectDetection:
    """An object's pixels in one frame."""

    frame: int
    rect: Rect
    mask: np.ndarray
    centre: np.ndarray  # in the world
    colours: np.ndarray  # histogram
    whole: bool  # touches neither the hole nor the frame's edge, and is behind no other object
    in_front: np.ndarray | None = None  # the frame's bool mask of other objects that overlap it

    @property
    def area(self) -> int:
        """The number of pixels in its mask."""
        return int(np.count_nonzero(self.mask))


@dataclass(eq=False)
class ObjectTrack:
    """One object's detections by frame. `last` is the latest whole one, or else the latest."""

    last: ObjectDetection
    detections: dict[int, ObjectDetection] = field(default_factory=dict)
    velocity: np.ndarray = field(default_factory=lambda: np.zeros(2))
    steps: int = 0
    missed: int = 0
    appearance: Appearance = field(default_factory=Appearance)  # as it was in the frame of `last`

    def add(self, detection: ObjectDetection, rgb: np.ndarray, origin: np.ndarray) -> None:
        """Record a detection in a proxy, and update velocity and appearance if it is wholly visible."""
        self.detections[detection.frame], self.missed = detection, 0
        if detection.whole and self.last.whole:
            self.steps += 1
            step = (detection.centre - self.last.centre) / (detection.frame - self.last.frame)
            self.velocity += max(1 - _INERTIA, 1 / self.steps) * (step - self.velocity)
        if detection.whole or not self.last.whole:
            bins, corner = colour_bins(rgb[detection.rect.slices]), origin + detection.rect[:2]
            self.appearance.update(bins, detection.mask, corner, self.travel(detection.frame))
            self.last = detection

    def travel(self, frame: int) -> np.ndarray:
        """Return how far the object is expected to have moved by `frame` since `last`."""
        return self.velocity * (frame - self.last.frame)

    def predict_rect(self, frame: int, origin: np.ndarray) -> Rect:
        """Return the rectangle in which to look for the object in `frame`.

        It is larger the longer it was hidden.
        """
        last, travel = self.last, self.travel(frame)
        half = np.array([last.rect.width, last.rect.height]) / 2 + 0.2 * np.abs(travel) + 2
        centre = last.centre + travel - origin
        return Rect(*np.rint([*(centre - half), *(centre + half)]).astype(int).tolist())


class MultiObjectTracker:
    """Detects and tracks moving objects in frame order, ahead of the frame being repaired."""

    def __init__(self, proxies: FrameCache[Proxy], first: int) -> None:
        self.proxies = proxies
        self.tracks: list[ObjectTrack] = []
        self.origins = {first: np.zeros(2)}  # the world position of each frame's corner
        self.foregrounds: dict[int, np.ndarray] = {}
        self._background = BackgroundModel(proxies)
        self._next = first

    def advance(self, frames: range, span: int) -> None:
        """Track objects up to the end of `frames`, and forget frames before its start.

        Each frame's background is estimated from `span` frames each way.
        """
        for frame in range(self._next, frames.stop):
            among = range(max(frames.start, frame - span), min(frames.stop, frame + span + 1))
            own = self.proxies[frame]
            if frame not in self.origins:
                middle = np.array(own.hole.shape[::-1]) / 2
                self.origins[frame] = (
                    self.origins[frame - 1]
                    + middle
                    - transform_points(middle, self._background.steps[frame - 1])
                )
            self.foregrounds[frame] = find_foreground(
                own.rgb, self._background.plate(frame, among), shadows=False
            )
            self._assign(frame)
        self._next = frames.stop
        self._forget(frames.start)

    def is_still(self, frame: int) -> bool:
        """Return whether the camera stands still from a frame to the next."""
        return np.array_equal(self._background.steps[frame], np.eye(3))

    def _forget(self, before: int) -> None:
        """Drop everything about frames earlier than `before`, and tracks that are then empty."""
        self._background.forget(before)
        self.proxies.forget(before)
        by_frame: list[dict] = [self.origins, self.foregrounds, *(track.detections for track in self.tracks)]
        for kept in by_frame:
            for frame in [frame for frame in kept if frame < before]:
                del kept[frame]
        self.tracks = [track for track in self.tracks if track.detections]

    def _assign(self, frame: int) -> None:
        """Add each foreground blob of a frame to the track that predicts it, or start a new track.

        A blob that two tracks predict is shared out between them, because the objects overlap.
        """
        own, origin = self.proxies[frame], self.origins[frame]
        live = [track for track in self.tracks if track.missed <= _MAX_MISSED]
        boxes = {track: track.predict_rect(frame, origin) for track in live}
        parts: dict[ObjectTrack, list[ObjectDetection]] = {track: [] for track in live}
        for blob in self._blobs(frame):
            claims = [track for track in live if _matches_track(blob, track, boxes[track])]
            claims = [track for track in claims if track.steps >= _MAX_MISSED] or claims[:1]
            if len(claims) == 1:
                parts[claims[0]].append(blob)
            elif claims:
                for track, part in self._split(blob, claims, boxes).items():
                    parts[track].append(part)
            elif sum(track.missed <= _MAX_MISSED for track in self.tracks) < _MAX_TRACKS:
                self.tracks.append(ObjectTrack(blob, {frame: blob}))
            for track in claims:
                track.missed = -1
        for track, blobs in parts.items():
            if blobs:
                track.add(self._merge_blobs(frame, blobs), own.rgb, origin)
            elif (box := boxes[track] & image_rect(own.hole)).empty or not own.hole[box.slices].any():
                track.missed += 1

    def _split(
        self, blob: ObjectDetection, tracks: list[ObjectTrack], boxes: dict[ObjectTrack, Rect]
    ) -> dict[ObjectTrack, ObjectDetection]:
        """Share a blob out among overlapping objects.

        The one that stands lowest in the picture is in front.
        """
        frame, tracks = blob.frame, sorted(tracks, key=lambda track: boxes[track].bottom)
        bins, corner = (
            colour_bins(self.proxies[frame].rgb[blob.rect.slices]),
            self.origins[frame] + blob.rect[:2],
        )
        shares = split_blob(
            blob.mask, [each.appearance.likelihood(bins, corner, each.travel(frame)) for each in tracks]
        )
        parts = {}
        for track, share in zip(tracks, shares, strict=True):
            if np.count_nonzero(share) >= _MIN_AREA:
                mask, others = np.zeros((2, *self.foregrounds[frame].shape), bool)
                mask[blob.rect.slices], others[blob.rect.slices] = share, blob.mask & ~share
                part = self._measure_mask(frame, mask)
                whole = part.whole and track is tracks[-1] and part.area >= _WHOLE_SHARE * track.last.area
                parts[track] = replace(part, whole=whole, in_front=None if whole else others)
        return parts

    def _blobs(self, frame: int) -> list[ObjectDetection]:
        """Return the connected foreground regions of a frame that have a plausible size for an object."""
        mask = self.foregrounds[frame]
        _, labels, stats, _ = cv2.connectedComponentsWithStats(dilate(mask, _JOIN).view(np.uint8))
        largest = 1 + np.argsort(-stats[1:, cv2.CC_STAT_AREA], kind="stable")[: 2 * _MAX_TRACKS]
        blobs = [self._measure_mask(frame, mask & (labels == label)) for label in largest]
        return [blob for blob in blobs if _MIN_AREA <= blob.area <= _MAX_AREA_SHARE * mask.size]

    def _merge_blobs(self, frame: int, blobs: list[ObjectDetection]) -> ObjectDetection:
        """Return one detection made of several blobs of a frame."""
        mask = np.zeros_like(self.foregrounds[frame])
        for blob in blobs:
            mask[blob.rect.slices] |= blob.mask
        merged, overlaps = (
            self._measure_mask(frame, mask),
            [b.in_front for b in blobs if b.in_front is not None],
        )
        return replace(merged, whole=False, in_front=np.any(overlaps, axis=0)) if overlaps else merged

    def _measure_mask(self, frame: int, mask: np.ndarray) -> ObjectDetection:
        """Return a detection for a bool mask: its box, centre, colour histogram and whether it is whole."""
        own, rect = self.proxies[frame], bounding_rect(mask)
        mask = mask[rect.slices].copy()
        centre = np.argwhere(mask).mean(axis=0)[::-1] + rect[:2] + self.origins[frame]
        bins = colour_bins(own.rgb[rect.slices][mask])
        colours = np.bincount(bins, minlength=COLOUR_BINS) / len(bins)
        framed = rect.padded(1) & image_rect(own.hole) == rect.padded(1)
        whole = framed and own.hole_distance[rect.slices][mask].min() > _JOIN + 1
        return ObjectDetection(frame, rect, mask, centre, colours, bool(whole))


def _matches_track(blob: ObjectDetection, track: ObjectTrack, expected: Rect) -> bool:
    """Return whether a blob overlaps a track's predicted rectangle and has similar colours."""
    similarity = np.sqrt(blob.colours * track.last.colours).sum()
    return not (blob.rect & expected).empty and bool(similarity > _MIN_SIMILARITY)
