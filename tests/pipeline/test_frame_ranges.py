from hypothesis import given
from hypothesis import strategies as st

from vinbatch.pipeline.frame_ranges import split_shot

ranges = st.builds(lambda start, count: range(start, start + count), st.integers(0, 300), st.integers(1, 120))


@given(shot=ranges, busy=st.lists(ranges, max_size=5), reach=st.integers(0, 40), limit=st.integers(1, 60))
def test_segments_tile_the_shot_and_scopes_hold_every_hole(shot, busy, reach, limit):
    segments = list(split_shot(shot, busy, reach, limit))
    holes = {frame for frames in busy for frame in frames if frame in shot}
    assert [frame for frames, _ in segments for frame in frames] == list(shot)
    for frames, scope in segments:
        assert 0 < len(frames) <= limit
        if scope is None:
            assert not holes & set(frames)
        else:
            near = {frame for hole in holes & set(frames) for frame in range(hole - reach, hole + reach + 1)}
            assert near & set(shot) <= set(scope) <= set(shot)
