"""The demo: generate a damaged reel, repair it through Ray, and draw the difference."""

from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from PIL import Image

from vinbatch._api import demo_reel
from vinbatch._api.request import read_request
from vinbatch._api.running import carry_out
from vinbatch.farm.observer import Observer
from vinbatch.job.errors import RefusedError, VinbatchError
from vinbatch.job.files import atomic
from vinbatch.job.results import RunResult
from vinbatch.media.generate import write_video
from vinbatch.media.sources import open_reel

_GAP = 6  # pixels between the frames of the picture


@dataclass(frozen=True)
class Demo:
    """The demo's files."""

    input: Path
    output: Path
    picture: Path


def prepare_demo(folder: Path) -> Demo:
    """Write the damaged reel into `folder`."""
    if folder.exists() and not folder.is_dir():
        raise RefusedError(f"{folder}: is a file; give the demo a folder")
    demo = Demo(folder / "demo-damaged.mkv", folder / "demo-repaired.mkv", folder / "before-after.png")
    write_video(demo.input, demo_reel.damaged_frames(), demo_reel.RATE, demo_reel.sound())
    return demo


def repair_demo(demo: Demo, observer: Observer, *, workers: int = 2) -> RunResult:
    """Remove the logo, find and remove the dirt, and draw the picture."""
    flags = {"box": [demo_reel.LOGO], "detect": ["dirt"], "workers": workers, "overwrite": True}
    result = carry_out(read_request(demo.input, demo.output, flags), observer)
    (item,) = result.items
    if item.status == "interrupted":
        raise KeyboardInterrupt
    if not result.ok:
        raise VinbatchError(item.error)
    with TemporaryDirectory() as cache:
        _draw_picture(demo, Path(cache))
    return result


def _draw_picture(demo: Demo, cache: Path) -> None:
    """Put the middle frames of two shots, as the files hold them, side by side."""
    before, after = _column(demo.input, "before", cache), _column(demo.output, "after", cache)
    gap = np.full((len(before), _GAP, 3), 255, np.uint8)
    with atomic(demo.picture) as partial:
        Image.fromarray(np.hstack([before, gap, after])).save(partial, "PNG")


def _column(path: Path, caption: str, cache: Path) -> np.ndarray:
    reel = open_reel(path, cache)
    rows = [np.full((32, demo_reel.WIDTH, 3), 28, np.uint8)]
    demo_reel.write_centred(rows[0], caption)
    for shot in range(2):
        middle = shot * demo_reel.SHOT_FRAMES + demo_reel.SHOT_FRAMES // 2
        (picture,) = reel.read(range(middle, middle + 1))
        rows += [picture.layout.to_rgb8(picture.canvas()), np.full((_GAP, demo_reel.WIDTH, 3), 255, np.uint8)]
    return np.vstack(rows[:-1])
