import cv2
import numpy as np
import pytest

from tests.methods.clips import box, run_method, texture
from vinbatch.methods import create_method
from vinbatch.methods.tensor import coherence, isophotes, structure_tensors

# Fill the whole front each round, whatever its geometry, from the best match alone.
ONION_PEEL = {"percentile": 100, "alpha": 1, "steering": 0, "levels": 1, "neighbours": 1}


@pytest.mark.parametrize("rise", [0, 30])
def test_a_line_is_continued_across_a_gap_that_onion_peeling_closes(rise):
    line = cv2.line(np.zeros((100, 160), np.uint8), (0, 50 - rise // 2), (159, 50 + rise // 2), 1, 3) > 0
    clean = np.where(line[..., None], 0.1, 0.7 + texture(100, 160) / 20)[None]
    holes = box((1, 100, 160), 32, 48, 36, 64)

    def share_drawn(parameters):
        dark = run_method(create_method("tensor", parameters), clean, holes)[0, ..., 0] < 0.4
        assert dark[holes[0]].sum() < 1.5 * line[holes[0]].sum()
        return (dark & line)[:, 48:112].any(axis=0).mean()

    assert share_drawn({}) == 1
    assert share_drawn(ONION_PEEL) < 0.8


def test_smooth_surroundings_blend_many_sources_and_rough_ones_few():
    clean, holes = texture(64, 64, grain=0.6)[None], box((1, 64, 64), 20, 20, 24, 24)
    few, many = (run_method(create_method("tensor", {"variance": v}), clean, holes)[holes] for v in (1, 1e6))
    assert many.std() < 0.7 * few.std()


def test_tensors_find_the_direction_of_stripes_and_ignore_the_hole():
    y, x = np.indices((32, 32))
    stripes = np.dstack([100 * np.sin((x - y) / 3)] * 3).astype(np.float32)
    stripes[:, 17:] = 999
    tensor = structure_tensors(stripes, x < 17)[16, 17]
    assert coherence(tensor) > 0.99
    assert abs(isophotes(tensor) @ (1, 1)) == pytest.approx(2**0.5, abs=0.01)
