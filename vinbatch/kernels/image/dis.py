"""Kernels of dense optical flow by inverse search (Kroeger et al. 2016), for a batch of image pairs.

On each level of a pyramid, overlapping patches are aligned by Gauss-Newton steps, averaged into a dense
flow, and refined variationally. OpenCV passes good vectors from patch to patch in scan order; here all
patches try their neighbours' vectors at once, and the search is run twice.

Images are (2 * N, H, W, 1) float32 from 0 to 255: the first and the second image of each pair in turn.
Flows are (N, h, w, 2) float32, in pixels of the level.
"""

from math import sqrt

from vinbatch.kernels.image.filters import bilinear
from vinbatch.kernels.portable.language import Float3, Float4, clamp, grid, portable

PATCH = 8  # side of a patch, in pixels
STRIDE = 4  # pixels between patches

_ITERATIONS = 8  # most Gauss-Newton steps in one search
_DAMPING = 20.0  # squared grey levels, added to the diagonal so that flat patches stay where they are
_SMOOTHNESS = 40.0  # weight of the flow's total variation against the brightness term


def patch_count(side: int) -> int:
    """Return how many patches cover a side of an image."""
    return max(0, side - PATCH + STRIDE - 1) // STRIDE + 1


def _pixel(image: Float3, x: int, y: int) -> float:
    """Return a pixel of an (H, W, 1) image, repeating its border."""
    return image[clamp(y, 0, image.shape[0] - 1), clamp(x, 0, image.shape[1] - 1), 0]


def _gradient(image: Float3, x: int, y: int) -> tuple[float, float]:
    """Return the x and y central differences of an (H, W, 1) image at a pixel."""
    across = _pixel(image, x + 1, y) - _pixel(image, x - 1, y)
    return across / 2, (_pixel(image, x, y + 1) - _pixel(image, x, y - 1)) / 2


def _compare(
    first: Float3, second: Float3, left: int, top: int, u: float, v: float
) -> tuple[float, float, float]:
    """Return a displaced patch's squared error and its Gauss-Newton step, both apart from brightness."""
    e = ee = gx = gy = xx = xy = yy = xe = ye = 0.0
    for y in range(top, top + PATCH):
        for x in range(left, left + PATCH):
            error = _pixel(first, x, y) - bilinear(second, x + u, y + v, 0)
            across, down = _gradient(first, x, y)
            e, ee, gx, gy = e + error, ee + error * error, gx + across, gy + down
            xx, xy, yy = xx + across * across, xy + across * down, yy + down * down
            xe, ye = xe + across * error, ye + down * error
    count = PATCH * PATCH
    xx, xy, yy = xx - gx * gx / count + _DAMPING, xy - gx * gy / count, yy - gy * gy / count + _DAMPING
    xe, ye = xe - gx * e / count, ye - gy * e / count
    determinant = max(xx * yy - xy * xy, 1.0)
    return ee - e * e / count, (yy * xe - xy * ye) / determinant, (xx * ye - xy * xe) / determinant


@portable
def halve_images(images: Float4, halves: Float4) -> None:
    """Average images over 2 x 2 pixels. The size is rounded up."""
    for index, y, x in grid(*halves.shape[:3]):
        halves[index, y, x, 0] = bilinear(images[index], 2 * x + 0.5, 2 * y + 0.5, 0)


@portable
def search_patches(images: Float4, guesses: Float4, spacing: float, gain: float, patches: Float4) -> None:
    """Find each patch's displacement, starting from the best of the guesses at and around it.

    Patch `i` has its guess at `i * spacing` in `guesses`, whose vectors are multiplied by `gain`.
    """
    for pair, row, column in grid(*patches.shape[:3]):
        first, second, left, top = images[2 * pair], images[2 * pair + 1], column * STRIDE, row * STRIDE
        centre = (spacing - 1) * 0.75  # a dense flow of the next level is read at the patch's centre
        least, u, v, step_x, step_y = 1e30, 0.0, 0.0, 0.0, 0.0
        for trial in range(9):
            reach = 1 + (trial - 1) // 4 * 2 if trial else 0
            x = centre + spacing * (column + reach * ((trial % 4 == 0) - (trial % 4 == 1)))
            y = centre + spacing * (row + reach * ((trial % 4 == 2) - (trial % 4 == 3)))
            across, down = gain * bilinear(guesses[pair], x, y, 0), gain * bilinear(guesses[pair], x, y, 1)
            if trial and abs(across - u) + abs(down - v) < 0.25:
                continue
            cost, move_x, move_y = _compare(first, second, left, top, across, down)
            if cost < least:
                least, u, v, step_x, step_y = cost, across, down, move_x, move_y
        for _ in range(_ITERATIONS):
            across, down = u + clamp(step_x, -2.0, 2.0), v + clamp(step_y, -2.0, 2.0)
            cost, step_x, step_y = _compare(first, second, left, top, across, down)
            if cost >= least:
                break
            least, u, v = cost, across, down
        patches[pair, row, column, 0], patches[pair, row, column, 1] = u, v


@portable
def densify(images: Float4, patches: Float4, flows: Float4) -> None:
    """Average the vectors of the patches over each pixel, weighed by how well each fits that pixel."""
    for pair, y, x in grid(*flows.shape[:3]):
        total = u = v = 0.0
        for row in range(max(0, y - PATCH + STRIDE) // STRIDE, min(y // STRIDE + 1, patches.shape[1])):
            for column in range(max(0, x - PATCH + STRIDE) // STRIDE, min(x // STRIDE + 1, patches.shape[2])):
                across, down = patches[pair, row, column, 0], patches[pair, row, column, 1]
                error = images[2 * pair, y, x, 0] - bilinear(images[2 * pair + 1], x + across, y + down, 0)
                weight = 1 / max(1.0, abs(error))
                total, u, v = total + weight, u + weight * across, v + weight * down
        flows[pair, y, x, 0], flows[pair, y, x, 1] = u / total, v / total


@portable
def refine(images: Float4, flows: Float4, refined: Float4) -> None:
    """Take one Jacobi step towards a flow that keeps the images' gradients and has little variation."""
    for pair, y, x in grid(*flows.shape[:3]):
        first, second, flow = images[2 * pair], images[2 * pair + 1], flows[pair]
        u, v = flow[y, x, 0], flow[y, x, 1]
        diagonal = pull_x = pull_y = xx = xy = yy = 0.0
        own = first[y, x, 0] - bilinear(second, x + u, y + v, 0)
        own_x, own_y = _gradient(first, x, y)
        for row in range(max(y - 1, 0), min(y + 2, flow.shape[0])):
            for column in range(max(x - 1, 0), min(x + 2, flow.shape[1])):
                across, down = flow[row, column, 0] - u, flow[row, column, 1] - v
                weight = _SMOOTHNESS / sqrt(across * across + down * down + 0.25)
                diagonal, pull_x, pull_y = diagonal + weight, pull_x + weight * across, pull_y + weight * down
                # Differences between neighbours are compared, which a change of brightness leaves alone.
                error = first[row, column, 0] - bilinear(second, column + u, row + v, 0) - own
                across, down = _gradient(first, column, row)
                across, down = across - own_x, down - own_y
                weight = 8 / sqrt((error * error + 1) * (across * across + down * down + 16))
                xx, xy, yy = (
                    xx + weight * across * across,
                    xy + weight * across * down,
                    yy + weight * down * down,
                )
                pull_x, pull_y = pull_x + weight * across * error, pull_y + weight * down * error
        xx, yy = xx + diagonal, yy + diagonal
        determinant = xx * yy - xy * xy
        refined[pair, y, x, 0] = u + (yy * pull_x - xy * pull_y) / determinant
        refined[pair, y, x, 1] = v + (xx * pull_y - xy * pull_x) / determinant


@portable
def double_flows(flows: Float4, doubled: Float4) -> None:
    """Resize flows to twice their size, and their vectors with them."""
    for pair, y, x, axis in grid(*doubled.shape):
        doubled[pair, y, x, axis] = 2 * bilinear(flows[pair], x / 2 - 0.25, y / 2 - 0.25, axis)
