"""What other frames say that a sheet should show."""

from dataclasses import dataclass

import numpy as np

from vinbatch.imaging.poisson import edge_minimum, forward_differences
from vinbatch.methods.base import Clip
from vinbatch.methods.flow.sampling import sample_frames
from vinbatch.methods.flow.sheet import Sheet
from vinbatch.methods.flow.trails import Trail


@dataclass(frozen=True)
class Candidate:
    """An image on a sheet. It covers the ring too, where it can be checked against the truth."""

    values: np.ndarray  # (C, H, W)
    slopes: np.ndarray  # (2, C, H, W) its differences, without the seams between source frames
    weight: np.ndarray  # how much it counts before that check; zero where it has nothing to say
    age: np.ndarray  # frames from the picture that it was read from
    real: np.ndarray | float = 1.0  # the share of it that was seen, not synthesised


class Cast:
    """The pixels of a sheet that belong to its `chosen` points, moved as those are to `ends`."""

    def __init__(self, sheet: Sheet, chosen: np.ndarray, ends: np.ndarray) -> None:
        self._shape = sheet.shape
        self.pixels, self.owners, positions = sheet.members, sheet.owners, sheet.positions
        if not chosen.all():
            kept = np.flatnonzero(chosen.take(self.owners))
            self.pixels, self.owners, positions = (
                self.pixels[kept],
                self.owners[kept],
                positions.take(kept, 0),
            )
        self.points = positions + ((ends - sheet.points) * sheet.scale).take(self.owners, axis=0)

    def image(self, values: np.ndarray) -> np.ndarray:
        """Lay one value for each of `pixels` out on the sheet."""
        image = np.zeros(self._shape, values.dtype)
        image.ravel()[self.pixels] = values
        return image

    def images(self, samples: np.ndarray, channels: int) -> np.ndarray:
        return np.stack([self.image(samples[:, channel]) for channel in range(channels)])

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Lay one value for each of the sheet's points out on the sheet."""
        return self.image(values.take(self.owners))


def recovered(clip: Clip, frame: int, sheet: Sheet, trail: Trail, weight: np.ndarray) -> Candidate:
    """Sample the frames where a trail ends, for the points that have a `weight`."""
    cast, channels = Cast(sheet, weight > 0, trail.ends), clip.layout.channels
    steps = trail.steps[cast.owners]
    age = cast.image(steps)
    # Where neighbours come from two frames, the slope between them is read from the first one's.
    seams = [
        np.flatnonzero(seam.take(cast.pixels))
        for seam in (forward_differences(age) != 0) & edge_minimum(age > 0)
    ]
    beside = [cast.points[seam] + axis for seam, axis in zip(seams, np.eye(2, dtype=np.float32), strict=True)]
    offsets = np.concatenate([steps, *(steps[seam] for seam in seams)]) * np.int16(trail.direction)
    found = sample_frames(clip, frame, offsets, np.concatenate([cast.points, *beside]))
    own, *others = np.split(found, np.cumsum([len(steps), len(seams[0])]))
    values = cast.images(own, channels)
    slopes = forward_differences(values)
    for links, seam, other in zip(slopes.reshape(2, channels, -1), seams, others, strict=True):
        links[:, cast.pixels[seam]] = (other - own[seam]).T[:channels] * (other[:, 3] > 0)
    return Candidate(values, slopes, cast.image(weight[cast.owners] * (own[:, 3] > 0)), age)
