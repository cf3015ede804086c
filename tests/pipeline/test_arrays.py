import numpy as np
import pytest

import vinbatch
from tests.pipeline.jobs import HOLE
from tests.reels import moving_frames

CLEAN = np.array(moving_frames(14))


@pytest.mark.parametrize("channels", [0, slice(0, 1), slice(None)], ids=["grey", "one channel", "colour"])
@pytest.mark.parametrize(
    ("dtype", "white"),
    [("uint8", 255), ("uint16", 65535), ("uint16", 1023), ("float32", 1), ("float32", 255)],
)
def test_any_kind_of_array_is_repaired_alike(channels, dtype, white):
    clean = (CLEAN[..., channels] * (white / 255)).astype(dtype)
    damaged = clean.copy()
    damaged[7, HOLE] = 0
    masks = np.zeros(CLEAN.shape[:3], bool)
    masks[7] = HOLE
    result = vinbatch.inpaint(damaged, masks)
    assert (result.dtype, result.shape) == (clean.dtype, clean.shape)
    assert np.array_equal(result[~masks], clean[~masks])
    assert not damaged[masks].any()
    assert np.abs(result[masks].astype(float) - clean[masks]).mean() < 0.02 * white


def test_alpha_is_left_alone():
    frames = np.concatenate([CLEAN, CLEAN[..., :1]], axis=3)[:2]
    result = vinbatch.inpaint(frames, HOLE, "exemplar", set={"lambda": 0})
    assert np.array_equal(result[..., 3], frames[..., 3])
    assert not np.array_equal(result, frames)


@pytest.mark.parametrize(
    ("frames", "masks", "options", "named"),
    [
        (CLEAN.astype(np.int64), HOLE, {}, "int64"),
        (CLEAN[..., :2], HOLE, {}, "channels"),
        (CLEAN, HOLE[1:], {}, "masks have shape"),
        (CLEAN, HOLE, {"grian": 0}, "'grain'"),
    ],
)
def test_bad_arguments_are_named(frames, masks, options, named):
    with pytest.raises(ValueError, match=named):
        vinbatch.inpaint(frames, masks, **options)
