"""Planning a video output: choosing its coding, and writing a trial file to see what it holds."""

import tempfile
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import av

from vinbatch.job.errors import BucketError, MediaError, RefusedError
from vinbatch.job.files import digest
from vinbatch.media.encoder import EncoderConfig
from vinbatch.media.encoder_setup import (
    conversion_losses,
    conversion_warnings,
    encode_trial_frame,
    encode_trial_frames,
    is_lossless,
    refuse_unknown_options,
)
from vinbatch.media.errors import MEDIA_EXCEPTIONS, capture_ffmpeg_errors, error_reason, translate_errors
from vinbatch.media.metadata import BOTTOM_FIRST, TOP_FIRST
from vinbatch.media.output import SOURCE_CODEC, describe_lost_changes, lost_ancillary_data, lost_tags
from vinbatch.media.reel import FrameTimes, Header
from vinbatch.media.segment_file import EncodedFrame
from vinbatch.media.video.clock import CLOCK_WRAP
from vinbatch.media.video.codecs import SourceCoding, choose_encoder, choose_encoder_config
from vinbatch.media.video.demux import container_name, demux_packets, open_video
from vinbatch.media.video.frame_formats import CODECS_WITH_FIELD_FLAGS
from vinbatch.media.video.index import build_index
from vinbatch.media.video.mux import MUXERS, MuxConfig, becomes_subrip, write_video_file
from vinbatch.media.video.probe import probe_video
from vinbatch.media.video.reader import VideoReel
from vinbatch.media.video.splice.planning import open_spliced_source, options_like_source, plan_splice
from vinbatch.media.video.splice.splicers import SPLICERS
from vinbatch.media.video.splice.target import SplicedTarget
from vinbatch.media.video.tracks import TrackInfo, list_tracks, read_chapters, read_track_starts
from vinbatch.media.video.writer import VideoTarget

# FFV1 pixel formats that FFmpeg 5.1 cannot read, and for each a deeper one that it can.
_RECENT_FFV1_FORMATS = {
    "yuva422p12le": "yuva422p16le",
    "yuva444p12le": "yuva444p16le",
    "gbrap14le": "gbrap16le",
    "gray14le": "gray16le",
}
_NOTABLE_GROWTH = 3  # times the source's size, above which the output's size is mentioned
_NOTABLE_BYTES = 100e6  # a smaller lossless output is not worth a warning


def plan_video(
    header: Header, output: Path, codec: str | None, options: Mapping[str, str], reel: VideoReel | None = None
) -> VideoTarget:
    """Choose the encoder and its settings for a video output, and test them by writing a trial file.

    `reel` is the indexed source, if it is a video. Raises `RefusedError` if the output cannot hold the
    source's pictures or sound.
    """
    muxer, notes = MUXERS[output.suffix.lower()], []
    encoder = choose_encoder(header, muxer, codec)
    refuse_unknown_options(encoder, options)
    subject = f"{output}: {encoder} cannot write {header.width}x{header.height} at {header.rate} fps here"
    with (
        tempfile.TemporaryDirectory(prefix="vinbatch-") as folder,
        capture_ffmpeg_errors(),
        translate_errors(
            subject, "choose another --codec or --codec-option, or write FFV1 to .mkv", RefusedError
        ),
    ):
        source = None
        if reel and codec and codec.lower() == SOURCE_CODEC and not header.intra_only:
            source = open_spliced_source(reel)
            options = options_like_source(source, options) if source else options
        source_coding, splicer = _read_source_coding(header), None
        config, copies = choose_encoder_config(
            header, encoder, options, source_coding, muxer not in ("mxf", "mpegts")
        )
        _refuse_lossy_ffv1(header, output, config, options)
        mux_config, frame = MuxConfig(muxer, config, copies), b""
        if source:
            try:
                splicer, mux_config, frame = plan_splice(source, mux_config)
            except MEDIA_EXCEPTIONS as error:
                notes.append(f"every frame is encoded anew, and no GOP is copied: {error_reason(error)}")
        elif reel and codec and codec.lower() == SOURCE_CODEC and not copies:
            notes.append(f"every frame is encoded anew: new {header.codec} frames cannot be mixed with these")
        elif source_coding and copies and header.codec == "dvvideo":
            frame = source_coding.first_packet
        target = _build_target(header, output, _TrialFile(header, mux_config, Path(folder, "trial"), frame))
    if splicer:
        return SplicedTarget(**vars(replace(target, intra_only=False)), splicer=splicer)
    if codec is None and not copies:
        notes += _encoding_warnings(target, encoder, reel)
    return replace(target, warnings=(*target.warnings, *(f"{output}: {note}" for note in notes)))


def _encoding_warnings(target: VideoTarget, encoder: str, reel: VideoReel | None) -> list[str]:
    """Return a warning if the default codec is lossy, or makes a long-GOP source much larger."""
    note = f"every frame is encoded anew with {encoder}" + ", which is lossy" * (not target.lossless)
    advice = [] if target.lossless else [".mkv loses nothing"]
    if reel and not reel.header.intra_only:
        size = reel.frames * target.bytes_per_frame(reel)
        grows = target.intra_only and size > max(
            _NOTABLE_GROWTH * reel.size_bytes, _NOTABLE_BYTES * target.lossless
        )
        note += f", and {reel.size_bytes / 1e6:,.1f} MB become about {size / 1e6:,.1f} MB" * grows
        if grows or advice:
            copying = " and copies the GOPs that need no repair" * (reel.header.codec in SPLICERS)
            advice.append(f"--codec source keeps {reel.header.codec}{copying}")
    return ["; ".join([note, *advice])] if advice else []


def _build_target(header: Header, output: Path, trial: "_TrialFile") -> VideoTarget:
    """Run the trial, and return the output's description, with a warning for everything that it loses."""
    mux_config, dropped = trial.select_tracks(output)
    config, lost = mux_config.encoder_config, _find_lost_metadata(header, mux_config, trial.file)
    warnings = [f"the source's {name} cannot be kept" for name in (*lost, *dropped)]
    held = trial.find_held_changes()
    warnings += describe_lost_changes(header, held)
    warnings += conversion_warnings(header, config, mux_config.copies)
    warnings += _compatibility_warnings(header, mux_config)
    if header.clock_start and not mux_config.has_no_timestamps and mux_config.muxer != "mpegts":
        reading = header.clock_start + (CLOCK_WRAP if header.clock_start < 0 else 0)
        warnings.append(f"starts at 0 s, where the source's broadcast clock reads {float(reading):.3f} s")
    starts = (
        read_track_starts(header.path, mux_config.tracks)
        if mux_config.has_no_timestamps and mux_config.tracks
        else ()
    )
    encoder = config.open(header)
    coding = config.encoder, config.pix_fmt, dict(config.options), (encoder.extradata or b"").hex()
    return VideoTarget(
        path=output,
        codec=encoder.codec.canonical_name,
        lossless=is_lossless(header, config),
        intra_only=encoder.codec.intra_only or config.options.get("g") in ("0", "1"),
        copies=mux_config.copies,
        settings=digest(*coding, mux_config.copies, header.rate, *_per_frame_settings(header, config)),
        warnings=tuple(f"{output}: {warning}" for warning in warnings),
        lost=tuple(lost),
        mux_config=replace(mux_config, track_starts=starts, aspect_in_frames="aspect ratio" in held),
        flat_frame_bytes=len(bytes(trial.make_packet())),
    )


def _per_frame_settings(header: Header, config: EncoderConfig) -> list[object]:
    """Return what else decides the encoded frames, for the segments' keys.

    It is empty where the first release encoded the same frames, so that its segments stay valid.
    """
    order = header.frame_format.field_order
    guessed = BOTTOM_FIRST[0] if header.codec == "dvvideo" else TOP_FIRST[0]
    is_unusual = header.interlaced and order != guessed and header.codec in CODECS_WITH_FIELD_FLAGS
    is_unusual |= "field order" in dict(header.overruled)
    has_separate_alpha = config.encoder.startswith("libvpx") and header.has_alpha
    settings = [is_unusual and order, header.changes, config.carried_side_data(header), has_separate_alpha]
    return [str(settings)] if any(settings) else []


def _compatibility_warnings(header: Header, mux_config: MuxConfig) -> list[str]:
    """Return warnings of an output that is valid, but that older tools or a delivery standard reject."""
    config, warnings = mux_config.encoder_config, []
    if mux_config.copies and header.codec == "mpeg2video" and header.intra_only:
        warnings.append("repaired frames do not keep to a constant bit rate, which D-10 (IMX) requires")
    if config.encoder == "ffv1" and config.pix_fmt in _RECENT_FFV1_FORMATS:
        warnings.append(
            f"older tools, such as FFmpeg 5.1, cannot open FFV1 in {config.pix_fmt}; if they must, "
            f"add --codec-option pix_fmt={_RECENT_FFV1_FORMATS[config.pix_fmt]}"
        )
    if mux_config.muxer == "mp4" and mux_config.tracks:
        kept = (track for track in list_tracks(header.path) if track.index in mux_config.tracks)
        if any(track.codec.startswith("pcm_") for track in kept):
            warnings.append("older tools, such as FFmpeg 5.1, cannot play PCM sound in MP4; .mov suits them")
    return warnings


def _find_lost_metadata(header: Header, mux_config: MuxConfig, trial: Path) -> list[str]:
    """Name the source's tags, chapters and ancillary data that the trial file does not have."""
    written = probe_video(trial)
    lost = lost_tags(header, written)
    if mux_config.copies and header.codec == "dvvideo":  # repaired frames get the source's packs
        written = replace(
            written, ancillary=(*written.ancillary, *(e for e in header.ancillary if e.kind[:3] == "DV_"))
        )
    lost += [
        name + " on repaired frames" * mux_config.copies for name in lost_ancillary_data(header, written)
    ]
    if header.is_sequence:
        return lost
    with open_video(header.path) as (source, picture):
        keeps_start = mux_config.muxer == container_name(source) == "avi" and mux_config.tracks
        found = {
            "chapters": source.chapters() and not read_chapters(trial),
            "start time": picture.start_time and mux_config.has_no_timestamps and not keeps_start,
            "subtitle styling": any(becomes_subrip(mux_config, stream) for stream in source.streams),
        }
    sound = [track for track in list_tracks(header.path) if track.kind == "audio"]
    pairs = list(zip(sound, (track for track in list_tracks(trial) if track.kind == "audio"), strict=False))
    labels = [
        f"{old.speakers} on track {old.index}" for old, new in pairs if old.speakers not in ("", new.speakers)
    ]
    found[f"speaker labels ({', '.join(labels)})"] = bool(labels)
    found["sound language"] = any(old.language and not new.language for old, new in pairs)
    return lost + [name for name, gone in found.items() if gone]


class _TrialFile:
    """A temporary output of flat frames and a few source packets, written to see what a container holds.

    `stored_frame` is a key frame as the track will store it, or b"" if the encoder's are stored as they are.
    """

    def __init__(self, header: Header, mux_config: MuxConfig, file: Path, stored_frame: bytes) -> None:
        self._header, self._mux_config, self.file = header, mux_config, file
        self._stored_frame = stored_frame
        self._frame = encode_trial_frame(header, mux_config.encoder_config)

    def make_packet(self) -> av.Packet:
        """Return a new packet of one flat frame, as a repaired frame would be stored."""
        packet = av.Packet(self._stored_frame or bytes(self._frame))
        for side_data in self._frame.iter_sidedata():
            packet.set_sidedata(side_data)
        return packet

    def find_held_changes(self) -> set[str]:
        """Write a frame in each of the source's formats, and name the changing properties that come back."""
        header, changing = self._header, set(self._header.first_changes()) - {"picture size", "pixel format"}
        if not changing or self._stored_frame:
            return changing
        formats = [header.frame_format, *(change.format for change in header.changes)]
        frames = encode_trial_frames(header, self._mux_config.encoder_config, formats)
        mux_config = replace(self._mux_config, aspect_in_frames="aspect ratio" in changing)
        write_video_file(
            self.file,
            header,
            mux_config,
            FrameTimes.constant_rate(len(formats), header.rate),
            frames,
            trial=True,
        )
        runs = dict(build_index(probe_video(self.file), lambda: None).runs)
        for frame, wanted in enumerate(formats):
            found = runs.setdefault(frame, runs.get(frame - 1, wanted)).describe()
            changing = {name for name in changing if found[name] == wanted.describe()[name]}
        return changing

    def select_tracks(self, output: Path) -> tuple[MuxConfig, list[TrackInfo]]:
        """Return the mux config with every track that the container can hold, and the tracks left out.

        Raises `RefusedError` if an audio track cannot be held.
        """
        tracks = [] if self._header.is_sequence else list_tracks(self._header.path)
        timecode = next((track for track in tracks if track.is_timecode), None)  # made anew from its tag
        tracks = [track for track in tracks if track != timecode]
        kept = [track for track in tracks if not track.is_timecode]
        if self._try_tracks(kept) is None:
            return self._config_with_tracks(kept), [track for track in tracks if track not in kept]
        self._write([])
        candidates, kept = kept, []
        for track in sorted(candidates, key=lambda track: track.kind != "audio"):
            fault = self._try_tracks([*kept, track])
            if fault is None:
                kept.append(track)
            elif track.kind == "audio":
                advice = "convert the sound to PCM first" if output.suffix == ".mkv" else "write to .mkv"
                raise RefusedError(f"{output}: cannot hold the source's {track} ({fault}); {advice}")
        self._write(kept)
        return self._config_with_tracks(kept), [track for track in tracks if track not in kept]

    def _config_with_tracks(self, tracks: list[TrackInfo]) -> MuxConfig:
        """Return the mux config that copies exactly these `tracks`."""
        return replace(self._mux_config, tracks=tuple(sorted(track.index for track in tracks)))

    def _write(self, tracks: list[TrackInfo]) -> None:
        """Write the trial file: one flat frame, and the first packets of `tracks`."""
        timeline, frames = (
            FrameTimes.constant_rate(1, self._header.rate),
            [EncodedFrame(0, True, self.make_packet())],
        )
        shift = self._header.clock_start
        write_video_file(
            self.file,
            self._header,
            self._config_with_tracks(tracks),
            timeline,
            frames,
            shift=shift,
            trial=True,
        )

    def _try_tracks(self, tracks: list[TrackInfo]) -> str | None:
        """Write the trial file with `tracks`. Return why it cannot hold them, or None if it can."""
        try:
            self._write(tracks)
            found = [track.coding for track in list_tracks(self.file) if not track.is_timecode]
        except BucketError:  # says nothing about the tracks
            raise
        except (*MEDIA_EXCEPTIONS, MediaError) as error:
            return error_reason(error)
        missing = Counter(track.coding for track in tracks) - Counter(found)
        return "it would be stored as something else" if missing else None


def _read_source_coding(header: Header) -> SourceCoding | None:
    """Return how an intra-only video is coded, or None for any other source."""
    if header.is_sequence or not header.intra_only:
        return None
    with open_video(header.path) as (container, stream):
        context, first = stream.codec_context, next(demux_packets(container, stream))
        return SourceCoding(context.extradata or b"", context.codec_tag, context.profile or "", bytes(first))


def _refuse_lossy_ffv1(
    header: Header, output: Path, config: EncoderConfig, options: Mapping[str, str]
) -> None:
    """Raise `RefusedError` if FFV1 would lose depth, chroma or alpha, unless the user chose `pix_fmt`."""
    lost = conversion_losses(header, config)
    if lost and config.encoder == "ffv1" and "pix_fmt" not in options:
        raise RefusedError(
            f"{output}: FFV1 cannot hold the source's {' and '.join(lost)}; write the source's own format, "
            f"or accept the loss with --codec-option pix_fmt={config.pix_fmt}"
        )
