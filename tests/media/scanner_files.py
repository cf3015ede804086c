"""DPX, Cineon and TIFF files built bit by bit, apart from the code under test."""

import struct

import numpy as np


def random_samples(depth, components, seed):
    """Return (17, 25, components) random samples of `depth` bits."""
    samples = np.random.default_rng(seed).integers(0, 1 << depth, (17, 25, components))
    return samples.astype(np.uint8 if depth == 8 else np.uint16)


def build_dpx(samples, depth, *, packing=1, order=">", offset=2048, padded=True, descriptor=None):
    """Return a DPX file of (H, W, components) samples, with every padding bit set."""
    height, width, components = samples.shape
    lines = samples.reshape(height if padded else 1, -1).tolist()
    body = [_pack_line(line, depth, packing, order, components) for line in lines]
    body = b"".join(line + b"\xff" * (-len(line) % 4) for line in body)
    header = bytearray(offset)
    header[2048:] = b"u" * (offset - 2048)
    struct.pack_into(f"{order}2I8sI", header, 0, 0x53445058, offset, b"V2.0", offset + len(body))
    struct.pack_into(f"{order}I", header, 660, 0xFFFFFFFF)
    struct.pack_into(f"{order}H2I", header, 770, 1, width, height)
    descriptor = descriptor or {1: 6, 3: 50, 4: 51}[components]
    struct.pack_into(f"{order}4B2HI", header, 800, descriptor, 1, 1, depth, packing, 0, offset)
    struct.pack_into(f"{order}f", header, 1724, 23.976)
    struct.pack_into(f"{order}I", header, 1920, 0x01020304)
    return bytes(header) + body


def build_cineon(samples, order=">"):
    """Return a Cineon file of (H, W, 3) 10-bit samples at 18 frames a second, with every padding bit set."""
    height, width, _ = samples.shape
    header = bytearray(2048)
    struct.pack_into(f"{order}2I", header, 0, 0x802A5FD7, 2048)
    header[193], header[681] = 3, 5
    for channel in range(3):
        struct.pack_into(f"{order}3Bx2I", header, 196 + 28 * channel, 0, channel + 1, 10, width, height)
    struct.pack_into(f"{order}f", header, 1068, 18)
    return bytes(header) + _pack_line(samples.ravel().tolist(), 10, 1, order, 3)


def build_tiff(strips, width, height, *, depth, photometric, rows, subsampling=None):
    """Return an uncompressed TIFF of three samples a pixel, from the bytes of exactly two strips."""
    fields = {256: width, 257: height, 258: depth, 259: 1, 262: photometric, 277: 3, 278: rows}
    entries = {tag: struct.pack("<HIH2x", 3, 1, value) for tag, value in fields.items()}
    pairs = {
        273: (256, 256 + len(strips[0])),
        279: map(len, strips),
        **({530: subsampling} if subsampling else {}),
    }
    entries |= {tag: struct.pack("<HI2H", 3, 2, *values) for tag, values in pairs.items()}
    directory = b"".join(struct.pack("<H", tag) + entries[tag] for tag in sorted(entries))
    return (struct.pack("<4sIH", b"II*\0", 8, len(entries)) + directory).ljust(256, b"\0") + b"".join(strips)


def _pack_line(values, depth, packing, order, components):
    """Return one line of samples as DPX stores it, with every padding bit set."""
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
