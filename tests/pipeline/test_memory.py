"""A finished segment's pictures are freed at once, without waiting for Python's cycle collector."""

import gc

import numpy as np
import pytest

import vinbatch
from tests.reels import moving_frames, write_reel
from vinbatch.methods import METHODS


def images_in_cycles(action):
    """Run `action`, and return the class names of the garbage if it holds an image, else an empty set."""
    gc.freeze()  # what exists now is not this action's
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        action()
        gc.collect()
        garbage = list(gc.garbage)
    finally:
        gc.set_debug(0)
        gc.unfreeze()
        gc.garbage.clear()
    held = gc.get_referents(*garbage)
    held += gc.get_referents(*(each for each in held if isinstance(each, tuple | dict)))
    if not any(isinstance(each, np.ndarray) and each.ndim > 1 and each.size > 2000 for each in held):
        return set()
    return {
        type(each).__name__ for each in garbage if type(each).__module__.startswith(("vinbatch", "tests"))
    }


def test_the_check_notices_a_cycle():
    class Holder:
        def __init__(self):
            self.image, self.make = np.zeros((64, 64)), self.__init__

    assert images_in_cycles(Holder) == {"Holder"}


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method, "box": "30,20,14,11@2-3"} for method in METHODS),
        {"detect": "dirt,scratches,hair,text", "box": "30,20,14,11"},
        {"replace_frames": "2-2"},
    ],
    ids=lambda options: next(iter(options.values())),
)
def test_no_image_is_left_in_a_reference_cycle(tmp_path, options):
    reel = write_reel(tmp_path / "in.mkv", moving_frames(6, 110, 74))

    def repair(output):
        assert vinbatch.run(reel, tmp_path / output, workers=0, **options).ok

    repair("first.mkv")  # compiling kernels leaves cycles of Numba's own
    assert not images_in_cycles(lambda: repair("out.mkv"))
