"""A small batch of real reels, and whether a run of it lost anything."""

import json
from collections import Counter

import numpy as np
import pyarrow.parquet as pq

import vinbatch
from tests.reels import moving_frames, read_rgb, write_reel
from vinbatch.job.files import stamp

SEGMENT_FRAMES = 6


class ReelBatch:
    """Reels of several shots each, and what an undisturbed run makes of them."""

    def __init__(self, folder, *, reels, shots=3, shot_frames=12):
        self.frames = shots * shot_frames
        self.reels = [folder / f"reel{number}.mkv" for number in range(reels)]
        for number, reel in enumerate(self.reels):
            seeds = range(number * shots, (number + 1) * shots)
            write_reel(reel, [frame for seed in seeds for frame in moving_frames(shot_frames, 96, 64, seed)])
        undisturbed = self.job(folder / "undisturbed")
        assert vinbatch.run(undisturbed.manifest, workers=0).ok
        self.expected = [read_rgb(output) for output in undisturbed.outputs]

    def job(self, folder):
        return Job(self, folder)


class Job:
    """One manifest of the batch, with outputs of its own."""

    def __init__(self, batch, folder):
        self._batch = batch
        self.manifest = folder / "job.json"
        self.work = folder / "job.json.vinbatch"
        self.outputs = [folder / "out" / reel.name for reel in batch.reels]
        defaults = {"method": "exemplar", "box": ["30,20,24,16"], "max_segment_frames": SEGMENT_FRAMES}
        items = [{"input": str(reel), "output": f"out/{reel.name}"} for reel in batch.reels]
        folder.mkdir(parents=True, exist_ok=True)
        self.manifest.write_text(json.dumps({"version": 1, "defaults": defaults, "items": items}))

    @property
    def log(self):
        return self.manifest.with_suffix(".log").read_text()

    def receipts(self):
        """Return the finished segments, with stamps that change if one is done again."""
        return {path: stamp(path) for path in self.work.glob("items/*/receipts/*.json")}

    def redone(self, earlier_receipts):
        return len(earlier_receipts.items() - self.receipts().items())

    def attempts(self):
        return pq.read_table(self.work / "attempts").to_pylist()

    def assert_whole(self):
        """The pixels are the undisturbed run's, a frame has one row of timings, and nothing is left over."""
        for output, expected in zip(self.outputs, self._batch.expected, strict=True):
            assert np.array_equal(read_rgb(output), expected), output
        timings = pq.read_table(self.work / "timings", columns=["item", "frame"]).to_pydict()
        rows = Counter(zip(timings["item"], timings["frame"], strict=True))
        assert (len(rows), set(rows.values())) == (len(self.outputs) * self._batch.frames, {1}), rows
        left_over = {*self.outputs[0].parent.iterdir(), *self.work.glob("items/*/segments/*")} - {
            *self.outputs
        }
        assert not left_over, left_over
