import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from tests.emulator import emulated_gpu
from tests.methods.clips import box, pan, run_method, texture
from vinbatch.job.errors import RefusedError
from vinbatch.kernels.table import REFERENCE
from vinbatch.methods import create_method
from vinbatch.methods.non_local.volume import cover_with_windows


def method(**parameters):
    return create_method("nonlocal", parameters)


def water(count, height, width):
    """Return a texture that keeps changing on the spot: no frame shows another one moved."""
    noise = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(count, height, width)), (1, 1.5, 1.5)
    )
    return np.repeat(0.5 + 0.08 * (noise / noise.std())[..., None], 3, axis=3).astype(np.float32)


def temporal_variation(video):
    """Return the variance in space, the variance in time, and that of the change between frames."""
    return np.array([video.var(axis=(1, 2)).mean(), video.var(axis=0).mean(), np.diff(video, axis=0).var()])


def test_a_dynamic_texture_keeps_its_variance_in_space_and_time():
    clean, holes = water(20, 80, 96), box((20, 80, 96), 28, 32, 24, 32)
    inner = np.s_[:, 32:48, 36:60]

    def kept(chosen):
        return temporal_variation(run_method(chosen, clean, holes)[inner]) / temporal_variation(clean[inner])

    def alike(ratios):
        return ((ratios > 0.6) & (ratios < 1.5)).all()

    assert alike(kept(method()))
    assert not alike(kept(create_method("flow", {})))
    assert not alike(kept(create_method("exemplar", {})))


def test_alignment_recovers_what_a_shaky_pan_reveals():
    scene, shakes = texture(80, 150), np.random.default_rng(0).integers(0, 6, (12, 2))
    clean = np.stack([scene[y:, 4 * frame + x :][:72, :96] for frame, (x, y) in enumerate(shakes)])
    holes = box((12, 72, 96), 24, 40, 24, 12)
    errors = [
        np.abs(run_method(method(align=on), clean, holes) - clean)[holes].mean() for on in (True, False)
    ]
    assert errors[0] < 0.005
    assert errors[0] < errors[1] / 2


def test_blocks_join_without_a_jump():
    still = np.repeat(pan(1, 56, 64), 26, axis=0)
    holes = box((26, 56, 64), 20, 22, 16, 18)
    result = run_method(method(), still, holes)
    apart = np.abs(result[0] - still[0])[holes[0]].mean()  # what two unrelated fills differ by
    assert np.abs(np.diff(result, axis=0))[holes[1:]].reshape(25, -1).mean(axis=1).max() < 0.5 * apart


def test_pixels_do_not_depend_on_where_a_segment_starts():
    clean, holes = water(30, 32, 40), box((30, 32, 40), 12, 14, 7, 9)
    chosen = method(block=10, reach=3)
    whole = run_method(chosen, clean, holes)
    for part in (range(6, 13), range(15, 16), range(17, 30)):
        np.testing.assert_array_equal(run_method(chosen, clean, holes, wanted=part), whole[part])


def test_the_gpu_gives_the_same_pixels():
    clean, holes = water(6, 56, 64), box((6, 56, 64), 18, 20, 20, 22)
    chosen = method(iterations=2, sweeps=1)
    with emulated_gpu() as (backend, device):
        np.testing.assert_array_equal(
            run_method(chosen, clean, holes, backend=backend), run_method(chosen, clean, holes)
        )
    assert device.counters.launches


@pytest.mark.parametrize(
    "parameters",
    [{"patch": 3, "spacing": 4}, {"patch": 11, "patch_frames": 9}, {"spacing": 1, "levels": 6}, {"reach": 0}],
    ids=str,
)
def test_extreme_parameters_still_fill_from_the_picture(parameters):
    clean, holes = water(10, 41, 47), box((10, 41, 47), 26, 30, 15, 11)
    result = run_method(method(**parameters), np.where(holes[..., None], np.float32(1), clean), holes)
    assert 0.1 < result[holes].min() <= result[holes].max() < 0.9


def test_an_even_patch_is_refused():
    with pytest.raises(RefusedError, match="odd"):
        method(patch=6)


def test_a_long_hole_is_covered_by_windows_of_bounded_size():
    hole = np.eye(2000, dtype=bool)
    found = cover_with_windows(hole)
    for window in found:
        hole[window.core.slices] = False
    assert not hole.any()
    assert max(max(window.core.width, window.core.height) for window in found) < 700


@settings(max_examples=25)
@given(st.data())
def test_any_hole_in_any_small_shot_is_filled_as_the_reference_kernels_fill_it(data):
    shape = [data.draw(st.integers(1, most)) for most in (7, 24, 24)]
    rng = np.random.default_rng(data.draw(st.integers(0, 99)))
    holes = box(shape, *rng.integers(0, shape[1:]), *rng.integers(1, 14, 2))
    holes = holes ^ (rng.random(shape) < data.draw(st.sampled_from([0, 0.01, 0.3])))
    sizes = {name: data.draw(st.sampled_from([3, 5])) for name in ("patch", "patch_frames")}
    chosen = method(**sizes, spacing=data.draw(st.integers(2, 4)), iterations=2, sweeps=1)
    clean = pan(*shape)
    expected = run_method(chosen, clean, holes, backend=REFERENCE)
    np.testing.assert_array_equal(run_method(chosen, clean, holes), expected)
