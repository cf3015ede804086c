"""Check that the visibility score ranks repairs as their true error does.

    python scripts/bench_visibility.py CASE.npz... [--cache DIR]

Each case holds `clean` and `damaged`, (T, H, W, 3) uint8 RGB with T over 2, and `holes`, (T, H, W) bool.
Its three middle frames are repaired by flow, exemplar and Telea, and scored. The true error is the RMS error
in the holes over the contrast of a ring 16 pixels wide around them. Contrast is taken in two ways: as the
ring's standard deviation, and locally, which leaves out the differences between far parts of the frame.
"""

import argparse
import time
from pathlib import Path

import cv2
import numpy as np
from scipy.stats import spearmanr

import vinbatch
from vinbatch.analytics.review import VisibilityScorer
from vinbatch.media.picture import Picture, PixelLayout

METHODS = ("flow", "exemplar", "telea")
RING = 16


def middle(frames: np.ndarray) -> np.ndarray:
    return frames[len(frames) // 2 - 1 :][:3]


def repair(method: str, damaged: np.ndarray, holes: np.ndarray) -> np.ndarray:
    if method == "flow":
        return middle(vinbatch.inpaint(damaged, holes, method))
    if method == "exemplar":
        return vinbatch.inpaint(middle(damaged), middle(holes), method)
    pairs = zip(middle(damaged), middle(holes).astype(np.uint8), strict=True)
    return np.stack([cv2.inpaint(frame, hole, 3, cv2.INPAINT_TELEA) for frame, hole in pairs])


def cached_repair(method: str, case: Path, cache: Path | None) -> np.ndarray:
    file = cache / f"{case.stem}-{method}.npy" if cache else None
    if file and file.exists():
        return np.load(file)
    with np.load(case) as arrays:
        repaired = repair(method, arrays["damaged"], arrays["holes"])
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        np.save(file, repaired)
    return repaired


def visibility(frames: np.ndarray, holes: np.ndarray) -> float:
    """Return the mean score of the frames that have one before them."""
    reviewer = VisibilityScorer()
    pictures = [Picture(PixelLayout("rgb"), tuple(cv2.split(frame))) for frame in frames]
    scores = [reviewer.score_frame(n, picture, picture, holes[n]) for n, picture in enumerate(pictures)]
    return float(np.mean(scores[1:]))


def ring_of(hole: np.ndarray) -> np.ndarray:
    return cv2.dilate(hole.view(np.uint8), np.ones((2 * RING + 1,) * 2, np.uint8)).view(bool) & ~hole


def contrasts(clean: np.ndarray, holes: np.ndarray) -> np.ndarray:
    """Return the rings' standard deviation, and their RMS difference from a local mean."""
    greys = np.stack([cv2.cvtColor(frame, cv2.COLOR_RGB2GRAY) for frame in clean]).astype(np.float32)
    rings = np.stack([ring_of(hole) for hole in holes])
    local = np.stack([grey - cv2.GaussianBlur(grey, (0, 0), RING / 2) for grey in greys])
    return np.array([greys[rings].std(), np.sqrt(np.mean(local[rings] ** 2))])


def flat_fill(clean: np.ndarray, holes: np.ndarray) -> np.ndarray:
    filled = clean.copy()
    for frame, hole in zip(filled, holes, strict=True):
        frame[hole] = frame[ring_of(hole)].mean(axis=0)
    return filled


def milliseconds_at_1080p(frames: np.ndarray, holes: np.ndarray) -> float:
    planes = [cv2.split(cv2.resize(frame, (1920, 1080))) for frame in frames]
    pictures = [
        Picture(PixelLayout("yuv", chroma_shift=(1, 1)), (y, u[::2, ::2], v[::2, ::2])) for y, u, v in planes
    ]
    large = [
        cv2.resize(hole.view(np.uint8), (1920, 1080), interpolation=cv2.INTER_NEAREST) > 0 for hole in holes
    ]
    reviewer, start = VisibilityScorer(), time.process_time()
    for frame in range(9):
        reviewer.score_frame(frame, pictures[frame % 3], pictures[frame % 3], large[frame % 3])
    return 1000 * (time.process_time() - start) / 9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="+", type=Path)
    parser.add_argument("--cache", type=Path, help="keep the repairs in this folder")
    options = parser.parse_args()
    cv2.setNumThreads(1)
    scores, errors, worse, times = [], [], [], []
    for case in options.cases:
        with np.load(case) as arrays:
            clean, damaged, holes = (middle(arrays[name]) for name in ("clean", "damaged", "holes"))
        repairs = [cached_repair(method, case, options.cache) for method in METHODS]
        scores.append([visibility(repaired, holes) for repaired in repairs])
        misses = [(repaired[1:].astype(np.float32) - clean[1:])[holes[1:]] for repaired in repairs]
        errors.append(
            np.outer([np.sqrt(np.mean(miss**2)) for miss in misses], 1 / contrasts(clean[1:], holes[1:]))
        )
        truth = visibility(clean, holes)
        worse.append([visibility(frames, holes) > truth for frames in (damaged, flat_fill(clean, holes))])
        times.append(milliseconds_at_1080p(clean, holes))

    score, error = np.array(scores), np.array(errors)
    for name, pick in (("all", slice(None)), *zip(METHODS, range(3), strict=True)):
        ring, local = (spearmanr(score[:, pick].ravel(), error[:, pick, way].ravel())[0] for way in (0, 1))
        print(f"Spearman, {name:9} {ring:.2f} by ring contrast, {local:.2f} by local contrast")
    unrepaired, flat = np.sum(worse, axis=0)
    print(f"worse than the truth, of {len(worse)} cases: unrepaired {unrepaired}, flat fill {flat}")
    print(f"CPU ms a frame at 1080p: median {np.median(times):.1f}, most {max(times):.1f}")


if __name__ == "__main__":
    main()
