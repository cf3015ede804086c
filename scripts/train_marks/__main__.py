"""Train the mark network on generated scenes, and write its weights into the package.

    pip install ".[train]"
    python -m scripts.train_marks [--scenes 3000] [--steps 16000] [--seed 0] [--data FILE.npy]

The defaults made the shipped weights, in about half an hour on one core. The scenes take 2 MB of disk each.
New weights change the output, so raise the `version` of every detector that uses them.
"""

import argparse
import tempfile
from pathlib import Path

import cv2
import numpy as np

from scripts.train_marks.damage import damage_scene
from scripts.train_marks.scenes import FRAMES, SIZE, make_scene, make_texture
from scripts.train_marks.training import train
from vinbatch.job.timer import StageTimer
from vinbatch.kernels.table import CPU
from vinbatch.masks.detect.features import CHANNELS, compare_with_neighbours
from vinbatch.masks.detect.network import WEIGHTS_FILE
from vinbatch.media.picture import Picture, PixelLayout
from vinbatch.media.window import FrameWindow
from vinbatch.motion.dense import PairFlows

TEXTURES = 150


def make_example(rng: np.random.Generator, textures: list[np.ndarray]) -> np.ndarray:
    """Return one scene as channels: features, difference, grain, true added levels and true classes."""
    frames, added, classes = damage_scene(rng, make_scene(rng, textures))
    one_sided = rng.random() < 0.1  # as at the start or end of a shot
    frame, others = (0, [1, 2, 3, 3]) if one_sided else (2, [1, 3, 0, 4])
    if rng.random() < 0.08:  # as in a very short shot
        others = others[:2] * 2
    flows = PairFlows(
        FrameWindow((Picture(PixelLayout("grey"), (luma,)) for luma in frames), range(FRAMES)), StageTimer()
    )
    luma = frames.astype(np.float32)
    comparison = compare_with_neighbours(
        CPU, luma[frame], list(luma[others]), flows.flows(frame, others), one_sided=one_sided
    )
    return np.dstack(
        [comparison.features, comparison.difference, comparison.noise, added[frame], classes[frame]]
    )


def write_examples(path: Path, count: int, seed: int) -> None:
    """Generate the training set as one (count, SIZE, SIZE, channels) float16 file."""
    rng = np.random.default_rng(seed)
    textures = [make_texture(rng) for _ in range(TEXTURES)]
    examples = np.lib.format.open_memmap(path, "w+", np.float16, (count, SIZE, SIZE, CHANNELS + 4))
    for example in examples:
        example[:] = make_example(rng, textures)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--scenes", type=int, default=3000)
    parser.add_argument("--steps", type=int, default=16000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--data", type=Path, help="keep the scenes in this file, and use them if it exists")
    parser.add_argument("--output", type=Path, default=Path(str(WEIGHTS_FILE)))
    options = parser.parse_args()
    cv2.setNumThreads(1)
    with tempfile.TemporaryDirectory() as scratch:
        path = options.data or Path(scratch, "scenes.npy")
        if not path.exists():
            write_examples(path, options.scenes, options.seed)
        train(np.load(path, mmap_mode="r"), options.steps, options.seed, options.output)


if __name__ == "__main__":
    main()
