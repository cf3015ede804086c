"""A walker who passes behind the removed thing keeps walking."""

import cv2
import numpy as np
import pytest

from tests.methods.clips import box, pan, run_method
from tests.methods.scores import psnr
from vinbatch.job.errors import RefusedError
from vinbatch.methods import create_method
from vinbatch.methods.objects import ObjectBased

COUNT, HEIGHT, WIDTH, PERIOD = 50, 64, 190, 10


def walker(camera_speed):
    """Return frames of a figure who swings his legs and bobs, and his masks."""
    frames, masks = pan(COUNT, HEIGHT, WIDTH, speed=camera_speed), np.zeros((COUNT, HEIGHT, WIDTH), np.uint8)
    for frame, mask in enumerate(masks):
        phase = 2 * np.pi * frame / PERIOD
        x, y = 20 + 3 * frame, 30 + round(1.5 * np.cos(phase))
        cv2.ellipse(mask, (x, y - 8), (5, 11), 0, 0, 360, 1, cv2.FILLED)
        for leg, side in ((2, 1), (3, -1)):
            cv2.line(mask, (x, y), (x + side * round(9 * np.sin(phase)), 52), leg, 3)
    colours = np.float32([(0, 0, 0), (0.95, 0.2, 0.1), (0.05, 0.05, 0.3), (0.95, 0.95, 0.6)])
    return np.where(masks[..., None] > 0, colours[masks], frames), masks > 0


@pytest.mark.parametrize("camera_speed", [0, 2], ids=["still", "panning"])
def test_a_wholly_hidden_walker_keeps_walking(camera_speed):
    clean, figure = walker(camera_speed)
    holes, hidden = box(figure.shape, 4, 70, 56, 50), np.s_[22:29]
    assert not (figure & ~holes)[hidden].any()
    passage = range(13, 33)
    result = run_method(ObjectBased(), clean * ~holes[..., None], holes, wanted=passage)
    assert psnr(result, clean[passage], (figure & holes)[passage]) > 20
    plain = run_method(create_method("graphcut", {}), clean * ~holes[..., None], holes, wanted=range(25, 26))
    assert psnr(plain, clean[25:26], figure[25:26]) < 14


def test_a_segment_that_starts_while_he_is_hidden_finds_him():
    clean, figure = walker(0)
    holes = box(figure.shape, 4, 70, 56, 50)
    result = run_method(ObjectBased(), clean * ~holes[..., None], holes, wanted=range(25, 28))
    assert psnr(result, clean[25:28], figure[25:28]) > 20


def test_the_background_keeps_no_trace_of_him():
    clean, figure = walker(2)
    holes = box(figure.shape, 4, 70, 56, 20)
    result = run_method(ObjectBased(), clean * ~holes[..., None], holes, wanted=range(9, 12))
    assert psnr(result, clean[9:12], holes[9:12]) > 35


def test_an_even_window_is_refused():
    with pytest.raises(RefusedError, match="odd"):
        create_method("object", {"window": 4})
