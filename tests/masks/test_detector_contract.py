"""What every detector of film damage promises the pipeline."""

import cv2
import numpy as np
import pytest

from tests.masks.scenes import add_grain_and_flicker, detect, disc, pan
from vinbatch.media.picture import PixelLayout

pytestmark = pytest.mark.parametrize("kind", ["dirt", "scratches", "hair"])


def damaged(count):
    """Return a pan with specks and a line that is both a scratch and a hair."""
    frames = pan(count)
    frames[:, :100, 120:123] = 15
    for index, frame in enumerate(frames):
        frame[disc(20 + 37 * index**2 % 80, 15 + 53 * index % 90, 2 + index % 3)] = 245
    return add_grain_and_flicker(frames)


def test_masks_do_not_depend_on_where_a_shot_is_split(kind):
    frames = np.repeat(damaged(14), [3, 3, 1, 2, 1, 1, 3, 1, 2, 1, 1, 1, 3, 3], axis=0)
    whole = detect(kind, frames, first=7)
    parts = [range(7, 9), range(9, 18), range(18, 32), range(32, 33)]
    assert whole.any(axis=(1, 2)).mean() > 0.5
    assert np.array_equal(
        np.concatenate([detect(kind, frames, first=7, wanted=part) for part in parts]), whole
    )


@pytest.mark.parametrize(
    "layout",
    [
        PixelLayout("yuv", 10, chroma_shift=(1, 1)),
        PixelLayout("rgb", 16),
        PixelLayout("rgb", 32, is_float=True),
    ],
    ids=["yuv420p10", "rgb48", "float"],
)
def test_any_layout_gives_about_the_same_mask(kind, layout):
    plain, other = (detect(kind, damaged(7), wanted=range(3, 4), layout=each) for each in (None, layout))
    assert (plain & other).sum() > 0.8 * (plain | other).sum()


def test_a_large_picture_is_searched_at_reduced_size(kind, monkeypatch):
    small = detect(kind, damaged(7), wanted=range(3, 4))[0]
    monkeypatch.setattr("vinbatch.masks.detect.candidates.WORKING_PIXELS", 20_000)
    frames = [cv2.resize(frame, (321, 241)) for frame in damaged(7)]
    large = detect(kind, frames, wanted=range(3, 4))[0]
    assert large.shape == (241, 321)
    assert (large[1::2, 1::2] & small).sum() > 0.6 * (large[1::2, 1::2] | small).sum()


@pytest.mark.parametrize("shape", [(1, 40, 40), (2, 40, 40), (5, 1, 1), (5, 3, 50), (6, 50, 2), (6, 33, 21)])
@pytest.mark.parametrize("spread", [0, 255])
def test_tiny_pictures_and_shots_get_masks_of_their_size(kind, shape, spread):
    masks = detect(kind, spread * np.random.default_rng(0).random(shape), sensitivity=1)
    assert (masks.shape, masks.dtype) == (shape, bool)
    assert spread or not masks.any()
