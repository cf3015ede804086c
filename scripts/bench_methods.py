"""Score every method on the case that each paper was written for, and against that paper's own baseline.

    python -m scripts.bench_methods CLIP... [--cases blocks,line] [--methods flow,telea] [--pictures DIR]

A clip is a folder with `frames/` and `masks/`, as in DAVIS; a folder of such folders will do too. Frames are
reduced to 240 lines. `hole` is the PSNR in the holes, and `steady` that of the error's change from frame to
frame. `detail` and `motion` are the fill's fine detail and its change from frame to frame, over the truth's.
"""

import argparse
import time
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np

import vinbatch
from scripts.bench_tracker import Footage, read_clip

HEIGHT, FRAMES = 240, 16
METHODS = "flow", "exemplar", "tensor", "nonlocal", "embedding", "graphcut", "object", "symmetry", "telea"
CRIMINISI = "exemplar:lambda=0:level=false:patch_delta=0"


class Case(NamedTuple):
    """(T, H, W, 3) uint8 true frames and (T, H, W) bool holes. Only the `scored` holes count."""

    clean: np.ndarray
    holes: np.ndarray
    scored: np.ndarray | bool = True


def reduce_clip(frames: np.ndarray, masks: np.ndarray) -> Footage:
    """Return a clip at HEIGHT lines."""
    size = frames.shape[2] * HEIGHT // frames.shape[1], HEIGHT
    small, shapes = (
        np.stack([cv2.resize(image, size, interpolation=cv2.INTER_AREA) for image in images])
        for images in (frames, masks * np.uint8(255))
    )
    return small, shapes > 127


def with_box(clean: np.ndarray, left: int, top: int, width: int, height: int) -> Case:
    """Return frames with one fixed rectangular hole."""
    holes = np.zeros(clean.shape[:3], bool)
    holes[:, top : top + height, left : left + width] = True
    return Case(clean, holes)


def cut_out(frames: np.ndarray, masks: np.ndarray, places: np.ndarray, size: float) -> Footage:
    """Return the clip's object on black, `size` pixels large and centred on (T, 2) places x, y."""
    scale = size / masks[: len(places)].sum(axis=(1, 2)).mean() ** 0.5
    pictures, shapes = [], []
    for frame, mask, place in zip(frames, masks, places, strict=False):
        centre = np.argwhere(mask).mean(axis=0)[::-1]
        move = np.column_stack([scale * np.eye(2), place - scale * centre])
        pictures.append(cv2.warpAffine(cv2.GaussianBlur(frame, (0, 0), 0.4 / scale), move, mask.shape[::-1]))
        shapes.append(cv2.warpAffine(mask.astype(np.float32), move, mask.shape[::-1]) > 0.5)
    return np.stack(pictures), np.stack(shapes)


def logo(frames: np.ndarray, masks: np.ndarray) -> Case:
    """A fixed box in the upper left."""
    return with_box(frames[:FRAMES], 40, 30, 96, 32)


def walker(frames: np.ndarray, masks: np.ndarray) -> Case:
    """The clip's own object, cut out, crosses a still, dimmed frame and a post. It is scored near itself."""
    places = np.column_stack([40 + 6 * np.arange(40), np.full(40, 50)])
    figure, shape = cut_out(frames, masks, places, 24)
    ground = frames[0, ::-1] // 3
    near = np.stack([cv2.dilate(each.view(np.uint8), np.ones((9, 9), np.uint8)) for each in shape]) > 0
    case = with_box(np.where(shape[..., None], figure, ground)[:, :100, :320], 160, 10, 44, 80)
    return case._replace(scored=near[:, :100, :320])


def water(frames: np.ndarray, masks: np.ndarray) -> Case:
    """A box in the lower left that hides the same spot throughout. Give clips that have water there."""
    clean, masks = frames[:FRAMES].copy(), masks[:FRAMES]
    greys = clean[:, HEIGHT * 3 // 4 :].mean(axis=3)
    steps = [cv2.phaseCorrelate(*pair)[0] for pair in pairwise(greys)]
    for frame, travel in zip(clean[1:], np.rint(np.cumsum(steps, axis=0)), strict=True):
        move = np.column_stack([np.eye(2), -travel])
        frame[:] = cv2.warpAffine(frame, move, masks.shape[:0:-1], borderMode=cv2.BORDER_REFLECT)
    return with_box(clean, 80, HEIGHT - 44, 80, 32)


def blocks(frames: np.ndarray, masks: np.ndarray) -> Case:
    """A tenth of the 16 x 16 blocks are lost from each frame."""
    clean = frames[: FRAMES // 2]
    lost = np.random.default_rng(0).random((len(clean), HEIGHT // 16, clean.shape[2] // 16 + 1)) < 0.1
    return Case(clean, lost.repeat(16, axis=1).repeat(16, axis=2)[..., : clean.shape[2]])


def plate(frames: np.ndarray, masks: np.ndarray) -> Case:
    """A passer-by, shaped like the clip's object, is taken out while the camera moves."""
    places = np.column_stack([60 + 6 * np.arange(FRAMES), np.full(FRAMES, 70)])
    return Case(frames[:FRAMES], cut_out(frames, masks, places, 44)[1])


def wheel(frames: np.ndarray, masks: np.ndarray) -> Case:
    """A still of a drawn cog with seven teeth, of the clip's own texture. One tooth is hidden."""
    y, x = np.indices(masks.shape[1:]) - np.reshape((120, 200), (2, 1, 1))
    cover = np.clip(60 + 9 * np.cos(7 * np.arctan2(y, x)) - np.hypot(x, y), 0, 1)[..., None]
    clean = cover * (170 + 0.3 * frames[0, ::-1]) + (1 - cover) * 0.3 * frames[0]
    return with_box(clean.astype(np.uint8)[None], 236, 86, 44, 68)


def line(frames: np.ndarray, masks: np.ndarray) -> Case:
    """A still with a square hole on each of its four strongest straight edges."""
    values = cv2.cornerEigenValsAndVecs(cv2.cvtColor(frames[0], cv2.COLOR_RGB2GRAY), 41, 3)
    strength, holes = np.zeros(masks.shape[1:]), np.zeros_like(masks[:1])
    strength[30:-30, 30:-30] = (values[..., 0] - 3 * values[..., 1])[30:-30, 30:-30] + 1
    for _ in range(4):
        y, x = np.unravel_index(strength.argmax(), strength.shape)
        holes[0, y - 12 : y + 12, x - 12 : x + 12] = True
        strength[max(y - 60, 0) : y + 60, max(x - 60, 0) : x + 60] = 0
    return Case(frames[:1], holes)


# Each case, and the baseline with which its paper compares its method, as `method:parameter=value`.
CASES: dict[str, tuple[Callable[[np.ndarray, np.ndarray], Case], str]] = {
    "logo": (logo, "exemplar:lambda=0"),
    "walker": (walker, "nonlocal"),
    "water": (water, "nonlocal:texture=0"),
    "blocks": (blocks, "embedding:neighbours=1"),
    "plate": (plate, "graphcut:regions=1"),
    "wheel": (wheel, CRIMINISI),
    "line": (line, CRIMINISI),
}


def repair(method: str, case: Case) -> np.ndarray:
    """Return a case repaired by `method:parameter=value...`, or by OpenCV's Telea."""
    damaged, (name, *settings) = case.clean * ~case.holes[..., None], method.split(":")
    if name == "telea":
        pairs = zip(damaged, case.holes.view(np.uint8), strict=True)
        return np.stack([cv2.inpaint(frame, hole, 3, cv2.INPAINT_TELEA) for frame, hole in pairs])
    return vinbatch.inpaint(damaged, case.holes, name, set=dict(each.split("=") for each in settings))


def score(case: Case, result: np.ndarray) -> list[float]:
    """Return hole, steady, detail and motion. A still has no steady or motion."""
    case = Case(case.clean, case.holes & case.scored)

    def rms(values: np.ndarray) -> float:
        return float(np.sqrt(np.square(values).mean())) if values.size else np.nan

    def detail(frames: np.ndarray) -> float:
        return rms(np.stack([cv2.Laplacian(frame, cv2.CV_32F) for frame in frames])[case.holes])

    truth, found, either = (
        case.clean.astype(np.float32),
        result.astype(np.float32),
        case.holes[1:] | case.holes[:-1],
    )
    real, made = (np.diff(frames, axis=0)[either] for frames in (truth, found))
    errors = rms((found - truth)[case.holes]), rms(made - real)
    decibels = [20 * np.log10(255 / error) for error in errors]
    return [*decibels, detail(found) / detail(truth), rms(made) / rms(real)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("clips", nargs="+", type=Path)
    parser.add_argument("--cases", default=",".join(CASES))
    parser.add_argument("--methods", help="in place of all methods and the case's baseline")
    parser.add_argument("--pictures", type=Path, help="save each repair's middle frame in this folder")
    options = parser.parse_args()
    cv2.setNumThreads(1)
    folders = [
        folder
        for path in options.clips
        for folder in ([path] if (path / "frames").is_dir() else sorted(path.iterdir()))
    ]
    clips = [reduce_clip(*read_clip(folder)) for folder in folders]
    for name in options.cases.split(","):
        build, baseline = CASES[name]
        cases = [build(*clip) for clip in clips]
        for method in options.methods.split(",") if options.methods else dict.fromkeys((*METHODS, baseline)):
            repair(method, Case(cases[0].clean[:2], cases[0].holes[:2]))  # loads the kernels
            start, results = time.process_time(), [repair(method, case) for case in cases]
            ms = 1000 * (time.process_time() - start) / sum(map(len, results))
            scores = np.array([score(*pair) for pair in zip(cases, results, strict=True)])
            figures = "hole {:4.1f}  steady {:4.1f}  detail {:4.2f}  motion {:4.2f}".format(
                *scores.mean(axis=0)
            )
            print(f"{name:7}{figures} {ms:4.0f} ms  {method:24}", *scores[:, 0].round(1), flush=True)
            if options.pictures:
                options.pictures.mkdir(parents=True, exist_ok=True)
                middles = np.hstack([result[len(result) // 2] for result in results])
                cv2.imwrite(
                    str(options.pictures / f"{name}-{method.replace(':', '-')}.png"), middles[..., ::-1]
                )


if __name__ == "__main__":
    main()
