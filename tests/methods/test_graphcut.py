"""Graph cuts over registered frames, and the clean plate that they make with `--detect moving`."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from tests.methods.clips import RGB, box, pan, picture_of, run_method, texture
from tests.methods.scores import psnr
from vinbatch.job.geometry import Rect
from vinbatch.job.timer import StageTimer
from vinbatch.masks.detect.base import DetectorInput, DetectorSettings
from vinbatch.masks.detect.moving import Moving
from vinbatch.media.window import FrameWindow
from vinbatch.methods.graphcut import GraphCut
from vinbatch.methods.graphcut.expansion import GridGraph, minimise_labels, minimum_cut
from vinbatch.methods.graphcut.offsets import dominant_offsets, fill_by_offsets
from vinbatch.motion.dense import PairFlows
from vinbatch.motion.proxy import make_proxy
from vinbatch.motion.registration import FrameRegions, RegionRegistration

LATTICE = GridGraph(~box((3, 4), 1, 1, 1, 1))
CHOICES = np.array(list(product([False, True], repeat=11)))


@pytest.mark.parametrize("seed", range(20))
def test_the_cut_is_the_cheapest_of_all(seed):
    rng = np.random.default_rng(seed)
    excess, capacity = rng.integers(-20, 20, 11), rng.integers(0, 12, (11, 4)) * LATTICE.linked

    def cost(sink):
        crossing = ~sink[..., None] & sink[..., LATTICE.neighbours]
        return sink @ excess + (crossing * capacity).sum(axis=(-2, -1))

    assert cost(minimum_cut(excess.copy(), LATTICE.neighbours, capacity.copy())) == cost(CHOICES).min()


@pytest.mark.parametrize("seed", range(5))
def test_no_expansion_improves_the_labels(seed):
    rng, nodes = np.random.default_rng(seed), np.arange(11)
    costs, colours = 300 * rng.random((4, 11)), 40 * rng.random((4, 11, 3))

    def energy(labels):
        ours, theirs = labels[..., None], labels[..., LATTICE.neighbours]
        seams = np.linalg.norm(colours[ours, nodes[:, None]] - colours[theirs, nodes[:, None]], axis=-1)
        return costs[labels, nodes].sum(axis=-1) + 0.7 * seams.sum(axis=(-2, -1))

    labels = minimise_labels(LATTICE, costs, colours, 0.7, 10)
    assert len(set(labels)) > 1
    assert min(energy(np.where(CHOICES, label, labels)).min() for label in range(4)) > energy(labels) - 1


def test_two_planes_in_parallax_need_a_homography_each():
    far, near = pan(9, 60, 160, speed=2, seed=1), pan(9, 60, 160, speed=5, seed=2)
    clean = np.concatenate([far * (0.5, 0.7, 1.2), near * (1.2, 0.7, 0.3)], axis=1)
    holes = box(clean.shape[:3], 35, 76, 50, 6)
    by_region, by_one = (
        psnr(run_method(GraphCut(regions=count), clean, holes, wanted=range(4, 5))[0], clean[4], holes[4])
        for count in (3, 1)
    )
    assert by_region > max(40, by_one + 6)


def test_what_passes_in_a_few_frames_is_not_copied():
    clean = pan(7, 60, 80, speed=0)
    frames, holes = clean.copy(), np.zeros(clean.shape[:3], bool)
    holes[3, 15:45, 20:60] = True
    frames[[2, 4], 22:38, 30:50] = 1
    assert psnr(run_method(GraphCut(), frames, holes)[3], clean[3], holes[3]) > 45


def moving(frames):
    shot = range(len(frames))
    pictures = FrameWindow((picture_of(frame, RGB) for frame in frames), shot)
    detector = Moving(DetectorInput(pictures, PairFlows(pictures, StageTimer()), shot), DetectorSettings())
    return np.stack([detector.find(frame).mask for frame in shot])


@pytest.mark.parametrize("speed", [0, 2])
def test_moving_things_are_found_and_leave_a_clean_plate(speed):
    clean = pan(12, 72, 140, speed=speed)
    thing = np.stack([box((72, 140), 26, 20 + 8 * frame, 18, 12) for frame in range(12)])
    frames = np.where(thing[..., None], np.float32([0.9, 0.1, 0.1]), clean)
    holes = moving(frames)
    assert holes[thing].all()
    assert holes.sum() < 2.5 * thing.sum()
    assert psnr(run_method(GraphCut(), frames, holes, wanted=range(5, 7)), clean[5:7], thing[5:7]) > 40


def test_a_pan_with_grain_and_flicker_holds_nothing_that_moves():
    rng = np.random.default_rng(0)
    frames = pan(8, 72, 100, speed=3) * rng.uniform(0.8, 1.1, (8, 1, 1, 1))
    assert not moving(frames + rng.normal(0, 0.015, frames.shape)).any()
    assert not moving(frames[:1]).any()


def test_the_guide_continues_a_pattern_by_its_most_common_offsets():
    clean, hole = 255 * np.tile(texture(12, 14, grain=1), (6, 6, 1)), box((72, 84), 24, 28, 24, 30)
    offsets = dominant_offsets(clean, ~hole)
    assert len(offsets) and not (offsets[:6] % (14, 12)).any()
    assert np.abs(fill_by_offsets(clean * ~hole[..., None], hole) - clean).max() < 1


def test_the_guide_chooses_between_frames_that_show_different_things():
    clean = np.tile(texture(12, 14, grain=1), (3, 6, 6, 1))
    frames, holes = clean.copy(), np.zeros((3, 72, 84), bool)
    holes[1, 24:48, 28:58] = True
    frames[0, 28:44, 32:54] = clean.mean()  # a smooth guide would prefer this
    result = run_method(GraphCut(), frames, holes, wanted=range(1, 2))
    assert psnr(result, clean[1:2], holes[1:2]) > 40


def test_planes_are_told_apart_in_the_source_frames():
    """The target frame is grey, so only the source frames show that there are two regions."""
    far, near = pan(9, 60, 160, speed=2, seed=1), pan(9, 60, 160, speed=5, seed=2)
    clean = np.concatenate([far * (0.4, 0.7, 1.2), near * (1.0, 0.55, 0.3)], axis=1).astype(np.float32)
    proxies = [make_proxy(picture_of(canvas, RGB), None, 500_000) for canvas in clean[4:7:2]]
    target = replace(proxies[0], rgb=np.dstack([proxies[0].grey] * 3))
    registration = RegionRegistration(target, Rect(0, 0, 160, 120))
    [found] = registration.register_frames([(2, proxies[1], FrameRegions(proxies[1], 2))])
    assert sorted(round(each.matrix[0, 2]) for each in found) == [-10, -4]
