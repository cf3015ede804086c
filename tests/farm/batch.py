"""A small batch of real reels, and whether a run of it lost anything."""

import io
import json
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

import vinbatch
from tests.reels import moving_frames, read_rgb, write_reel
from vinbatch.job.files import copy_file, stamp
from vinbatch.job.storage.path import S3Path

SEGMENT_FRAMES = 6


class ReelBatch:
    """Reels of several shots each, and what an undisturbed run makes of them."""

    def __init__(self, folder, *, reels, shots=3, shot_frames=12, size=(96, 64), grain=0):
        self.frames = shots * shot_frames
        self.reels = [folder / f"reel{number}.mkv" for number in range(reels)]
        for number, reel in enumerate(self.reels):
            seeds = range(number * shots, (number + 1) * shots)
            frames = np.array([frame for seed in seeds for frame in moving_frames(shot_frames, *size, seed)])
            frames += np.random.default_rng(number).integers(0, grain + 1, frames.shape, np.uint8)
            write_reel(reel, list(frames), audio=grain > 0)
        undisturbed = self.job(folder / "undisturbed")
        assert vinbatch.run(undisturbed.manifest, workers=0).ok
        self.expected = [read_rgb(output) for output in undisturbed.outputs]

    def job(self, folder):
        return Job(self, folder)


class Job:
    """One manifest of the batch, with outputs of its own. In a bucket it has its own sources too."""

    def __init__(self, batch, folder):
        self._batch = batch
        self.manifest = folder / "job.json"
        self.work = folder / "job.json.vinbatch"
        self.outputs = [folder / "out" / reel.name for reel in batch.reels]
        self.log_file, sources = folder / "job.log", batch.reels
        if isinstance(folder, S3Path):
            self.log_file = batch.reels[0].with_name(f"{folder.name}.log")
            sources = [folder / "in" / reel.name for reel in batch.reels]
            for reel, source in zip(batch.reels, sources, strict=True):
                copy_file(reel, source)
        defaults = {"method": "exemplar", "box": ["30,20,24,16"], "max_segment_frames": SEGMENT_FRAMES}
        items = [{"input": str(reel), "output": f"out/{reel.name}"} for reel in sources]
        folder.mkdir(parents=True, exist_ok=True)
        self.manifest.write_bytes(json.dumps({"version": 1, "defaults": defaults, "items": items}).encode())

    @property
    def log(self):
        return self.log_file.read_text()

    def receipts(self):
        """Return the finished segments, with stamps that change if one is done again."""
        if not isinstance(self.work, S3Path):
            return {path: stamp(path) for path in self.work.glob("items/*/receipts/*.json")}
        page = self.work.request("list_objects_v2", Key=None, Prefix=f"{self.work.key}/items/")
        assert not page["IsTruncated"]
        return {each["Key"]: each["ETag"] for each in page.get("Contents", ()) if "/receipts/" in each["Key"]}

    def redone(self, earlier_receipts):
        return len(earlier_receipts.items() - self.receipts().items())

    def attempts(self):
        return _read_rows(self.work / "attempts")

    def assert_whole(self):
        """The pixels are the undisturbed run's, a frame has one row of timings, and nothing is left over."""
        for output, expected in zip(self.outputs, self._batch.expected, strict=True):
            with tempfile.TemporaryDirectory() as folder:
                copy_file(output, copy := Path(folder, output.name))
                assert np.array_equal(read_rgb(copy), expected), output
        rows = Counter((row["item"], row["frame"]) for row in _read_rows(self.work / "timings"))
        assert (len(rows), set(rows.values())) == (len(self.outputs) * self._batch.frames, {1}), rows
        files = {*self.outputs[0].parent.iterdir(), *self.work.glob("items/*/segments/*")}
        assert files == set(self.outputs), files


def _read_rows(folder):
    files = folder.glob("*.parquet")
    return [row for file in files for row in pq.read_table(io.BytesIO(file.read_bytes())).to_pylist()]
