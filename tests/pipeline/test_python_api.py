"""The public Python names: their examples, their options and the progress callback."""

import doctest
import inspect

import numpy as np
import pytest

import vinbatch
from tests.reels import moving_frames, write_reel
from vinbatch.job.item import Item
from vinbatch.job.options import RunOptions

PUBLIC = {name: getattr(vinbatch, name) for name in vinbatch.__all__ if name != "__version__"}


@pytest.fixture
def reel(tmp_path, monkeypatch):
    """The file that the examples use, in the current folder."""
    monkeypatch.chdir(tmp_path)
    return write_reel(tmp_path / "reel.mkv", moving_frames(12))


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_has_an_example_that_runs(name, reel):
    text = inspect.getdoc(PUBLIC[name])
    example = doctest.DocTestParser().get_doctest(text, {"np": np}, name, None, None)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed


def test_the_typed_options_are_exactly_those_that_run_accepts():
    accepted = {*Item.model_fields, *RunOptions.model_fields} - {"input", "output"}
    assert set(vinbatch.Options.__annotations__) == accepted


def test_progress_is_reported_up_to_the_last_frame(reel):
    calls = []
    options = {"box": "20,16,10,8", "workers": 0, "max_segment_frames": 4}
    vinbatch.run(reel, "clean.mkv", progress=lambda *counts: calls.append(counts), **options)
    assert calls[-1] == (12, 12)
    assert any(0 < done < 12 for done, _ in calls)


def test_frames_is_a_parameter_of_graphcut_and_the_name_of_the_first_argument():
    frames = np.full((3, 32, 32), 90, np.uint8)
    frames[1, 10:14, 10:14] = 255
    assert vinbatch.inpaint(frames, frames == 255, "graphcut", frames=2).max() == 90
    assert vinbatch.inpaint(frames=frames, masks=frames == 255).max() == 90
    with pytest.raises(vinbatch.RefusedError, match="frames"):
        vinbatch.inpaint(frames, frames == 255, "graphcut", frames=-1)
