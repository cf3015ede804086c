"""Rough needs of a task. They order and place tasks, and decide nothing about the result."""

from vinbatch.media.reel import Header

_SECONDS_PER_PIXEL = {"decode": 3e-8, "encode": 6e-8, "repair": 8e-8, "detect": 1.5e-7, "copy": 1e-9}
_PROCESS_BYTES = 400 << 20
_WORKING_BYTES_PER_PIXEL = 40


def seconds(header: Header, **frames: int) -> float:
    """Return core-seconds for so many frames of each kind of work."""
    return header.width * header.height * sum(_SECONDS_PER_PIXEL[kind] * n for kind, n in frames.items())


def memory(header: Header, pictures: int) -> int:
    """Return the bytes that a task needs while it holds so many pictures and their masks."""
    layout = header.layout
    samples = 1 + header.has_alpha + (layout.channels - 1) / 2 ** sum(layout.chroma_shift)
    per_pixel = pictures * (samples * -(-layout.depth // 8) + 2) + _WORKING_BYTES_PER_PIXEL
    return _PROCESS_BYTES + int(header.width * header.height * per_pixel)
