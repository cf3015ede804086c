"""PatchMatch and patch voting in Numba. A voxel is read as one int64, negative when it is valued."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic

from vinbatch.kernels.reference.patchmatch import CHANNELS, NEIGHBOURS, WORST, patch_offsets

_LOW_32 = 0xFFFFFFFF
_NEIGHBOURS = np.array(NEIGHBOURS)
_signed: Any = np.int64  # one integer type for all indices, so that each helper is compiled once


def patch_match(
    volume: np.ndarray,
    usable: np.ndarray,
    targets: np.ndarray,
    match: np.ndarray,
    cost: np.ndarray,
    radius: int,
    frame_radius: int,
    spacing: int,
    span: int,
    sweeps: int,
    seed: int,
) -> None:
    """Improve `match` and `cost` at the target patches in place, by sweeps of space-time PatchMatch."""
    words, width = volume.reshape(-1).view(np.int64), 2 * radius + 1
    rows = patch_offsets(usable.shape, radius, frame_radius)[::width].copy()
    search = np.array(usable.shape), spacing, span, sweeps, seed
    _patch_match(
        words, usable.reshape(-1), targets, match.reshape(-1), cost.reshape(-1), rows, width, *search
    )


def vote(
    volume: np.ndarray, holes: np.ndarray, match: np.ndarray, cost: np.ndarray, radius: int, frame_radius: int
) -> np.ndarray:
    """Set each hole voxel to the weighted mean of its patches' sources; return the total colour change."""
    offsets = patch_offsets(match.shape, radius, frame_radius)
    change = _vote(volume.reshape(-1, CHANNELS), holes, match.reshape(-1), cost.reshape(-1), offsets)
    return np.array([change], np.int64)


def best_sources(
    holes: np.ndarray, match: np.ndarray, cost: np.ndarray, radius: int, frame_radius: int
) -> np.ndarray:
    """Return for each hole voxel the source voxel that the lowest-cost patch over it proposes."""
    offsets = patch_offsets(match.shape, radius, frame_radius)
    return _best_sources(holes, match.reshape(-1), cost.reshape(-1), offsets)


@intrinsic(prefer_literal=True)
def _run_distance(_: Any, words: Any, target: Any, source: Any, count: Any) -> Any:
    """The squared distance over a constant `count` of adjacent voxels, as vector instructions.

    Numba does not vectorise so short a loop by itself, and it is most of the method's time.
    """
    voxels = ir.VectorType(ir.IntType(64), count.literal_value)
    features, wide = (ir.VectorType(ir.IntType(bits), CHANNELS * voxels.count) for bits in (8, 32))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(words)(context, builder, arguments[0]).data
        ours, theirs = (
            builder.load(builder.bitcast(builder.gep(data, [index]), voxels.as_pointer()), align=1)
            for index in arguments[1:3]
        )
        theirs = builder.select(builder.icmp_signed("<", ours, voxels(None)), theirs, ours)
        difference = builder.sub(
            *(builder.zext(builder.bitcast(run, features), wide) for run in (ours, theirs))
        )
        name = f"llvm.vector.reduce.add.v{wide.count}i32"
        add_up = builder.module.declare_intrinsic(name, fnty=ir.FunctionType(wide.element, [wide]))
        return builder.call(add_up, [builder.mul(difference, difference)])

    return types.int32(words, types.int64, types.int64, count), generate


@njit(cache=True, nogil=True)
def _distance(words: np.ndarray, target: int, source: int, rows: np.ndarray, width: int, limit: int) -> int:
    """Return the patches' squared distance, or give up once it has reached `limit`."""
    total = 0
    for row in rows:
        column = 0
        while column + 4 <= width:
            total += _run_distance(words, target + row + column, source + row + column, 4)  # type: ignore[call-arg]
            column += 4
        while column < width:
            total += _run_distance(words, target + row + column, source + row + column, 1)  # type: ignore[call-arg]
            column += 1
        if total >= limit:
            break
    return total


@njit(cache=True, nogil=True)
def _next_random(state: int) -> int:
    """Advance a 32-bit random generator by one step and return its new state."""
    return ((state ^ state >> 15) * 0x2C1B3C6D + 1) & _LOW_32


@njit(cache=True, nogil=True)
def _random_near(centre: int, span: int, size: int, bits: int) -> int:
    """Map 32 random bits to a coordinate within `span` of `centre`, and from 0 to `size - 1`."""
    low = max(centre - span, 0)
    return low + (bits * (min(centre + span + 1, size) - low) >> 32)


@njit(cache=True, nogil=True, error_model="numpy")
def _unravel(voxel: int, height: int, width: int) -> tuple[int, int, int]:
    """Convert a flat voxel index to its frame, row and column."""
    line = _signed(np.uint32(voxel) // np.uint32(width))
    frame = _signed(np.uint32(line) // np.uint32(height))
    return frame, line - frame * height, voxel - line * width


@njit(cache=True, nogil=True, error_model="numpy")
def _patch_match(
    words: np.ndarray,
    usable: np.ndarray,
    targets: np.ndarray,
    match: np.ndarray,
    cost: np.ndarray,
    rows: np.ndarray,
    width: int,
    shape: np.ndarray,
    spacing: int,
    span: int,
    sweeps: int,
    seed: int,
) -> None:
    """Run the PatchMatch sweeps on flattened arrays, updating `match` and `cost` in place."""
    frames, lines, columns = shape[0], shape[1], shape[2]
    strides = lines * columns, columns, 1
    # Between sweeps `cost` holds the whole distance, which saves measuring it again.
    for own in targets:
        cost[own] = _distance(words, own, _signed(match[own]), rows, width, _LOW_32)
    for turn in range(2 * sweeps):
        for own in targets:
            place = _unravel(_signed(own), lines, columns)
            if (place[0] // spacing + place[1] // spacing + place[2] // spacing + turn) & 1:
                continue
            best, least, refused = _signed(match[own]), _signed(cost[own]), -1
            state = (own * 0x9E3779B1 + (seed + turn // 2) * 0x85EBCA6B) & _LOW_32
            attempt, window = 0, span
            while least and (attempt <= len(_NEIGHBOURS) or window):
                tried = -1
                if attempt < len(_NEIGHBOURS):
                    axis, distance = _NEIGHBOURS[attempt, 0], _NEIGHBOURS[attempt, 1] * spacing
                    step = distance * strides[axis]
                    if 0 <= place[axis] + distance < shape[axis] and match[own + step] >= 0:
                        tried = match[own + step] - step
                elif attempt == len(_NEIGHBOURS):
                    state = _next_random(state)
                    tried = own + ((state * frames >> 32) - place[0]) * strides[0]
                else:
                    centre, tried = _unravel(best, lines, columns), 0
                    for axis in range(3):
                        state = _next_random(state)
                        tried += _random_near(centre[axis], window, shape[axis], state) * strides[axis]
                    window //= 2
                attempt += 1
                if tried != best and tried != refused and 0 <= tried < usable.size and usable[tried]:
                    found = _distance(words, own, tried, rows, width, least)
                    best, least, refused = (tried, found, best) if found < least else (best, least, tried)
            match[own], cost[own] = best, least
    for own in targets:
        valued = 0
        for row in rows:
            for column in range(width):
                valued += words[np.uint64(own + row + column)] < 0
        cost[own] = 16 * cost[own] // valued if valued else WORST


@njit(cache=True, nogil=True, error_model="numpy")
def _vote(
    voxels: np.ndarray, holes: np.ndarray, match: np.ndarray, cost: np.ndarray, offsets: np.ndarray
) -> int:
    """Set each hole voxel to the weighted mean of its patches' sources; return the total colour change."""
    sums = np.empty(CHANNELS, np.int64)
    change = 0
    for own in holes:
        spent = measured = 0
        for offset in offsets:
            price = cost[np.uint64(own + offset)]
            spent += max(price, 0)
            measured += price >= 0
        scale = (185 << 24) // (spent // max(measured, 1) + 1)
        # Neighbouring patches mostly propose the same voxel, which is then read once for all of them.
        source, pending, total = _signed(match[own]), 0 if measured else 1, 0
        sums[:] = 0
        for offset in offsets:
            centre = np.uint64(own + offset)
            if cost[centre] < 0:
                continue
            if match[centre] - offset != source:
                for channel in range(CHANNELS):
                    sums[channel] += pending * voxels[np.uint64(source), channel]
                source, pending, total = match[centre] - offset, 0, total + pending
            exponent = cost[centre] * scale >> 24
            pending += 512 - (exponent & 255) >> min(exponent >> 8, 8)
        total += pending
        for channel in range(CHANNELS):
            value = (sums[channel] + pending * voxels[source, channel] + total // 2) // total
            change += abs(value - voxels[own, channel]) if channel < 3 else 0
            voxels[own, channel] = value
    return change


@njit(cache=True, nogil=True)
def _best_sources(holes: np.ndarray, match: np.ndarray, cost: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Return for each hole voxel the source voxel that the lowest-cost patch over it proposes."""
    sources = np.empty_like(holes)
    for index, own in enumerate(holes):
        least, chosen = WORST + 1, 0
        for offset in offsets:
            price = cost[np.uint64(own + offset)]
            if 0 <= price < least:
                least, chosen = price, offset
        sources[index] = match[own + chosen] - chosen
    return sources
