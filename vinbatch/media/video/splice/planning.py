"""Deciding whether a source's GOPs can be copied, by their structure and by a trial join."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace

from vinbatch.media.video.codecs import RATE_OPTIONS
from vinbatch.media.video.demux import open_video
from vinbatch.media.video.mux import MuxConfig
from vinbatch.media.video.reader import VideoReel
from vinbatch.media.video.splice.gops import GopTable
from vinbatch.media.video.splice.splicers import SPLICERS, SpliceError, Splicer
from vinbatch.media.video.splice.target import SplicedSource

_TRIAL_FRAMES = 3


def open_spliced_source(reel: VideoReel) -> SplicedSource | None:
    """Return a long-GOP source with its GOPs, or None if its codec is not one whose GOPs can be copied."""
    if (kind := SPLICERS.get(reel.header.codec)) is None:
        return None
    with open_video(reel.header.path) as (_, stream):
        splicer, index = kind(reel.header, stream.codec_context.extradata or b""), reel.index()
    return SplicedSource(reel, index, GopTable(index, has_open_gops=kind.has_open_gops), splicer)


def options_like_source(source: SplicedSource, given: Mapping[str, str]) -> dict[str, str]:
    """Return the encoder options that give the source's GOPs and bit rate, overruled by those `given`."""
    options = source.splicer.structure_options(source.gops)
    if not given.keys() & RATE_OPTIONS:
        with closing(source.packets(int(source.index.packets["entry"].argmax()))) as packets:
            entry = bytes(memoryview(next(packets).data))
        mean_rate = round(8 * float(source.index.frame_sizes.mean()) * source.reel.header.rate)
        options |= source.splicer.rate_options(entry, mean_rate)
    return options | dict(given)


def plan_splice(source: SplicedSource, mux_config: MuxConfig) -> tuple[Splicer, MuxConfig, bytes]:
    """Return the splicer, the mux config that copies GOPs, and a sample of a new key frame.

    Raises `SpliceError`, or an error of FFmpeg's, with the reason why no GOP can be copied.
    """
    header, gops = source.reel.header, source.gops
    copyable = [gop for gop in gops.gops if gop.is_copyable]
    if changes := header.first_changes():
        name, change = next(iter(changes.items()))
        raise SpliceError(f"the {name} changes at frame {change.frame}")
    if mux_config.muxer == "avi":
        raise SpliceError("AVI does not store the order in which frames are shown")
    if not mux_config.encoder_config.keeps_samples(header):
        raise SpliceError(f"new frames would be {mux_config.encoder_config.pix_fmt}, not {header.pix_fmt}")
    if len(gops.gops) == 1:
        raise SpliceError("it has no entry point after its first frame, such as an IDR frame or a GOP header")
    if not (copyable and gops.is_in_order):
        raise SpliceError("no GOP starts at an entry point and has one packet for each frame")
    splicer, config = source.splicer.prepare(mux_config.encoder_config)
    # The last frames before an entry point are encoded, and the source's frames after it must decode exactly.
    stop = next((gop.frames[gop.leading] for gop in copyable if gop.frames.start), source.reel.frames)
    run = range(max(stop - _TRIAL_FRAMES, 0), stop)
    sample, *_ = replace(source, splicer=splicer).encode(run, config, {}, lambda: None)
    copying = MuxConfig(
        mux_config.muxer, config, True, extradata=splicer.extradata, reorder_depth=gops.reorder_depth
    )
    return splicer, copying, bytes(memoryview(sample.data))
