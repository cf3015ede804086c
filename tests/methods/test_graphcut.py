"""Graph cuts over registered frames, and the clean plate that they make with `--detect moving`."""

from itertools import product

import numpy as np
import pytest

from tests.methods.clips import RGB, box, pan, picture_of, run_method
from tests.methods.scores import psnr
from vinbatch.job.timer import StageTimer
from vinbatch.masks.detect.moving import Moving
from vinbatch.media.window import FrameWindow
from vinbatch.methods.graphcut import GraphCut
from vinbatch.methods.graphcut.expansion import GridGraph, minimise_labels, minimum_cut
from vinbatch.motion.dense import PairFlows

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
    detector = Moving(pictures, PairFlows(pictures, StageTimer()), shot, 0.5)
    return np.stack([detector.find(frame) for frame in shot])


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
