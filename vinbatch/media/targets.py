"""Planning an output, whether a video file or an image sequence."""

from collections.abc import Mapping
from pathlib import Path

from vinbatch.job.errors import RefusedError, unknown
from vinbatch.media.reel import Header
from vinbatch.media.stills import names
from vinbatch.media.stills.target import plan_sequence
from vinbatch.media.target import Target
from vinbatch.media.video.trial import plan_video
from vinbatch.media.video.wrapping import MUXERS


def plan_target(header: Header, output: Path, *, codec: str | None, options: Mapping[str, str]) -> Target:
    """Try the output's format on the source, creating nothing at `output`.

    Raises `RefusedError` for what the format cannot hold, and lists in `warnings` what it drops.
    """
    suffix = output.suffix.lower()
    if suffix in MUXERS:
        if output.is_dir():
            raise RefusedError(f"{output}: is a folder; give the name of a file")
        return plan_video(header, output, codec, options)
    if names.is_sequence(output) or not suffix:
        return plan_sequence(header, output, codec, options)
    raise RefusedError(f"{output}: {unknown('extension', suffix, [*MUXERS, *names.FORMATS])}")
