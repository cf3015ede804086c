"""A repaired frame stored losslessly, as the samples in which it differs from the source's frame.

A patch is zlib data. For each plane it holds a count, that many gaps between the changed samples' flat
indices, and their new values. Numbers are little-endian, and counts and gaps have 32 bits.
"""

import zlib

import numpy as np

from vinbatch.media.picture import Picture

_INDEX = np.dtype("<u4")


def make_patch(original: Picture, repaired: Picture) -> bytes:
    """Return the patch that turns `original` into `repaired`."""
    parts = []
    for old, new in zip(original.planes, repaired.planes, strict=True):
        changed = np.flatnonzero(old != new)
        parts.append(np.append(len(changed), np.diff(changed, prepend=0)).astype(_INDEX))
        parts.append(new[np.divmod(changed, new.shape[1])].astype(new.dtype.newbyteorder("<")))
    return zlib.compress(b"".join(part.tobytes() for part in parts), 1)


def apply_patch(original: Picture, patch: bytes) -> Picture:
    """Return a copy of `original` with a patch's samples."""
    data, repaired, at = zlib.decompress(patch), original.copy(), 0
    for plane in repaired.planes:
        count = int.from_bytes(data[at : at + _INDEX.itemsize], "little")
        gaps = np.frombuffer(data, _INDEX, count, at + _INDEX.itemsize)
        at += _INDEX.itemsize + gaps.nbytes
        plane.put(
            np.cumsum(gaps, dtype=np.int64), np.frombuffer(data, plane.dtype.newbyteorder("<"), count, at)
        )
        at += count * plane.itemsize
    return repaired
