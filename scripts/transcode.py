"""A plain transcode with PyAV's FFmpeg on all cores, which `bench_speed.py` compares vinbatch with.

python -m scripts.transcode SOURCE OUTPUT ENCODER [KEY=VALUE...]
"""

import sys

import av
from av.video.frame import PictureType


def transcode(source: str, output: str, encoder: str, *options: str) -> None:
    with av.open(source) as reader, av.open(output, "w") as writer:
        given = reader.streams.video[0]
        stream = writer.add_stream(encoder, given.guessed_rate, dict(word.split("=") for word in options))
        stream.width, stream.height, stream.pix_fmt = given.width, given.height, given.format.name
        given.thread_type = stream.thread_type = "AUTO"
        for frame in reader.decode(given):
            frame.pict_type = PictureType.NONE
            writer.mux(stream.encode(frame))
        writer.mux(stream.encode(None))


if __name__ == "__main__":
    transcode(*sys.argv[1:])
