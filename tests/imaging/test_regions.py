from itertools import combinations

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.methods.clips import box
from vinbatch.imaging.regions import bounding_rect, hole_rects, merge_rects, split_holes
from vinbatch.job.geometry import Rect


@settings(max_examples=40)
@given(st.integers(1, 200), st.integers(1, 200), st.sampled_from([0, 0.0005, 0.005, 1]), st.integers(0, 99))
def test_split_holes_partitions_the_mask_and_merged_rects_do_not_overlap(height, width, density, seed):
    hole = np.random.default_rng(seed).random((height, width)) < density
    count = np.zeros(hole.shape, int)
    for rect, own in split_holes(hole):
        assert bounding_rect(own) == Rect(0, 0, rect.width, rect.height)
        count[rect.slices] += own
    np.testing.assert_array_equal(count, hole)
    apart = merge_rects(hole_rects(hole, 9))
    assert all((one & other).empty for one, other in combinations(apart, 2))
    assert sum(hole[rect.slices].sum() for rect in apart) == hole.sum()


def test_near_specks_share_a_region_and_far_ones_do_not():
    hole = box((99, 99), 1, 5, 2, 2) | box((99, 99), 1, 15, 2, 2) | box((99, 99), 60, 70, 2, 2)
    assert hole_rects(hole, 3) == [Rect(2, 0, 20, 6), Rect(67, 57, 75, 65)]
