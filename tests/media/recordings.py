"""Small imitations of tapes and broadcasts, made and inspected with PyAV alone."""

import re
from fractions import Fraction

import av
import numpy as np

import vinbatch
from tests.reels import moving_frames, write_reel
from vinbatch.pipeline.verify import verify

NTSC = Fraction(30000, 1001)
DV_DATE_PACKS = bytes([0x62, 0xFF, 0xC4, 0x07, 0x99, 0x63, 0xFF, 0x80, 0x80, 0xD2])  # 1999-07-04 12:00:00


def repair(source, output, box="16,16,8,8", **options):
    """Run a job in this process, and return its warnings as one text."""
    work = output.with_name(f"{output.name}.work")
    result = vinbatch.run(source, output, box=box, method="exemplar", workers=0, work_dir=work, **options)
    assert result.ok, result
    return "\n".join(result.items[0].warnings).replace(str(output.parent), "")


def verify_fault(output):
    """Return the fault that `verify` finds in an output of `repair`, or None."""
    return verify(output.with_name(f"{output.name}.work")).items[0].fault


def repair_and_verify(source, output, **options):
    """Run a job, require that its output verifies, and return its warnings as one text."""
    warnings = repair(source, output, **options)
    assert verify_fault(output) is None
    return warnings


def write_fields(path, runs, *, codec, pix_fmt="yuv420p", size=(64, 48), rate=25, options=None, tag=None):
    """Write runs of (count, "prog" | "tff" | "bff", pixel aspect ratio), with a new encoder for each.

    The container states the first run's aspect ratio, and the field order code `tag`.
    """
    frames = iter(enumerate(moving_frames(sum(run[0] for run in runs), *size)))
    options = {"level": "3", "g": "1"} if codec == "ffv1" else options or {}
    with av.open(path, "w", {".m2v": "mpeg2video"}.get(path.suffix)) as container:
        stream = container.add_stream(codec, rate, options, width=size[0], height=size[1], pix_fmt=pix_fmt)
        stream.codec_context.sample_aspect_ratio = Fraction(runs[0][2])
        stream.codec_context.field_order = tag or 0
        for count, order, aspect in runs:
            encoder = av.Codec(codec, "w").create()
            encoder.width, encoder.height, encoder.pix_fmt = *size, pix_fmt
            encoder.time_base, encoder.sample_aspect_ratio = 1 / Fraction(rate), Fraction(aspect)
            encoder.options = {**options, "bf": "0", "flags": "-ildct" if order == "prog" else "+ildct"}
            graph = _filter_graph(*size, pix_fmt, ("setfield", order), ("setsar", f"{aspect}:max=1000"))
            packets = []
            for number, rgb in (next(frames) for _ in range(count)):
                graph.push(av.VideoFrame.from_ndarray(rgb, "rgb24").reformat(format=pix_fmt))
                frame = graph.pull()
                frame.pts, frame.time_base = number, encoder.time_base
                packets += encoder.encode(frame)
            for packet in packets + encoder.encode(None):
                packet.stream = stream
                container.mux(packet)
    return path


def read_fields(path):
    """Return each frame's field order (P, T or B) and pixel aspect ratio, as `showinfo` logs them."""
    found = []
    with av.open(path) as container:
        container.streams.video[0].codec_context.thread_count = 1
        for frame in container.decode(video=0):
            graph = _filter_graph(frame.width, frame.height, frame.format.name, ("showinfo", "checksum=0"))
            av.logging.set_level(av.logging.INFO)
            try:
                with av.logging.Capture() as logged:
                    graph.push(frame)
                    graph.pull()
            finally:
                av.logging.set_level(None)
            aspect, order = re.search(r"sar:(\S+) .* i:(.)", "".join(line[2] for line in logged)).groups()
            found.append((order, Fraction(aspect)))
    return found


def _filter_graph(width, height, pix_fmt, *filters):
    """Return a chain of FFmpeg `filters` for frames of this size and pixel format."""
    graph = av.filter.Graph()
    source = graph.add_buffer(width=width, height=height, format=pix_fmt, time_base=Fraction(1))
    graph.link_nodes(source, *(graph.add(*spec) for spec in filters), graph.add("buffersink")).configure()
    return graph


def write_dv(path, runs, packs=lambda frame: b""):
    """Write raw NTSC DV with runs as for `write_fields`. `packs(frame)` gives further VAUX packs."""
    wrapped = path.with_suffix(".avi")
    write_fields(wrapped, runs, codec="dvvideo", pix_fmt="yuv411p", size=(720, 480), rate=NTSC)
    with av.open(wrapped) as container:
        frames = [bytearray(packet) for packet in container.demux() if packet.size]
    for number, frame in enumerate(frames):
        frame[253 : 253 + len(packs(number))] = packs(number)
    path.write_bytes(b"".join(frames))
    return path


def write_captioned_mpeg2(path, count, first):
    """Write open-GOP MPEG-2 with other captions on each picture, from the `first` coded one on."""
    options = {"g": "6", "bf": "2", "sc_threshold": "1000000000"}
    plain = write_reel(path, moving_frames(count), codec="mpeg2video", rate=25, options=options).read_bytes()
    *pictures, rest = plain.split(b"\0\0\1\1")
    caption = b"\0\0\1\xb2GA94\x03\x42\xff\xfc%c\x20\xfd\x80\x80\xff"
    parts = [part + caption % (65 + n) * (n >= first) + b"\0\0\1\1" for n, part in enumerate(pictures)]
    path.write_bytes(b"".join(parts) + rest)
    return path


def read_side_data(path, kind):
    """Return each frame's side data of one kind, or b""."""
    with av.open(path) as container:
        return [bytes(frame.side_data.get(kind) or b"") for frame in container.decode(video=0)]


def write_broadcast(path, start, *, count=15, size=(64, 48), codec="mpeg2video", audio=("mp2",)):
    """Write a transport stream at 25 frames a second whose clock reads `start` seconds at frame 0."""

    def set_clock(container, _):
        container.container_options["output_ts_offset"] = str(start)

    frames, options = moving_frames(count, *size), {"g": "6", "bf": "2"}
    return write_reel(path, frames, codec=codec, rate=25, audio=audio, options=options, prepare=set_clock)


def read_sound_times(path):
    """Return the time of each packet of the first sound track, in seconds."""
    with av.open(path) as container:
        return np.array([float(p.pts * p.time_base) for p in container.demux(audio=0) if p.size])


def write_with_cover_art(path, codec="png"):
    """Write H.264 with a cover image, in Matroska or MP4, and return the image's bytes."""
    encoder = av.Codec(codec, "w").create()
    encoder.width, encoder.height, encoder.pix_fmt = 16, 16, "rgb24" if codec == "png" else "yuvj420p"
    encoder.time_base = Fraction(1)
    (image,) = encoder.encode(av.VideoFrame.from_ndarray(moving_frames(1, 16, 16)[0], "rgb24"))

    def add_cover(container, _):
        if path.suffix == ".mkv":
            container.add_attachment("front", f"image/{codec.removeprefix('m')}", bytes(image))
        else:
            packet = av.Packet(bytes(image))
            packet.stream = container.add_stream(codec, width=16, height=16, pix_fmt=encoder.pix_fmt)
            packet.stream.disposition = av.stream.Disposition.attached_pic
            container.mux(packet)

    write_reel(path, moving_frames(3), codec="libx264", prepare=add_cover)
    return bytes(image)


def write_with_alpha(path, alphas, codec="libvpx-vp9"):
    """Write white frames as WebM, with (H, W) uint8 `alphas` coded beside the packets."""
    with av.open(path, "w") as container:
        height, width = alphas[0].shape
        options = {"auto-alt-ref": "0", "qmin": "1", "qmax": "1", "crf": "1"}
        stream = container.add_stream(codec, 24, options, width=width, height=height, pix_fmt="yuva420p")
        for alpha in alphas:
            rgba = np.dstack([np.full((height, width, 3), 255, np.uint8), alpha])
            container.mux(stream.encode(av.VideoFrame.from_ndarray(rgba, "rgba")))
        container.mux(stream.encode(None))
    return path


def write_with_speakers(path, layout):
    """Write ProRes with one PCM track whose channels are labelled as `layout`."""

    def add_sound(container, _):
        track = container.add_stream("pcm_s16le", 48000, layout=layout)
        frame = av.AudioFrame("s16", layout, 6000)
        frame.planes[0].update(bytes(frame.planes[0].buffer_size))
        frame.sample_rate, frame.pts = 48000, 0
        container.mux(track.encode(frame))

    return write_reel(path, moving_frames(3), codec="prores", prepare=add_sound)
