"""Planning a video output: choosing its coding, and writing a trial file to see what it holds."""

import tempfile
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import av

from vinbatch.job.errors import MediaError, RefusedError
from vinbatch.job.files import digest
from vinbatch.media import recipes
from vinbatch.media.compare import describe_lost_changes, lost_extras, lost_tags
from vinbatch.media.encoder import Recipe
from vinbatch.media.faults import FAULTS, cause, complaints, reported
from vinbatch.media.reel import Header
from vinbatch.media.segments import Coded
from vinbatch.media.tags import BOTTOM_FIRST, TOP_FIRST
from vinbatch.media.timeline import Timeline
from vinbatch.media.video.clock import CLOCK_WRAP
from vinbatch.media.video.codecs import Sample, choose_recipe, encoder_name
from vinbatch.media.video.declare import becomes_subrip
from vinbatch.media.video.demux import container_name, open_video, packets
from vinbatch.media.video.frame_formats import CODECS_WITH_FIELD_FLAGS
from vinbatch.media.video.index import build_index
from vinbatch.media.video.mux import write_file
from vinbatch.media.video.probe import probe_video
from vinbatch.media.video.target import VideoTarget
from vinbatch.media.video.tracks import Track, chapters, list_tracks, track_starts
from vinbatch.media.video.wrapping import MUXERS, Wrapping

# FFV1 pixel formats that FFmpeg 5.1 cannot read, and for each a deeper one that it can.
_RECENT_FFV1_FORMATS = {
    "yuva422p12le": "yuva422p16le",
    "yuva444p12le": "yuva444p16le",
    "gbrap14le": "gbrap16le",
    "gray14le": "gray16le",
}


def plan_video(header: Header, output: Path, codec: str | None, options: Mapping[str, str]) -> VideoTarget:
    muxer = MUXERS[output.suffix.lower()]
    encoder = encoder_name(header, muxer, codec)
    recipes.refuse_unknown_options(encoder, options)
    subject = f"{output}: {encoder} cannot write {header.width}x{header.height} at {header.rate} fps here"
    with (
        tempfile.TemporaryDirectory(prefix="vinbatch-") as folder,
        complaints(),
        reported(subject, "choose another --codec or --codec-option, or write FFV1 to .mkv", RefusedError),
    ):
        sample = _sample(header)
        recipe, copies = choose_recipe(header, encoder, options, sample, muxer not in ("mxf", "mpegts"))
        _refuse_unasked_loss(header, output, recipe, options)
        trial = _Trial(header, Wrapping(muxer, recipe, copies), Path(folder, "trial"), sample)
        target = _tried(header, output, trial)
    if codec is None and not (target.lossless or copies):
        lossy = f"{output}: every frame is encoded anew with {encoder}, which is lossy; .mkv loses nothing"
        return replace(target, warnings=(*target.warnings, lossy))
    return target


def _tried(header: Header, output: Path, trial: "_Trial") -> VideoTarget:
    wrapping, dropped = trial.fit_tracks(output)
    recipe, lost = wrapping.recipe, _lost(header, wrapping, trial.file)
    warnings = [f"the source's {name} cannot be kept" for name in (*lost, *dropped)]
    held = trial.find_held_changes()
    warnings += describe_lost_changes(header, held)
    warnings += recipes.conversion_warnings(header, recipe, wrapping.copies)
    warnings += _compatibility_warnings(header, wrapping)
    if header.clock_start and not wrapping.counts_frames and wrapping.muxer != "mpegts":
        reading = header.clock_start + (CLOCK_WRAP if header.clock_start < 0 else 0)
        warnings.append(f"starts at 0 s, where the source's broadcast clock reads {float(reading):.3f} s")
    starts = track_starts(header.path, wrapping.tracks) if wrapping.counts_frames and wrapping.tracks else ()
    encoder = recipe.open(header)
    coding = recipe.encoder, recipe.pix_fmt, dict(recipe.options), (encoder.extradata or b"").hex()
    return VideoTarget(
        path=output,
        codec=encoder.codec.canonical_name,
        lossless=recipes.is_lossless(header, recipe),
        intra_only=encoder.codec.intra_only or recipe.options.get("g") in ("0", "1"),
        copies=wrapping.copies,
        settings=digest(*coding, wrapping.copies, header.rate, *_per_frame_settings(header, recipe)),
        warnings=tuple(f"{output}: {warning}" for warning in warnings),
        lost=tuple(lost),
        wrapping=replace(wrapping, track_starts=starts, aspect_in_frames="aspect ratio" in held),
        flat_frame_bytes=len(bytes(trial.make_packet())),
    )


def _per_frame_settings(header: Header, recipe: Recipe) -> list[object]:
    """Return what else decides the encoded frames, for the segments' keys.

    It is empty where the first release encoded the same frames, so that its segments stay valid.
    """
    order = header.frame_format.field_order
    guessed = BOTTOM_FIRST[0] if header.codec == "dvvideo" else TOP_FIRST[0]
    is_unusual = header.interlaced and order != guessed and header.codec in CODECS_WITH_FIELD_FLAGS
    is_unusual |= "field order" in dict(header.overruled)
    has_separate_alpha = recipe.encoder.startswith("libvpx") and header.has_alpha
    settings = [is_unusual and order, header.changes, recipe.carried_side_data(header), has_separate_alpha]
    return [str(settings)] if any(settings) else []


def _compatibility_warnings(header: Header, wrapping: Wrapping) -> list[str]:
    """Return warnings of an output that is valid, but that older tools or a delivery standard reject."""
    recipe, warnings = wrapping.recipe, []
    if wrapping.copies and header.codec == "mpeg2video":
        warnings.append("repaired frames do not keep to a constant bit rate, which D-10 (IMX) requires")
    if recipe.encoder == "ffv1" and recipe.pix_fmt in _RECENT_FFV1_FORMATS:
        warnings.append(
            f"older tools, such as FFmpeg 5.1, cannot open FFV1 in {recipe.pix_fmt}; if they must, "
            f"add --codec-option pix_fmt={_RECENT_FFV1_FORMATS[recipe.pix_fmt]}"
        )
    if wrapping.muxer == "mp4" and wrapping.tracks:
        kept = (track for track in list_tracks(header.path) if track.index in wrapping.tracks)
        if any(track.codec.startswith("pcm_") for track in kept):
            warnings.append("older tools, such as FFmpeg 5.1, cannot play PCM sound in MP4; .mov suits them")
    return warnings


def _lost(header: Header, wrapping: Wrapping, trial: Path) -> list[str]:
    """Name what the source has, other than whole tracks, and the trial file has not."""
    written = probe_video(trial)
    lost = lost_tags(header, written)
    if wrapping.copies and header.codec == "dvvideo":  # repaired frames get the source's packs
        written = replace(
            written, extras=(*written.extras, *(e for e in header.extras if e.kind[:3] == "DV_"))
        )
    lost += [name + " on repaired frames" * wrapping.copies for name in lost_extras(header, written)]
    if header.is_sequence:
        return lost
    with open_video(header.path) as (source, picture):
        keeps_start = wrapping.muxer == container_name(source) == "avi" and wrapping.tracks
        found = {
            "chapters": source.chapters() and not chapters(trial),
            "start time": picture.start_time and wrapping.counts_frames and not keeps_start,
            "subtitle styling": any(becomes_subrip(wrapping, stream) for stream in source.streams),
        }
    sound = [track for track in list_tracks(header.path) if track.kind == "audio"]
    pairs = list(zip(sound, (track for track in list_tracks(trial) if track.kind == "audio"), strict=False))
    labels = [
        f"{old.speakers} on track {old.index}" for old, new in pairs if old.speakers not in ("", new.speakers)
    ]
    found[f"speaker labels ({', '.join(labels)})"] = bool(labels)
    found["sound language"] = any(old.language and not new.language for old, new in pairs)
    return lost + [name for name, gone in found.items() if gone]


class _Trial:
    """Flat frames, muxed with the first packets of whichever tracks are being tried."""

    def __init__(self, header: Header, wrapping: Wrapping, file: Path, sample: Sample | None) -> None:
        self._header, self._wrapping, self.file = header, wrapping, file
        self._dv_frame = (
            sample.first_packet if sample and wrapping.copies and header.codec == "dvvideo" else b""
        )
        self._frame = recipes.trial_frame(header, wrapping.recipe)

    def make_packet(self) -> av.Packet:
        """Return a new packet of one flat frame, as a repaired frame would be stored."""
        packet = av.Packet(self._dv_frame or bytes(self._frame))
        for side_data in self._frame.iter_sidedata():
            packet.set_sidedata(side_data)
        return packet

    def find_held_changes(self) -> set[str]:
        """Write a frame in each of the source's formats, and name the changing properties that come back."""
        header, changing = self._header, set(self._header.first_changes()) - {"picture size", "pixel format"}
        if not changing or self._dv_frame:
            return changing
        formats = [header.frame_format, *(change.format for change in header.changes)]
        frames = recipes.encode_trial_frames(header, self._wrapping.recipe, formats)
        wrapping = replace(self._wrapping, aspect_in_frames="aspect ratio" in changing)
        write_file(
            self.file, header, wrapping, Timeline.steady(len(formats), header.rate), frames, trial=True
        )
        runs = dict(build_index(probe_video(self.file), lambda: None).runs)
        for frame, wanted in enumerate(formats):
            found = runs.setdefault(frame, runs.get(frame - 1, wanted)).describe()
            changing = {name for name in changing if found[name] == wanted.describe()[name]}
        return changing

    def fit_tracks(self, output: Path) -> tuple[Wrapping, list[Track]]:
        """Return the wrapping with every track that the container holds, and the tracks left out."""
        tracks = [] if self._header.is_sequence else list_tracks(self._header.path)
        timecode = next((track for track in tracks if track.is_timecode), None)  # made anew from its tag
        tracks = [track for track in tracks if track != timecode]
        kept = [track for track in tracks if not track.is_timecode]
        if self._fault(kept) is None:
            return self._with(kept), [track for track in tracks if track not in kept]
        self._write([])
        candidates, kept = kept, []
        for track in sorted(candidates, key=lambda track: track.kind != "audio"):
            fault = self._fault([*kept, track])
            if fault is None:
                kept.append(track)
            elif track.kind == "audio":
                advice = "convert the sound to PCM first" if output.suffix == ".mkv" else "write to .mkv"
                raise RefusedError(f"{output}: cannot hold the source's {track} ({fault}); {advice}")
        self._write(kept)
        return self._with(kept), [track for track in tracks if track not in kept]

    def _with(self, tracks: list[Track]) -> Wrapping:
        return replace(self._wrapping, tracks=tuple(sorted(track.index for track in tracks)))

    def _write(self, tracks: list[Track]) -> None:
        timeline, frames = Timeline.steady(1, self._header.rate), [Coded(0, True, self.make_packet())]
        shift = self._header.clock_start
        write_file(self.file, self._header, self._with(tracks), timeline, frames, shift=shift, trial=True)

    def _fault(self, tracks: list[Track]) -> str | None:
        try:
            self._write(tracks)
            found = [track.coding for track in list_tracks(self.file) if not track.is_timecode]
        except (*FAULTS, MediaError) as error:
            return cause(error)
        missing = Counter(track.coding for track in tracks) - Counter(found)
        return "it would be stored as something else" if missing else None


def _sample(header: Header) -> Sample | None:
    if header.is_sequence or not header.intra_only:
        return None
    with open_video(header.path) as (container, stream):
        context, first = stream.codec_context, next(packets(container, stream))
        return Sample(context.extradata or b"", context.codec_tag, context.profile or "", bytes(first))


def _refuse_unasked_loss(header: Header, output: Path, recipe: Recipe, options: Mapping[str, str]) -> None:
    lost = recipes.losses(header, recipe)
    if lost and recipe.encoder == "ffv1" and "pix_fmt" not in options:
        raise RefusedError(
            f"{output}: FFV1 cannot hold the source's {' and '.join(lost)}; write the source's own format, "
            f"or accept the loss with --codec-option pix_fmt={recipe.pix_fmt}"
        )
