"""What other frames say that a sheet should show."""

from dataclasses import dataclass

import numpy as np

from vinbatch.methods.base import Clip
from vinbatch.methods.flow.sampling import sample_frames
from vinbatch.methods.flow.sheet import Sheet
from vinbatch.methods.flow.trails import Trail
from vinbatch.motion.springs import differences, lesser_end


@dataclass(frozen=True)
class Candidate:
    """An image on a sheet. It covers the ring too, where it can be checked against the truth."""

    values: np.ndarray  # (C, H, W)
    slopes: np.ndarray  # (2, C, H, W) its differences, without the seams between source frames
    weight: np.ndarray  # how much it counts before that check; zero where it has nothing to say
    age: np.ndarray  # frames from the picture that it was read from
    real: np.ndarray | float = 1.0  # the share of it that was seen, not synthesised


class Cast:
    """The pixels of a sheet whose nearest hole pixel is chosen, each moved as that one is."""

    def __init__(self, sheet: Sheet, chosen: np.ndarray, ends: np.ndarray) -> None:
        self._shape = sheet.shape
        self.covered = chosen[sheet.nearest] & sheet.domain
        self.pixels = np.flatnonzero(self.covered)
        self.owners = sheet.nearest.take(self.pixels)
        moves = (ends - sheet.points).take(self.owners, axis=0)
        self.points = sheet.positions.reshape(-1, 2).take(self.pixels, axis=0) + moves

    def image(self, values: np.ndarray) -> np.ndarray:
        """Lay one value for each of `pixels` out on the sheet."""
        image = np.zeros(self._shape, values.dtype)
        image.ravel()[self.pixels] = values
        return image


def recovered(clip: Clip, frame: int, sheet: Sheet, trail: Trail, weight: np.ndarray) -> Candidate:
    """Sample the frames where a trail ends, for the hole pixels that have a `weight`."""
    cast, channels = Cast(sheet, weight > 0, trail.ends), clip.layout.channels
    steps = trail.steps[cast.owners]
    age = cast.image(steps)
    # Where neighbours come from two frames, the slope between them is read from the first one's.
    seams = [
        np.flatnonzero(seam.take(cast.pixels)) for seam in (differences(age) != 0) & lesser_end(cast.covered)
    ]
    beside = [cast.points[seam] + axis for seam, axis in zip(seams, np.eye(2, dtype=np.float32), strict=True)]
    offsets = np.concatenate([steps, *(steps[seam] for seam in seams)]) * np.int16(trail.direction)
    found = sample_frames(clip, frame, offsets, np.concatenate([cast.points, *beside]))
    own, *others = np.split(found, np.cumsum([len(steps), len(seams[0])]))
    values = np.stack([cast.image(own[:, channel]) for channel in range(channels)])
    slopes = differences(values)
    for links, seam, other in zip(slopes.reshape(2, channels, -1), seams, others, strict=True):
        links[:, cast.pixels[seam]] = (other - own[seam]).T[:channels] * (other[:, 3] > 0)
    return Candidate(values, slopes, cast.image(weight[cast.owners] * (own[:, 3] > 0)), age)
