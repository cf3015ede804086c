"""Pixels must not depend on where arrays lie in memory or on the number of threads.

Some OpenCV functions round differently for the unaligned head of a buffer. Alignment depends on all that
a process allocated before, so such a call makes a resumed or redistributed job differ from an unbroken one.
"""

import cv2
import numpy as np
import pytest

import vinbatch
from tests.reels import moving_frames, write_reel
from vinbatch.methods import METHODS

_OFFSETS = (0, 4, 40)  # bytes past a 64-byte boundary


def placed(value, offset):
    """Return a copy of an array that starts `offset` bytes past a 64-byte boundary."""
    if not isinstance(value, np.ndarray) or not value.flags.c_contiguous:
        return value.copy() if isinstance(value, np.ndarray) else value
    store = np.empty(value.nbytes + 192, np.uint8)
    start = -store.ctypes.data % 64 + offset // value.itemsize * value.itemsize
    copy = store[start : start + value.nbytes].view(value.dtype).reshape(value.shape)
    copy[...] = value
    return copy


def result_bytes(result):
    parts = result if isinstance(result, tuple) else (result,)
    return [np.asarray(part).tobytes() for part in parts if isinstance(part, np.ndarray | float | int)]


def watch(function, unstable):
    """Wrap a function so that its first calls are repeated with other alignments and thread counts."""
    shapes = set()

    def call(*arguments, **keywords):
        key = tuple((a.shape, a.dtype) for a in arguments if isinstance(a, np.ndarray))
        if key and key not in shapes and len(shapes) < 12:
            shapes.add(key)
            threads, results = cv2.getNumThreads(), []
            for count, offset in enumerate(_OFFSETS, 1):
                cv2.setNumThreads(count)
                cv2.setRNGSeed(0)  # as the tracker does before GrabCut
                named = {name: placed(value, offset) for name, value in keywords.items()}
                results.append(result_bytes(function(*(placed(a, offset) for a in arguments), **named)))
            cv2.setNumThreads(threads)
            if any(result != results[0] for result in results):
                unstable.add(function.__name__)
        return function(*arguments, **keywords)

    return call


@pytest.fixture
def unstable(monkeypatch):
    """The names of the OpenCV functions that gave different results for equal input during the test."""
    found = set()
    for name, function in vars(cv2).copy().items():
        if type(function) is type(len):
            monkeypatch.setattr(cv2, name, watch(function, found))
    return found


def test_the_check_notices_a_function_that_depends_on_alignment():
    def planted(image):
        return image + image.ctypes.data % 64

    found = set()
    watch(planted, found)(np.zeros(8, np.float32))
    assert found == {"planted"}


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method, "box": "30,20,14,11@2-3"} for method in METHODS),
        {"detect": "dirt,scratches,hair,moving", "box": "30,20,14,11"},
        {"track": "0:30,20,21,17"},
    ],
    ids=lambda options: next(iter(options.values())),
)
def test_no_opencv_call_depends_on_alignment_or_threads(tmp_path, unstable, options):
    reel = write_reel(tmp_path / "in.mkv", moving_frames(6, 110, 74))
    assert vinbatch.run(reel, tmp_path / "out.mkv", workers=0, **options).ok
    assert not unstable
