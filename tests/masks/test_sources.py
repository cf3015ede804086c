"""Reading mask paths. The kinds of mask file are covered by `tests/inputs/test_masks.py`."""

from contextlib import closing
from fractions import Fraction
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest

from tests.reels import write_reel
from vinbatch.job.item import make_item
from vinbatch.masks.given import GivenMasks
from vinbatch.media.picture import PixelLayout
from vinbatch.media.reel import Header


@pytest.mark.parametrize("option", ["mask", "protect"])
def test_indexing_a_mask_video_sends_heartbeats(tmp_path, option):
    video = write_reel(tmp_path / "mask.mkv", [np.zeros((48, 64, 3), np.uint8)] * 3)
    header = Header(Path("reel.mkv"), 64, 48, PixelLayout("rgb"), False, Fraction(24), "ffv1", True)
    item, tick = make_item({"input": "reel.mkv", option: str(video)}, tmp_path), Mock()
    with closing(GivenMasks(item, header, 3, tmp_path / "cache", tick)):
        assert tick.called
