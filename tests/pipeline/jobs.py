"""A small reel of three shots, and ways to look at what a run made of it."""

import cv2
import numpy as np
import pyarrow.parquet as pq

import vinbatch
from tests.reels import moving_frames, read_planes, write_reel

SHOTS = [range(0, 10), range(10, 22), range(22, 30)]
BOX = "20,16,10,8"
HOLE = np.zeros((48, 64), bool)
HOLE[16:24, 20:30] = True


def three_shots():
    return [frame for seed, shot in enumerate(SHOTS) for frame in moving_frames(len(shot), seed=seed)]


class Job:
    """A source, its cut list and an output in one folder."""

    def __init__(self, folder, frames=None, name="in.mkv", **settings):
        self.folder = folder
        self.source = write_reel(folder / name, three_shots() if frames is None else frames, **settings)
        self.output = folder / "out.mkv"
        self.work = folder / "out.mkv.vinbatch"
        self.cuts = folder / "cuts.txt"
        self.cuts.write_text("10\n22\n")

    def run(self, **options):
        defaults = {"workers": 0, "method": "exemplar", "cuts": self.cuts}
        result = vinbatch.run(self.source, self.output, **defaults | options)
        assert result.ok, result
        return result

    def changed(self, plane=0):
        """Return which samples differ from the source's, as (T, H, W)."""
        pairs = zip(read_planes(self.source), read_planes(self.output), strict=True)
        return np.stack([before[plane] != after[plane] for before, after in pairs])

    def timings(self):
        return pq.read_table(self.work / "timings").sort_by("frame").to_pydict()

    def frames_of(self, result):
        """Return the frames that the run of `result` made."""
        rows = self.timings()
        return [
            frame for frame, run in zip(rows["frame"], rows["run_id"], strict=True) if run == result.run_id
        ]

    def write_mask(self, name, mask):
        path = self.folder / name
        path.parent.mkdir(exist_ok=True)
        cv2.imwrite(str(path), mask.astype(np.uint8) * 255)
        return path


def same_pixels(one, other):
    pairs = zip(read_planes(one), read_planes(other), strict=True)
    return all(np.array_equal(a, b) for first, second in pairs for a, b in zip(first, second, strict=True))
