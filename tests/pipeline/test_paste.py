import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from vinbatch.job.geometry import Rect
from vinbatch.media.picture import Picture, PixelLayout
from vinbatch.methods.base import Fill
from vinbatch.pipeline.paste import make_write_mask, paste


@st.composite
def pictures(draw):
    width, height = draw(st.integers(1, 13)), draw(st.integers(4, 13))
    across, down = shift = draw(st.sampled_from([(0, 0), (1, 0), (1, 1), (2, 0), (2, 2)]))
    layout = PixelLayout("yuv", draw(st.sampled_from([10, 16])), chroma_shift=shift)
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    shapes = [(height, width), *[(-(-height >> down), -(-width >> across))] * 2]
    planes = tuple(rng.integers(1, 2**layout.depth, shape).astype(np.uint16) for shape in shapes)
    return Picture(layout, planes), rng.random((height, width)) < 0.3, rng.random((height, width)) < 0.1


def samples_of(mask, picture):
    across, down = picture.layout.chroma_shift
    rows, columns = np.nonzero(mask)
    touched = np.zeros(picture.planes[1].shape, bool)
    touched[rows >> down, columns >> across] = True
    return touched


@given(pictures(), st.integers(0, 3), st.integers(0, 3))
def test_a_pictures_own_canvas_pastes_back_exactly(case, left, top):
    picture, hole, _ = case
    rect = Rect(min(left, picture.rect.right - 1), top, *picture.rect[2:])
    after = picture.copy()
    if stencil := make_write_mask(hole, picture.layout):
        paste(after, stencil, [Fill(rect, picture.canvas(rect))])
    assert all(map(np.array_equal, picture.planes, after.planes))


@given(pictures(), st.booleans())
def test_only_samples_of_the_hole_are_written(case, interlaced):
    picture, hole, protect = case
    hole &= ~protect
    interlaced &= picture.layout.chroma_shift[1] < 2
    after = picture.copy()
    for field in (0, 1) if interlaced else (None,):
        view = after if field is None else after.field(field)
        if stencil := make_write_mask(hole, picture.layout, protect=protect, field=field):
            paste(view, stencil, [Fill(view.rect, 0 * view.canvas())])
    assert np.array_equal(after.planes[0] == 0, hole)
    allowed = samples_of(hole, picture)
    assert not (after.planes[1] == 0)[~allowed].any()
    if not interlaced:
        assert np.array_equal(after.planes[1] == 0, allowed & ~samples_of(protect, picture))
