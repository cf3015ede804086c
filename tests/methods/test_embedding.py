"""Neighbour embedding: its weights, its motion interpolation, and what they gain on lost blocks."""

from itertools import islice

import av
import numpy as np
import pytest

from tests.methods.clips import box, pan, run_method, texture
from tests.methods.scores import psnr
from tests.reels import sample_video
from vinbatch.imaging.warping import warp
from vinbatch.kernels.table import CPU
from vinbatch.methods.embedding import Embedding
from vinbatch.methods.embedding.compensation import interpolate_vectors
from vinbatch.methods.embedding.foreground import (
    best_weights,
    lle_weights,
    nmf_weights,
)
from vinbatch.methods.embedding.metrics import patch_distance_matrix


@pytest.fixture(scope="module")
def lost_blocks():
    """Return five frames of real footage, of which the middle one has lost a fifth of its blocks."""
    with av.open(sample_video("carphone_pristine.mp4")) as reel:
        frames = [frame.to_ndarray(format="rgb24") for frame in islice(reel.decode(video=0), 2, 7)]
    clean = np.float32(frames) / 255
    holes = np.zeros(clean.shape[:3], bool)
    holes[2] = (np.random.default_rng(0).random((9, 11)) < 0.2).repeat(16, axis=0).repeat(16, axis=1)
    return clean, holes


def concealed(lost_blocks, **parameters):
    clean, holes = lost_blocks
    result = run_method(Embedding(**parameters), clean * ~holes[..., None], holes, wanted=range(2, 3))
    return psnr(result[0], clean[2], holes[2])


def copied_along_motion(lost_blocks):
    """The plain alternative, given the received vectors as an encoder would have measured them."""
    clean, holes = lost_blocks
    [flow] = CPU.image.dense_flow([[np.uint8(255 * clean[frame].mean(axis=2)) for frame in (2, 1)]])
    return psnr(warp(clean[1], interpolate_vectors(flow, holes[2])), clean[2], holes[2])


@pytest.mark.parametrize("metric", ["ssd", "bhattacharyya", "ssim"])
def test_lost_blocks_beat_motion_compensated_copying_by_2_db(lost_blocks, metric):
    assert concealed(lost_blocks, metric=metric) >= copied_along_motion(lost_blocks) + 2


def test_combining_neighbours_beats_template_matching(lost_blocks):
    assert concealed(lost_blocks) > concealed(lost_blocks, neighbours=1) + 0.5


def test_a_background_at_rest_is_copied_exactly():
    clean = pan(3, 48, 64, speed=0)
    holes = np.stack([box((48, 64), 18, 8 + 18 * frame, 10, 10) for frame in range(3)])
    assert np.abs(run_method(Embedding(), clean, holes) - clean).max() < 0.6 / 255


def test_detail_lost_by_downscaling_is_restored():
    clean = np.tile(texture(8, 8, grain=0.6), (2, 8, 10, 1))
    clean += texture(64, 80, grain=8) / 2 - 0.25
    holes = box((2, 64, 80), 24, 32, 16, 16) & np.array([True, False])[:, None, None]
    result = run_method(Embedding(downscale=2), clean * ~holes[..., None], holes)
    fine, truth = (np.diff(frames[0, 24:40, 32:48], axis=1) for frames in (result, clean))
    assert (fine - truth).std() < 0.4 * truth.std()


def test_interpolation_restores_a_linear_field_and_reaches_corners():
    field = np.float32(np.dstack(np.indices((12, 14))) @ [[1, 2], [-3, 0.5]])
    np.testing.assert_allclose(interpolate_vectors(field, box((12, 14), 3, 4, 5, 7)), field, atol=1e-4)
    all_but_one = ~box((12, 14), 5, 5, 1, 1)
    np.testing.assert_allclose(interpolate_vectors(field, all_but_one) - field[5, 5], 0, atol=1e-4)


def test_lle_adds_up_to_one_and_nmf_is_never_negative():
    rng = np.random.default_rng(0)
    neighbours, target = rng.random((4, 5, 30)), rng.random((4, 30, 1))
    gaps, used = neighbours - target.mT, np.tile(np.arange(5) < 4, (4, 1))
    lle = lle_weights(gaps @ gaps.mT, used)
    nmf = nmf_weights(neighbours @ neighbours.mT, (neighbours @ target)[..., 0], lle)
    np.testing.assert_allclose(lle.sum(axis=1), 1)
    assert (nmf >= 0).all()
    assert not lle[:, 4].any() and not nmf[:, 4].any()


@pytest.mark.parametrize("mix", [(0.7, 0.3, 0), (0.3, 0.2, 0), (1, 0, 0)], ids=["lle", "nmf", "copy"])
def test_best_weights_recover_a_known_mix_of_neighbours(mix):
    neighbours = np.random.default_rng(0).random((1, 3, 200), np.float32)
    known = np.arange(200)[None] < 120
    weights = best_weights(np.float32(mix) @ neighbours * known, known, neighbours, np.ones((1, 3), bool))
    np.testing.assert_allclose(weights[0], mix, atol=0.03)


@pytest.mark.parametrize(("metric", "nearest"), [("ssd", 0), ("bhattacharyya", 0), ("ssim", 1)])
def test_only_ssim_prefers_structure_to_level(metric, nearest):
    target = np.float32([[0.45, 0.55] * 8])
    flat_and_lighter = np.stack([np.full_like(target, 0.5), target + 0.1], axis=1)
    assert patch_distance_matrix(target, target > 0, flat_and_lighter, metric).argmin() == nearest


@pytest.mark.parametrize(
    ("metric", "zero_for"),
    [
        ("ssd", []),
        ("bhattacharyya", []),
        ("bh1", ["turned"]),
        ("kl", ["turned"]),
        ("nmi", ["lighter", "inverted"]),
        ("dot", ["lighter", "inverted"]),
    ],
)
def test_each_metric_is_blind_to_its_own_kind_of_change(metric, zero_for):
    target = (np.arange(9) // 2 + 3.5)[None].repeat(9, axis=0).astype(np.float32) / 16
    changes = {"same": target, "turned": target.T, "lighter": target + 0.25, "inverted": 1 - target}
    neighbours = np.stack(list(changes.values())).reshape(1, 4, -1)
    [found] = patch_distance_matrix(target.reshape(1, -1), np.ones((1, 81), bool), neighbours, metric)
    assert [name for name, distance in zip(changes, found, strict=True) if distance < 2e-5] == [
        "same",
        *zero_for,
    ]


@pytest.mark.parametrize("metric", ["bh1", "nmi", "kl", "dot"])
def test_the_other_metrics_conceal_lost_blocks_too(lost_blocks, metric):
    assert concealed(lost_blocks, metric=metric) > copied_along_motion(lost_blocks)


def test_a_background_patch_comes_whole_from_the_frame_that_shows_most_of_it():
    frames = pan(5, 48, 64, speed=0)
    clean, holes = frames[2].copy(), np.zeros((5, 48, 64), bool)
    holes[2, 18:30, 24:40] = holes[[1, 3], 18:30, 24:32] = True
    frames[[1, 3], 20:28, 34:38] = 0  # the nearest frames show only a part, and differ there
    result = run_method(Embedding(threshold=5), frames, holes, wanted=range(2, 3))
    assert np.abs(result[0] - clean).max() < 2 / 255


def test_the_second_step_can_copy_the_pixels_of_the_matches():
    """Stripes of two colours, which the small picture shows as one mixed colour."""
    clean = np.float32([0.2, 0.8])[np.arange(80) % 2, None] * np.ones((2, 64, 1, 3), np.float32)
    holes = box((2, 64, 80), 24, 32, 16, 16) & np.array([True, False])[:, None, None]
    clean[1] = 0.4
    result = run_method(Embedding(downscale=2, second_step="copy"), clean, holes)[0][holes[0]]
    assert np.abs(np.abs(result - 0.5) - 0.3).max() < 0.01
