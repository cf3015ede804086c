"""DPX files built bit by bit, apart from the code under test."""

import struct

import numpy as np


def noise(depth, components, seed):
    samples = np.random.default_rng(seed).integers(0, 1 << depth, (17, 25, components))
    return samples.astype(np.uint8 if depth == 8 else np.uint16)


def dpx_file(samples, depth, *, packing=1, order=">", offset=2048, padded=True):
    """Return a DPX file of (H, W, components) samples, with every padding bit set."""
    height, width, components = samples.shape
    lines = samples.reshape(height if padded else 1, -1).tolist()
    body = [_line(line, depth, packing, order, components) for line in lines]
    body = b"".join(line + b"\xff" * (-len(line) % 4) for line in body)
    header = bytearray(offset)
    header[2048:] = b"u" * (offset - 2048)
    struct.pack_into(f"{order}2I8sI", header, 0, 0x53445058, offset, b"V2.0", offset + len(body))
    struct.pack_into(f"{order}I", header, 660, 0xFFFFFFFF)
    struct.pack_into(f"{order}H2I", header, 770, 1, width, height)
    descriptor = {1: 6, 3: 50, 4: 51}[components]
    struct.pack_into(f"{order}4B2HI", header, 800, descriptor, 1, 1, depth, packing, 0, offset)
    struct.pack_into(f"{order}f", header, 1724, 23.976)
    struct.pack_into(f"{order}I", header, 1920, 0x01020304)
    return bytes(header) + body


def _line(values, depth, packing, order, components):
    if depth in (8, 16):
        return struct.pack(f"{order}{len(values)}{'B' if depth == 8 else 'H'}", *values)
    if depth == 12 and packing:
        return struct.pack(
            f"{order}{len(values)}H", *(v << 4 | 15 if packing == 1 else v | 0xF000 for v in values)
        )
    if packing == 0:
        bits = "".join(f"{value:0{depth}b}" for value in reversed(values))
        bits = "1" * (-len(bits) % 32) + bits
        words = [bits[start : start + 32] for start in range(0, len(bits), 32)][::-1]
    else:
        fields = [f"{value:010b}" for value in values] + ["1" * 10] * (-len(values) % 3)
        threes = [
            "".join(fields[k : k + 3][:: -1 if components == 1 else 1]) for k in range(0, len(fields), 3)
        ]
        words = [three + "11" if packing == 1 else "11" + three for three in threes]
    return struct.pack(f"{order}{len(words)}I", *(int(word, 2) for word in words))
