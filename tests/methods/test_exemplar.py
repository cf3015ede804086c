import numpy as np
import pytest

from tests.methods.clips import RGB, box, pan, run_method, texture
from vinbatch.job.errors import RefusedError
from vinbatch.job.geometry import Rect
from vinbatch.kernels.table import CPU
from vinbatch.methods import create_method
from vinbatch.methods.exemplar.search import Patches, list_patches, replay
from vinbatch.methods.patches import search_areas
from vinbatch.methods.spatial import fill_spatially


def exemplar(**parameters):
    return create_method("exemplar", parameters)


def wallpaper():
    return np.tile(texture(12, 14, grain=1), (6, 6, 1))


@pytest.mark.parametrize("candidates", [0, 200])
def test_a_repeating_pattern_is_restored(candidates):
    clean, holes = wallpaper()[None], box((1, 72, 84), 24, 28, 24, 30)
    result = run_method(exemplar(candidates=candidates, **{"lambda": 0}), clean, holes)
    assert np.abs(result - clean)[holes].mean() < 0.005


def test_the_previous_frame_steadies_the_fill():
    noise = np.random.default_rng(0).normal(0, 0.02, (5, 64, 80, 3))
    shot, holes = pan(5, 64, 80, speed=0) + noise, box((5, 64, 80), 20, 24, 24, 32)

    def flicker(weight):
        result = run_method(exemplar(level=False, **{"lambda": weight}), shot, holes)
        return np.abs(np.diff(result, axis=0))[holes[1:]].mean()

    assert flicker(0.5) < 0.75 * flicker(0)


def test_the_previous_frame_is_followed_along_the_flow():
    shot, holes = pan(2, 64, 96, speed=5, grain=3), box((2, 64, 96), 22, 34, 20, 24)
    holes[0] = False
    errors = [
        np.abs(run_method(exemplar(**{"lambda": w}), shot, holes) - shot)[holes].mean() for w in (0, 0.5)
    ]
    assert errors[1] < 0.5 * errors[0]


def test_grain_and_flicker_do_not_blur_a_horizon():
    rng, holes = np.random.default_rng(0), box((30, 56, 64), 16, 16, 24, 32)
    clean = np.broadcast_to(np.where(np.arange(56) < 28, 0.25, 0.75)[:, None, None], (30, 56, 64, 3))
    shot = clean + rng.normal(0, 0.02, (30, 56, 64, 1)) + rng.normal(0, 0.02, (30, 1, 1, 1))
    last = run_method(exemplar(), shot, holes)[-1, :, 24:40]
    assert last[30:34].mean() - last[22:26].mean() > 0.45


def test_replayed_patches_copy_and_blend_any_values_but_only_into_the_hole():
    flow = np.dstack(np.indices((5, 12))[::-1]).astype(np.float32)
    hole = box((5, 12), 2, 8, 1, 3)
    steps = np.zeros((2, 7, 14), np.int32)  # padded by the patch radius of 1
    steps[:, 3, 9], steps[:, 3, 11] = (1, 2 * 14 + 2), (2, 4 * 14 + 6)
    patches = Patches(steps, np.empty((5, 12, 12), np.int32), hole, np.full((3, 3), 192, np.int32), 0, 0)
    CPU[list_patches](patches, 1)
    result = replay(CPU, patches, Rect(0, 0, 12, 5), flow, hole)
    np.testing.assert_allclose(result[hole], [[1, 1], [0.25 * 2 + 0.75 * 4, 0.25 * 1 + 0.75 * 3], [5, 3]])
    np.testing.assert_array_equal(result[~hole], flow[~hole])


def test_each_hole_has_its_own_search_area():
    hole = box((1080, 1920), 100, 100, 4, 4) | box((1080, 1920), 900, 1500, 4, 4)
    assert search_areas(hole, 50, 6) == [Rect(43, 43, 161, 161), Rect(1443, 843, 1561, 961)]


def test_the_search_is_widened_until_it_holds_a_source():
    clean = texture(20, 120, grain=1)[None]
    holes = box((1, 20, 120), 0, 0, 20, 60)
    result = run_method(exemplar(search=1, **{"lambda": 0}), clean, holes)
    assert result[0, :, :20].std() > 0.5 * clean.std()


def test_an_even_patch_size_is_refused():
    with pytest.raises(RefusedError, match=r"patch_size=8.*odd"):
        exemplar(patch_size=8)


def test_the_spatial_fill_keeps_the_roughness_of_its_texture():
    clean, hole = texture(128, 128, grain=1), box((128, 128), 40, 40, 48, 48)
    result = fill_spatially(clean, hole, RGB, CPU)
    assert 0.7 < np.diff(result[44:84, 44:84], axis=1).std() / np.diff(clean, axis=1).std() < 1.2
    np.testing.assert_array_equal(result[~hole], clean[~hole])


def test_the_spatial_fill_continues_a_horizon_sharply():
    clean, hole = texture(96, 128, grain=1) / 8, box((96, 128), 28, 40, 40, 48)
    clean[48:] += 0.6
    assert (np.abs(fill_spatially(clean, hole, RGB, CPU) - clean)[hole] > 0.15).mean() < 0.03


def test_the_spatial_fill_ignores_what_is_not_usable():
    clean, hole, usable = texture(48, 64), box((48, 64), 16, 20, 16, 16), box((48, 64), 0, 0, 48, 36)
    spoilt = np.where((usable & ~hole)[..., None], clean, np.float32(9))
    fills = [fill_spatially(canvas, hole, RGB, CPU, usable=usable)[hole] for canvas in (clean, spoilt)]
    np.testing.assert_array_equal(*fills)
