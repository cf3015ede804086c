import numpy as np

from vinbatch.kernels.table import CPU
from vinbatch.motion.blocks import BlockMatches, snap_to_second_layer


def test_a_blend_of_two_motions_becomes_the_subjects_and_the_rest_stays():
    shape = 20, 30
    measured, subject = np.ones(shape, bool), np.zeros(shape, bool)
    measured[5:15, 8:22], subject[:, :6] = False, True
    flow, still = np.zeros((2, 2, *shape), np.float32)
    flow[0, subject] = 6
    tensor = np.float32([4000, 0, 4000])[:, None, None] * measured
    matches = BlockMatches(flow, tensor, np.zeros(shape, np.float32), measured * 64)
    local = flow.copy()
    local[0, 5:15, 8:15], local[0, 5:15, 15:22] = 3, 0.5

    result = snap_to_second_layer(local, still, matches, subject, np.ones(shape, bool), CPU)

    assert np.allclose(result[0, 5:15, 8:15], 6, atol=0.1)
    assert np.array_equal(result[..., 15:], local[..., 15:])
