"""A driver to interrupt: three segments that run, one at a time, until the test lets them go."""

import sys
from pathlib import Path

from tests.farm.tasks import Held, item, run
from vinbatch.farm.progress import RunObserver


class Printer(RunObserver):
    def note(self, message):
        print(message, flush=True)


if __name__ == "__main__":
    folder, workers = Path(sys.argv[1]), int(sys.argv[2])
    held = item("a", [Held(segment=number, folder=folder) for number in range(3)])
    print(run(folder / "work", [held], Printer(), workers=workers, backend="cpu")[0].status)
