"""A walker who passes behind the removed thing keeps walking."""

import cv2
import numpy as np
import pytest

from tests.methods.clips import RGB, box, pan, picture_of, run_method
from tests.methods.scores import psnr
from vinbatch.job.errors import RefusedError
from vinbatch.media.window import FrameCache
from vinbatch.methods import create_method
from vinbatch.methods.objects import ObjectBased
from vinbatch.methods.objects.templates import window_costs
from vinbatch.methods.objects.tracking import MultiObjectTracker
from vinbatch.motion.proxy import make_proxy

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


def test_objects_that_overlap_are_told_apart():
    frames, truth = pan(30, 64, 120, speed=0), np.zeros((30, 64, 120), int)
    for frame, labels in enumerate(truth):
        labels[14:40, 100 - 3 * frame : 112 - 3 * frame] = 1
        labels[26:54, 8 + 3 * frame : 20 + 3 * frame] = 2
    colours = np.float32([(0, 0, 0), (0.95, 0.1, 0.1), (0.05, 0.1, 0.95)])
    pictures = [picture_of(canvas, RGB) for canvas in np.where(truth[..., None], colours[truth], frames)]
    tracker = MultiObjectTracker(FrameCache(lambda frame: make_proxy(pictures[frame], None, 120_000)), 0)
    tracker.advance(range(30), 30)
    behind, front = sorted(tracker.tracks, key=lambda track: track.last.rect.bottom)
    for label, track in ((1, behind), (2, front)):
        found, mask = track.detections[15], np.zeros((64, 120), bool)
        mask[found.rect.slices] = found.mask
        assert (mask ^ (truth[15] == label)).sum() < 0.1 * mask.sum()
    assert front.detections[15].whole and not behind.detections[15].whole


def test_a_window_is_aligned_as_a_whole():
    """Both groups fit each frame at the expected place, but the second one's own steps lead elsewhere."""
    volume = np.abs(np.indices((5, 5)) - 2).sum(axis=0)[..., None].repeat(6, axis=2)
    paths = np.float32([(0, 0), (1, 0), (2, 0), (0, 0), (3, 0), (6, 0)])
    volumes, groups = dict.fromkeys(range(3), volume), np.arange(6).reshape(2, 3)
    assert window_costs(volumes, range(3), groups, paths, paths[:3]).tolist() == [0, 4]
    del volumes[1]
    assert window_costs(volumes, range(3), groups, paths, paths[:3]).tolist() == [0, 0]


def test_a_still_background_is_filtered_and_follows_the_light():
    clean = pan(20, 64, 96, speed=0) * np.linspace(0.8, 1, 20, dtype=np.float32)[:, None, None, None]
    noisy, holes = clean + np.random.default_rng(0).normal(0, 0.01, clean.shape), np.zeros((20, 64, 96), bool)
    holes[14, 20:44, 30:60] = True
    result = run_method(ObjectBased(), noisy.astype(np.float32), holes, wanted=range(14, 15))
    assert psnr(result, clean[14:15], holes[14:15]) > psnr(noisy, clean, holes) + 2  # a copy gains nothing
