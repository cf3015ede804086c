"""Running a method behind the shot's clean plates: they fill what they show, and the method the rest."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from vinbatch.imaging.regions import hole_rects
from vinbatch.masks.plate_images import read_plate
from vinbatch.media.picture import Picture
from vinbatch.media.window import FrameCache, weak_method
from vinbatch.methods.base import Clip, Fill, Repair
from vinbatch.pipeline.opening import OpenItem, PlacedPlate
from vinbatch.pipeline.paste import WriteMask, field_lines, make_write_mask, paste

_SPARE_WEIGHT = 1e-4  # of a plate beyond the nearest on each side; it fills only what those do not show


class PlateTrack(NamedTuple):
    """What is stored about a plate in its shot."""

    matrices: np.ndarray  # (fields, frames, 3, 3) from each frame's pixels to the plate's; NaN if it is lost
    shown: np.ndarray  # (frames,) the share of each frame's hole that the plate shows
    difference: float  # mean grey levels between the plate and its own frame, outside the hole
    variance: np.ndarray  # this and the rest are the `GrainModel`
    mix: np.ndarray
    taps: np.ndarray

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read a stored track."""
        with path.open("rb") as file, np.load(file) as stored:
            return cls(*(stored[name] for name in cls._fields))

    def save(self, path: Path) -> None:
        """Write the track to a file."""
        with path.open("wb") as file:
            np.savez_compressed(file, allow_pickle=False, **self._asdict())


class _PaintedFrame(NamedTuple):
    """A picture with the plates pasted in, and the samples that are left for the method."""

    picture: Picture
    left: WriteMask | None

    @property
    def hole(self) -> np.ndarray | None:
        """The (H, W) bool hole that the method sees."""
        return self.left.unknown if self.left else None


class PlateFiller:
    """Fills a clip from the plates of its shot. `given` returns the part of a hole that they may fill."""

    def __init__(
        self,
        spec: OpenItem,
        plates: Sequence[PlacedPlate],
        clip: Clip,
        field: int | None,
        given: Callable[[int], np.ndarray | None],
    ) -> None:
        from vinbatch.methods.flow.grain import GrainModel
        from vinbatch.methods.plate.grain import remove_grain
        from vinbatch.methods.plate.projection import PlateView

        self._clip, self._method, self._plates, self._given = clip, spec.method, plates, given
        self._grain: float = getattr(self._method, "grain", 1.0)
        self._field, self._views = field, []
        for plate in plates:
            canvas, opaque = (
                np.ascontiguousarray(each[field_lines(field)])
                for each in read_plate(plate.image, spec.reel.header)
            )
            track = PlateTrack.load(plate.file)
            model = GrainModel(track.variance, track.mix, track.taps)
            canvas = remove_grain(canvas, model) if self._grain else canvas
            matrices = _for_field(track.matrices, field)
            self._views.append(PlateView(canvas, opaque.view(np.uint8), model, matrices, 1.0))
        paint = weak_method(self._paint)
        self._painted = FrameCache(
            lambda frame: paint(frame, clip.picture(frame), clip.hole(frame), given(frame))
        )

    def repair(self) -> Iterator[Repair]:
        """Yield the repair of each wanted frame. What the plates fill counts as recovered."""
        clip, painted = self._clip, self._painted
        rest = replace(
            clip,
            picture=lambda frame: painted[frame].picture,
            hole=lambda frame: painted[frame].hole,
            flows=None,
            opening=self._opening if clip.opening else None,
            excerpts=None,
        )
        repairs = self._method.repair(rest)
        for frame in clip.wanted:
            painted.forget(frame - self._method.context.before)
            repair, hole = next(repairs), clip.hole(frame)
            if hole is None:
                yield repair
                continue
            picture, left = painted[frame]
            if left:
                paste(picture := picture.copy(), left, repair.fills)
            from_plates = int(np.count_nonzero(hole)) - (left.unknown_pixels if left else 0)
            fills = [Fill(rect, picture.canvas(rect)) for rect in hole_rects(hole, 0)]
            yield Repair(fills, repair.recovered + from_plates)

    def _opening(self) -> tuple[Picture, np.ndarray | None]:
        """Return the first picture of the shot with the plates pasted in, and what is left of its hole."""
        assert self._clip.opening
        picture, hole = self._clip.opening()
        first = self._paint(self._clip.shot.start, picture, hole, hole)
        return first.picture, first.hole

    def _paint(
        self, frame: int, picture: Picture, hole: np.ndarray | None, given: np.ndarray | None
    ) -> _PaintedFrame:
        """Paste the plates into a copy of a frame."""
        from vinbatch.methods.plate.projection import fill_from_plates

        if hole is None:
            return _PaintedFrame(picture, None)
        layout, left, index = picture.layout, hole.copy(), frame - self._plates[0].shot.start
        views = [
            view._replace(matrix=view.matrix[index], weight=weight)
            for view, weight in zip(self._views, self._weights(frame), strict=True)
            if np.isfinite(view.matrix[index]).all()
        ]
        if views and given is not None and (wanted := make_write_mask(given & hole, layout)):
            seed, fills = 2 * frame + (self._field or 0), []
            for fill, shown in fill_from_plates(picture, hole, wanted.unknown, views, self._grain, seed):
                fills.append(fill)
                left[fill.rect.slices] &= ~shown
            paste(picture := picture.copy(), wanted, fills)
        rest = make_write_mask(left, layout)
        return _PaintedFrame(picture, rest and replace(rest, luma=rest.unknown))

    def _weights(self, frame: int) -> list[float]:
        """Return each plate's weight in a frame: a dissolve from each plate to the next."""
        frames = [plate.frame for plate in self._plates]
        return [max(float(np.interp(frame, frames, row)), _SPARE_WEIGHT) for row in np.eye(len(frames))]


def _for_field(matrices: np.ndarray, field: int | None) -> np.ndarray:
    """Return the (frames, 3, 3) matrices of one field, or of whole frames, from a track of either kind.

    The two differ when only a part of the shot is interlaced.
    """
    if (len(matrices) == 1) == (field is None):
        return np.asarray(matrices[field or 0])
    stretch = np.diag([1, 2 if field is None else 0.5, 1])
    return np.asarray(stretch @ matrices[0] @ np.linalg.inv(stretch))
