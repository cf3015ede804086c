"""Measuring the time spent in each stage on each frame."""

import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

Stage = Literal["decode", "mask", "flow", "inpaint", "encode"]


class StageTimer:
    """Adds up time per stage and frame. A stage nested in another is not counted twice."""

    def __init__(self) -> None:
        self._nested: defaultdict[int, float] = defaultdict(float)
        self._lock = threading.Lock()
        self.seconds: defaultdict[tuple[Stage, int], float] = defaultdict(float)

    @contextmanager
    def stage(self, stage: Stage | None, frames: int | range = 0) -> Iterator[None]:
        """Time the block and add it to `stage`, for one frame or split evenly among several.

        Stage `None` counts nowhere: it marks a wait for another thread that has its own timing.
        """
        thread = threading.get_ident()
        outer, self._nested[thread] = self._nested[thread], 0.0
        start = time.perf_counter()
        try:
            yield
        finally:
            elapsed = time.perf_counter() - start
            if stage:
                self._charge(stage, frames, elapsed - self._nested[thread])
            self._nested[thread] = outer + elapsed

    def _charge(self, stage: Stage, frames: int | range, seconds: float) -> None:
        """Add `seconds` to a stage's total, split evenly among the frames."""
        shared = [frames] if isinstance(frames, int) else frames
        with self._lock:
            for frame in shared:
                self.seconds[stage, frame] += seconds / len(shared)
