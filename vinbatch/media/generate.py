"""Writing synthetic pictures and sound as a video file, for the demo."""

from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path

import av
import numpy as np

from vinbatch.job.files import atomic
from vinbatch.media.errors import translate_errors

SAMPLE_RATE = 48000


def write_video(
    path: Path, frames: Iterable[np.ndarray], rate: Fraction | int, sound: np.ndarray | None = None
) -> None:
    """Write (H, W, 3) uint8 RGB frames as FFV1 in Matroska.

    `sound` is (samples,) or (samples, 2) at `SAMPLE_RATE`: int16, or floats from -1 to 1.
    """
    with (
        translate_errors(f"{path}: cannot be written", "check the folder and the disk"),
        atomic(path) as partial,
        av.open(f"file:{partial}", "w", "matroska") as output,
    ):
        video = output.add_stream("ffv1", Fraction(rate), {"level": "3", "g": "1", "slices": "4"})
        assert isinstance(video, av.VideoStream)
        video.codec_context.pix_fmt = "bgr0"
        pending = [] if sound is None else _encode_sound(output, sound)[::-1]
        for number, rgb in enumerate(frames):
            if number == 0:
                video.codec_context.height, video.codec_context.width = rgb.shape[:2]
            output.mux(video.encode(av.VideoFrame.from_ndarray(np.ascontiguousarray(rgb), "rgb24")))
            while pending and (pending[-1].pts or 0) * rate <= number * SAMPLE_RATE:
                output.mux(pending.pop())
        output.mux(video.encode(None) + pending[::-1])


def _encode_sound(output: av.container.OutputContainer, sound: np.ndarray) -> list[av.Packet]:
    """Add a 16-bit PCM track to `output`, and return `sound` encoded as its packets."""
    if sound.dtype.kind == "f":
        sound = np.round(np.clip(sound, -1, 1) * 32767)
    samples = sound.astype(np.int16).reshape(len(sound), -1)
    layout = "mono" if samples.shape[1] == 1 else "stereo"
    stream = output.add_stream("pcm_s16le", SAMPLE_RATE, layout=layout)
    packets = []
    for start in range(0, len(samples), 1920):
        frame = av.AudioFrame.from_ndarray(samples[start : start + 1920].reshape(1, -1), "s16", layout)
        frame.sample_rate, frame.pts = SAMPLE_RATE, start
        packets += stream.encode(frame)
    return packets
