"""Measuring flow beside holes, following it through them, and sampling where it comes out."""

import numpy as np

from vinbatch.kernels.table import kernel

CELL = 4  # pixels; flow has one vector for each square of this side
PATCH = 8  # side of a matched patch
FEWEST_PIXELS = 16  # that must be known in both patches to compare them
SUBPIXELS = 32  # steps are tried in these fractions of a pixel
REFINEMENTS = 3  # most Lucas-Kanade iterations
RIVAL_HANDICAP = 1.1  # factor by which another guess must beat the first

LOST = 255  # the step count of a point that has left the picture

PHASES = 64  # subpixel positions of the interpolation filter
TAPS = 6  # its width in pixels


@kernel
def match_patches(
    first: np.ndarray, second: np.ndarray, corners: np.ndarray, guesses: np.ndarray, matches: np.ndarray
) -> None:
    """Find where patches of `first` lie in `second`, from their known pixels alone.

    The pictures are (H, W) int16 grey, 0 to 255, or negative where unknown. `corners` is (N, 2) int32
    x, y, with each patch at least a pixel clear of the border. The best of each patch's (N, G, 2) int32
    `guesses`, in subpixels, is refined (Lucas and Kanade 1981). A row of the (N, 7) float32 `matches`
    gets the step x, y in pixels, the structure tensor xx, xy, yy, the residual's variance, and the
    number of pixels compared. A patch that cannot be compared at its first guess keeps that guess.
    """
    for corner, tries, match in zip(corners, guesses, matches, strict=True):
        step = _best_guess(first, second, corner, tries)
        for _ in range(REFINEMENTS):
            count, variance, xx, xy, yy, along_x, along_y = _compare(first, second, corner, step)
            damping = 2 * variance + 10
            determinant = (xx + damping) * (yy + damping) - xy * xy
            move = [(yy + damping) * along_x - xy * along_y, (xx + damping) * along_y - xy * along_x]
            exact = step + SUBPIXELS * np.clip(np.divide(move, determinant), -1, 1)
            match[:] = *(exact / SUBPIXELS), xx, xy, yy, variance, count
            previous, step = step, np.floor(exact + 0.5).astype(int)
            if np.abs(step - previous).sum() <= 2:
                break


@kernel
def advance_points(
    points: np.ndarray,
    steps: np.ndarray,
    flow: np.ndarray,
    foreground_cells: np.ndarray,
    hidden: np.ndarray,
    step: int,
) -> int:
    """Move the points whose `steps` are zero into the next frame, and return how many must go on.

    `points` is (N, 2) float32 x, y and `steps` (N,) uint8. `flow` (h, w, 2) float32 and `foreground_cells`
    (h, w) bool have one value a cell, and `hidden` (H, W) bool one a pixel. A point that arrives where
    neither mask is set gets `step`; one that leaves the picture gets LOST.
    """
    height, width = hidden.shape
    moving, half = np.flatnonzero(steps == 0), np.float32(0.5)
    points[moving] += _bilinear(flow, (points[moving] + half) / CELL - half)
    x, y = np.floor(points[moving] + half).astype(int).T
    lost = (x < -1) | (y < -1) | (x > width) | (y > height)
    x, y = x.clip(0, width - 1), y.clip(0, height - 1)
    steps[moving] = np.where(
        lost, LOST, np.where(hidden[y, x] | foreground_cells[y // CELL, x // CELL], 0, step)
    )
    return int((steps == 0).sum())


@kernel
def sample_planes(
    planes: tuple[np.ndarray, np.ndarray, np.ndarray],
    chroma_shift: tuple[int, int],
    hole: np.ndarray,
    points: np.ndarray,
    taps: np.ndarray,
    values: np.ndarray,
) -> None:
    """Interpolate a picture at (N, 2) float32 points x, y, never reading inside the bool `hole`.

    The planes are uint8, uint16 or float32, and `taps` holds (PHASES + 1, TAPS) float32 weights. Taps
    in the hole read the point's nearest pixel instead. The (N, 4) float32 `values` get the three
    components and a 1, or zeros if that pixel is in the hole itself.
    """
    last = np.array(hole.shape[::-1]) - 1
    fixed = np.floor(points.clip(0, last.astype(np.float32)) * np.float32(PHASES) + np.float32(0.5)).astype(
        int
    )
    (x, y), (phase_x, phase_y) = np.divmod(fixed.T, PHASES)
    near_x, near_y = (fixed.T + PHASES // 2) // PHASES
    values[:] = 0, 0, 0, 1
    for down, across in np.ndindex(TAPS, TAPS):
        row, column = (y + down - 2).clip(0, last[1]), (x + across - 2).clip(0, last[0])
        row, column = np.where(hole[row, column], (near_y, near_x), (row, column))
        for index, plane in enumerate(planes):
            shift_x, shift_y = chroma_shift if index else (0, 0)
            weight = taps[phase_y, down] * taps[phase_x, across]
            values[:, index] += weight * plane[row >> shift_y, column >> shift_x]
    values[hole[near_y, near_x]] = 0


def _best_guess(first: np.ndarray, second: np.ndarray, corner: np.ndarray, guesses: np.ndarray) -> np.ndarray:
    """Return the candidate displacement, in subpixels, at which the patch at `corner` matches best."""
    best, lowest = guesses[0], np.inf
    for index, guess in enumerate(guesses):
        if index and (lowest == np.inf or np.abs(guess - best).sum() < 0.7 * SUBPIXELS):
            continue
        count, variance = _compare(first, second, corner, guess)[:2]
        if count and (cost := (variance + 2) / np.sqrt(count) * (RIVAL_HANDICAP if index else 1)) < lowest:
            best, lowest = guess, cost
    return best


def _compare(
    first: np.ndarray, second: np.ndarray, corner: np.ndarray, step: np.ndarray
) -> tuple[float, ...]:
    """Compare a patch with `second` displaced by `step` subpixels, on the pixels known in both.

    Return their count, the residual's variance, the structure tensor, and the gradient-residual products
    x, y.
    """
    (x, y), (right, down) = np.divmod(corner * SUBPIXELS + step, SUBPIXELS)
    if not (0 <= x < second.shape[1] - PATCH and 0 <= y < second.shape[0] - PATCH):
        return (0.0,) * 7
    around = np.array([_patch(second, x + dx, y + dy) for dy, dx in np.ndindex(2, 2)])
    shares = np.outer((SUBPIXELS - down, down), (SUBPIXELS - right, right)).ravel()
    own = _patch(first, *corner)
    known = (own >= 0) & (around >= 0).all(axis=0)
    if (count := known.sum()) < FEWEST_PIXELS:
        return (0.0,) * 7
    # Errors are in sixteenths of a level and slopes in halves, so that every sum is exact.
    error = ((own * SUBPIXELS**2 - shares @ around + 32) >> 6)[known]
    across, along = (_gradient(first, corner, axis)[known] for axis in ((1, 0), (0, 1)))

    def product(one: np.ndarray, other: np.ndarray, centring: float = 1.0) -> float:
        return float(one @ other - centring * one.sum() * other.sum() / count)

    tensor = product(across, across) / 4, product(across, along) / 4, product(along, along) / 4
    variance = product(error, error, 0.97) / count / 256
    return count, variance, *tensor, product(across, error) / 32, product(along, error) / 32


def _patch(picture: np.ndarray, x: int, y: int) -> np.ndarray:
    """Return the flattened patch whose top left corner is at x, y."""
    return picture[y : y + PATCH, x : x + PATCH].astype(int).ravel()


def _gradient(picture: np.ndarray, corner: np.ndarray, axis: tuple[int, int]) -> np.ndarray:
    """Return a patch's central differences along `axis`; zero beside unknown pixels."""
    after, before = _patch(picture, *(corner + axis)), _patch(picture, *(corner - axis))
    return np.where((after >= 0) & (before >= 0), after - before, 0)


def _bilinear(flow: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Interpolate an (h, w, 2) flow bilinearly at (N, 2) points x, y, given in cells."""
    last = np.array(flow.shape[1::-1]) - 1
    points = points.clip(0, last.astype(np.float32))
    low = points.astype(int)
    (x, y), (next_x, next_y) = low.T, np.minimum(low + 1, last).T
    across, down = (points - low.astype(np.float32)).T[..., None]
    upper = flow[y, x] + across * (flow[y, next_x] - flow[y, x])
    lower = flow[next_y, x] + across * (flow[next_y, next_x] - flow[next_y, x])
    return upper + down * (lower - upper)
