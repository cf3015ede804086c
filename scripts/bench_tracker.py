"""Score --track on hard versions of clips that have a true mask on every frame.

    python -m scripts.bench_tracker CLIP... [--cases fast,posts]

A clip is a folder with `frames/` and `masks/`, as in DAVIS. The tracker gets the first frame's mask.
`covered` is the mean share of the object under the tracked mask, and `size` is the mask's area over the
object's. A run is `poor` if under 0.7 of the object is covered in three frames or more.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import cv2
import numpy as np

from vinbatch.kernels.table import CPU
from vinbatch.masks.tracker import follow
from vinbatch.media.picture import Picture, PixelLayout

Footage = tuple[np.ndarray, np.ndarray]  # (T, H, W, 3) uint8 RGB frames and (T, H, W) bool masks
FRAMES = 20  # most frames of a hard case


def read_clip(folder: Path) -> Footage:
    """Return a clip's frames and its object's masks."""
    frames = [cv2.imread(str(file))[..., ::-1] for file in sorted((folder / "frames").iterdir())]
    masks = [cv2.imread(str(file), cv2.IMREAD_GRAYSCALE) > 0 for file in sorted((folder / "masks").iterdir())]
    return np.stack(frames), np.stack(masks)


def plain(frames: np.ndarray, masks: np.ndarray) -> Footage:
    """The clip as it is."""
    return frames, masks


def fast(frames: np.ndarray, masks: np.ndarray) -> Footage:
    """Every third frame."""
    return frames[::3][:FRAMES], masks[::3][:FRAMES]


def backwards(frames: np.ndarray, masks: np.ndarray) -> Footage:
    """Every third frame, from the last one."""
    return fast(frames[::-1], masks[::-1])


def zoomed(frames: np.ndarray, masks: np.ndarray) -> Footage:
    """Every second frame, each enlarged by 5% more than the one before, about the object's mean place."""
    frames, masks = frames[::2][:FRAMES].copy(), masks[::2][:FRAMES].copy()
    y, x = np.argwhere(masks)[:, 1:].mean(axis=0)
    for index, (frame, mask) in enumerate(zip(frames, masks, strict=True)):
        zoom, size = cv2.getRotationMatrix2D((x, y), 0, 1.05**index), mask.shape[::-1]
        frame[:] = cv2.warpAffine(frame, zoom, size, flags=cv2.INTER_CUBIC)
        mask[:] = cv2.warpAffine(mask.astype(np.float32), zoom, size) > 0.5
    return frames, masks


def posts(frames: np.ndarray, masks: np.ndarray) -> Footage:
    """Every second frame, behind posts half as wide as the object, which are cut from the clip's corner."""
    frames, masks = frames[::2][:FRAMES].copy(), masks[::2][:FRAMES].copy()
    columns = np.flatnonzero(masks[0].any(axis=0))
    width = max(24, len(columns) // 2)
    paint = cv2.resize(frames[-1, :120, :60], (width, masks.shape[1]))
    for index, (frame, mask) in enumerate(zip(frames, masks, strict=True)):
        across = (np.arange(mask.shape[1]) - columns[-1] - 8 + index * width // 3) % (4 * width)
        frame[:, across < width], mask[:, across < width] = paint[:, across[across < width]], False
    return frames, masks


CASES: dict[str, Callable[[np.ndarray, np.ndarray], Footage]] = {
    case.__name__: case for case in (plain, fast, backwards, zoomed, posts)
}


def track(frames: np.ndarray, outline: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return the (T, H, W) bool masks that follow the first frame's outline, and the warnings."""
    found = np.zeros(frames.shape[:3], bool)
    pictures = [Picture(PixelLayout("rgb"), tuple(frame.transpose(2, 0, 1))) for frame in frames]

    def emit(frame: int, mask: np.ndarray) -> None:
        found[frame] |= mask

    warnings = follow(
        lambda wanted: (pictures[frame] for frame in wanted),
        range(len(frames)),
        [(0, outline, False)],
        CPU,
        emit=emit,
        tick=lambda: None,
    )
    return found, warnings


def coverage(truth: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Return the covered share of the object in each frame that shows it."""
    areas = truth.sum(axis=(1, 2))
    return (truth & found).sum(axis=(1, 2))[areas > 0] / areas[areas > 0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("clips", nargs="+", type=Path)
    parser.add_argument("--cases", default=",".join(CASES))
    options = parser.parse_args()
    cv2.setNumThreads(1)
    rows: dict[str, list[tuple[float, ...]]] = {name: [] for name in options.cases.split(",")}
    for clip in options.clips:
        footage = read_clip(clip)
        for name, results in rows.items():
            frames, truth = CASES[name](*footage)
            found, warnings = track(frames, truth[0])
            shares, size = coverage(truth, found), found.sum() / truth.sum()
            results.append((shares.mean(), size, np.sum(shares < 0.7) >= 3, bool(warnings)))
            print(f"{name:10} {clip.name:16} covered {shares.mean():.3f}  size {size:.2f}", *warnings[:1])
    for name, results in rows.items():
        covered, size, poor, warned = np.transpose(results)
        print(
            f"{name:10} {'MEAN':16} covered {covered.mean():.3f}  size {size.mean():.2f}"
            f"  warned in {warned @ poor:.0f} of {poor.sum():.0f} poor runs"
            f" and {warned @ (1 - poor):.0f} of {(1 - poor).sum():.0f} others"
        )


if __name__ == "__main__":
    main()
