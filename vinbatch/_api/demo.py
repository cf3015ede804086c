"""The demo: generate a damaged reel, repair it through Ray, and draw the difference."""

from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image

from vinbatch._api import demo_reel
from vinbatch._api.request import read_request
from vinbatch._api.running import run_request
from vinbatch.farm.progress import RunObserver
from vinbatch.job.errors import RefusedError, VinbatchError
from vinbatch.job.files import atomic
from vinbatch.job.records import RunResult
from vinbatch.media.files import open_reel
from vinbatch.media.generate import write_video

_GAP = 6  # pixels between the frames of the picture


@dataclass(frozen=True)
class DemoFiles:
    """The demo's files."""

    input: Path
    output: Path
    picture: Path


def prepare_demo(folder: Path) -> DemoFiles:
    """Write the demo's damaged reel into `folder`, and return the paths of the demo's files."""
    if folder.exists() and not folder.is_dir():
        raise RefusedError(f"{folder}: is a file; give the demo a folder")
    demo = DemoFiles(folder / "demo-damaged.mkv", folder / "demo-repaired.mkv", folder / "before-after.png")
    write_video(demo.input, demo_reel.damaged_frames(), demo_reel.RATE, demo_reel.make_sound())
    return demo


def repair_demo(demo: DemoFiles, observer: RunObserver, *, workers: int = 2) -> RunResult:
    """Remove the logo, find and remove the other damage, and draw the picture."""
    flags = {"box": [demo_reel.LOGO], "detect": demo_reel.DETECTORS, "workers": workers, "overwrite": True}
    result = run_request(read_request(demo.input, demo.output, flags), observer)
    (item,) = result.items
    if item.status == "interrupted":
        raise KeyboardInterrupt
    if not result.ok:
        raise VinbatchError(item.error)
    with TemporaryDirectory() as cache:
        _draw_picture(demo, Path(cache))
    return result


def _draw_picture(demo: DemoFiles, cache: Path) -> None:
    """Write the demo's PNG: frames of the damaged and the repaired reel, side by side."""
    before, after = _frame_column(demo.input, "before", cache), _frame_column(demo.output, "after", cache)
    gap = np.full((len(before), _GAP, 3), 255, np.uint8)
    with atomic(demo.picture) as partial:
        Image.fromarray(np.hstack([before, gap, after])).save(partial, "PNG")


def _frame_column(path: Path, caption: str, cache: Path) -> np.ndarray:
    """Return an RGB image of a caption above the middle frames of the reel's first two shots."""
    reel = open_reel(path, cache)
    rows = [np.full((32, demo_reel.WIDTH, 3), 28, np.uint8)]
    demo_reel.write_centred(rows[0], caption)
    for shot in range(2):
        middle = shot * demo_reel.SHOT_FRAMES + demo_reel.SHOT_FRAMES // 2
        (picture,) = reel.read(range(middle, middle + 1))
        rows += [picture.layout.to_rgb8(picture.canvas()), np.full((_GAP, demo_reel.WIDTH, 3), 255, np.uint8)]
    return np.vstack(rows[:-1])
