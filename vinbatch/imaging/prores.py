"""A ProRes frame at an eighth of its size, read from its DC coefficients alone (SMPTE RDD 36).

Each slice stores the means of its 8 x 8 blocks first. Reading only those takes a small part of a decode,
and is enough for finding cuts.
"""

import numpy as np
from numba import njit

from vinbatch.kernels.cache import prepare_numba_cache

prepare_numba_cache()
_compiled = njit(cache=True, nogil=True, boundscheck=True)

_FRAME_HEADER, _MATRICES = 8, 28  # byte offsets in a frame
_DEFAULT_WEIGHT = 4  # of a quantisation matrix that the frame does not give


def block_means(packet: bytes) -> np.ndarray | None:
    """Return the means of a frame's blocks, or None if they cannot be read.

    The result is (H / 8, W / 8, 3) float32 Y, Cb and Cr from 0 to 1, with sizes rounded up. Chroma is
    averaged over 16 x 16 pixels. Of an interlaced frame, the first field stands for both.
    """
    if len(packet) < _MATRICES + 128 or packet[4:8] != b"icpf":
        return None
    header_size, _, _, _, width, height = np.frombuffer(packet, ">u2", 6, _FRAME_HEADER).tolist()
    is_444, fields = packet[20] >> 6 == 3, 2 if packet[20] & 0x0C else 1
    has_luma_matrix, has_chroma_matrix = packet[27] & 2, packet[27] & 1
    luma_weight = packet[_MATRICES] if has_luma_matrix else _DEFAULT_WEIGHT
    chroma_weight = packet[_MATRICES + 32 * has_luma_matrix] if has_chroma_matrix else luma_weight
    rows = -(-height // (16 * fields))
    if not 0 < rows * width <= 16 * len(packet):
        return None
    levels = np.zeros((2 * rows, 2 * -(-width // 16), 3), np.float32)
    try:
        _read_picture(np.frombuffer(packet, np.uint8)[_FRAME_HEADER + header_size :], is_444, levels)
    except IndexError:
        return None
    means = 0.5 + levels * np.array([luma_weight, chroma_weight, chroma_weight], np.float32) / 32768
    return means.repeat(fields, axis=0)[: -(-height // 8), : -(-width // 8)].clip(0, 1)


@_compiled
def _read_picture(data: np.ndarray, is_444: bool, levels: np.ndarray) -> None:
    """Add each block's DC coefficient, times its slice's quantiser, to `levels`."""
    rows, columns = levels.shape[0] // 2, levels.shape[1] // 2  # of macroblocks
    widest = 1 << _read_bits(data, 58, 2)
    slices = columns // widest
    for bit in (1, 2, 4):  # a row ends in slices of halving widths
        slices += (columns % widest & bit) > 0
    entry = _read_bits(data, 0, 5)  # in the table of slice sizes
    start = entry + 2 * slices * rows
    for row in range(rows):
        column, width = 0, widest
        while column < columns:
            while column + width > columns:
                width //= 2
            _read_slice(data, start, is_444, levels[2 * row : 2 * row + 2, 2 * column : 2 * (column + width)])
            start += _read_bits(data, 8 * entry, 16)
            entry, column = entry + 2, column + width


@_compiled
def _read_slice(data: np.ndarray, start: int, is_444: bool, levels: np.ndarray) -> None:
    """Read the slice at byte `start` into the two rows of `levels`."""
    index = _read_bits(data, 8 * start + 8, 8)
    quantiser = index if index <= 128 else 4 * (index - 96)
    plane_start = start + _read_bits(data, 8 * start, 5)
    for plane in range(3):
        blocks = 4 if plane == 0 or is_444 else 2  # in a macroblock
        position, value, step = 8 * plane_start, 0, 3
        for number in range(blocks * levels.shape[1] // 2):
            code, position = _read_code(data, position, abs(step), number == 0)
            change = -(code + 1) // 2 if code & 1 else code // 2
            if number:
                step = change = -change if step < 0 else change
            value += change
            left = 2 * (number // blocks)
            if plane == 0:
                levels[number >> 1 & 1, left + (number & 1), 0] = value * quantiser
            else:
                for corner in range(4):
                    levels[corner >> 1, left + (corner & 1), plane] += value * quantiser / blocks
        plane_start += _read_bits(data, 8 * (start + 2 + 2 * plane), 16)


@_compiled
def _read_code(data: np.ndarray, position: int, last_step: int, is_first: bool) -> tuple[int, int]:
    """Return the DC code at a bit position, and the position after it. `last_step` selects the code book."""
    zeros = 0
    while zeros < 20 and not _read_bits(data, position + zeros, 1):
        zeros += 1
    order, offset = 5 if is_first else min(last_step, 3), 0
    if order == 2:  # two Rice prefixes, and an exponential Golomb code above them
        if zeros < 2:
            return 4 * zeros + _read_bits(data, position + zeros + 1, 2), position + zeros + 3
        position, zeros, order, offset = position + 2, zeros - 2, 3, 8
    length = zeros + order + 1
    return offset + _read_bits(data, position + zeros, length) - (1 << order), position + zeros + length


@_compiled
def _read_bits(data: np.ndarray, position: int, count: int) -> int:
    """Return the big-endian number in `count` bits from a bit position."""
    last, value = (position + count - 1) >> 3, 0
    for index in range(position >> 3, last + 1):
        value = value << 8 | int(np.int64(data[index]))
    return value >> (8 * last + 8 - position - count) & (1 << count) - 1
