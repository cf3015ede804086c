import itertools

import av
import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.analytics.jobs import picture
from tests.reels import sample_video
from vinbatch.analytics.review import ReviewCrops, VisibilityScorer
from vinbatch.job.errors import RefusedError
from vinbatch.media.picture import Picture, PixelLayout

LAYOUTS = [
    (PixelLayout("grey"), np.uint8),
    (PixelLayout("yuv", depth=10, chroma_shift=(1, 1), full_range=False), np.uint16),
    (PixelLayout("yuv", chroma_shift=(2, 0)), np.uint8),
    (PixelLayout("rgb", depth=32, is_float=True, linear=True), np.float32),
]
HOLES = {"logo": np.s_[170:230, 60:200], "scratch": np.s_[:, 200:204], "corner": np.s_[-40:, :60]}


@pytest.fixture(scope="module")
def truth():
    with av.open(sample_video("bikes.mp4")) as container:
        frames = itertools.islice(container.decode(video=0), 140, 142)
        return np.stack([frame.to_ndarray(format="rgb24") for frame in frames])


def hole_at(shape, where):
    hole = np.zeros(shape, bool)
    hole[where] = True
    return hole


def score(frames, hole):
    reviewer = VisibilityScorer()
    return [reviewer.score_frame(n, picture(frame), picture(frame), hole) for n, frame in enumerate(frames)][
        -1
    ]


def decoded(data):
    return cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_GRAYSCALE)


@pytest.mark.parametrize("name", HOLES)
def test_damage_and_a_flat_fill_rank_worse_than_the_truth(truth, name):
    hole = hole_at(truth.shape[1:3], HOLES[name])
    for fill in (235, truth[:, hole].mean(axis=(0, 1))):
        spoilt = truth.copy()
        spoilt[:, hole] = fill
        assert score(spoilt, hole) > score(truth, hole)


def test_flicker_counts_but_a_pan_does_not(truth):
    frame, hole = truth[0], hole_at(truth.shape[1:3], HOLES["logo"])
    flickered = np.where(hole[..., None], frame // 2, frame)
    still = score([frame, frame], hole)
    assert score([flickered, frame], hole) > still + 0.03
    assert score([np.roll(frame, 6, axis=1), frame], hole) == pytest.approx(still, abs=0.005)


@given(
    kind=st.sampled_from(LAYOUTS),
    height=st.integers(1, 50),
    width=st.integers(1, 50),
    share=st.sampled_from([0, 0.1, 0.9, 1]),
)
def test_any_picture_gets_a_score_from_0_to_1(kind, height, width, share):
    (layout, dtype), rng = kind, np.random.default_rng(0)
    across, down = layout.chroma_shift
    shapes = [(height, width)] + [(-(-height >> down), -(-width >> across))] * (layout.channels - 1)
    frame = Picture(layout, tuple((rng.random(shape) * layout.peak).astype(dtype) for shape in shapes))
    hole = rng.random((height, width)) < share
    hole[-1, -1] = True
    reviewer = VisibilityScorer()
    assert all(0 <= reviewer.score_frame(n, frame, frame, hole) <= 1 for n in range(2))


def test_crops_show_the_worst_frame_as_a_player_would(tmp_path):
    clean, hole = np.full((90, 60), 100, np.uint8), hole_at((90, 60), np.s_[5:15, 5:25])
    reviewer = VisibilityScorer(quarter_turns=1, mirrored=True)
    for frame, level in enumerate((102, 180, 105)):
        before, after = (np.where(hole, fill, clean) for fill in (255, level))
        reviewer.score_frame(2 * frame, picture(before), picture(after), hole)
    reviewer.save(tmp_path / "crops.npz")
    crops, shown = ReviewCrops.load(tmp_path / "crops.npz"), np.rot90(hole)[:, ::-1]
    assert crops.frame == 2
    assert np.array_equal(decoded(crops.mask) > 0, shown)
    assert [decoded(data)[shown].mean() for data in (crops.before, crops.after)] == pytest.approx(
        [255, 180], abs=3
    )


def test_nothing_seen_is_nothing_saved(tmp_path):
    VisibilityScorer().save(tmp_path / "crops.npz")
    assert not list(tmp_path.iterdir())


def test_newer_crops_are_refused(tmp_path):
    np.savez(tmp_path / "crops.npz", version=2)
    with pytest.raises(RefusedError, match="newer vinbatch"):
        ReviewCrops.load(tmp_path / "crops.npz")
