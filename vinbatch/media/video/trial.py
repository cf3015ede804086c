"""Planning a video output: choosing its coding, and writing a trial file to see what it holds."""

import tempfile
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from vinbatch.job.errors import MediaError, RefusedError
from vinbatch.job.files import digest
from vinbatch.media import recipes
from vinbatch.media.compare import lost_tags
from vinbatch.media.encoder import Recipe
from vinbatch.media.faults import FAULTS, cause, complaints, reported
from vinbatch.media.reel import Header
from vinbatch.media.segments import Coded
from vinbatch.media.timeline import Timeline
from vinbatch.media.video.codecs import Sample, choose_recipe, encoder_name
from vinbatch.media.video.declare import becomes_subrip
from vinbatch.media.video.demux import open_video, packets
from vinbatch.media.video.mux import write_file
from vinbatch.media.video.probe import probe_video
from vinbatch.media.video.target import VideoTarget
from vinbatch.media.video.tracks import Track, chapters, list_tracks, starts
from vinbatch.media.video.wrapping import MUXERS, Wrapping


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
        recipe, copies = choose_recipe(
            header, encoder, options, _sample(header), muxer not in ("mxf", "mpegts")
        )
        _refuse_unasked_loss(header, output, recipe, options)
        target = _tried(header, output, Wrapping(muxer, recipe, copies), Path(folder, "trial"))
    if codec is None and not (target.lossless or copies):
        lossy = f"{output}: every frame is encoded anew with {encoder}, which is lossy; .mkv loses nothing"
        return replace(target, warnings=(*target.warnings, lossy))
    return target


def _tried(header: Header, output: Path, wrapping: Wrapping, file: Path) -> VideoTarget:
    recipe, trial = wrapping.recipe, _Trial(header, wrapping, file)
    wrapping, dropped = trial.fit_tracks(output)
    lost = _lost(header, wrapping, file)
    warnings = [f"the source's {name} cannot be kept" for name in (*lost, *dropped)]
    warnings += recipes.conversion_warnings(header, recipe, wrapping.copies)
    if wrapping.copies and header.codec == "mpeg2video":
        warnings.append("repaired frames do not keep to a constant bit rate, which D-10 (IMX) requires")
    encoder = recipe.open(header)
    coding = recipe.encoder, recipe.pix_fmt, dict(recipe.options), (encoder.extradata or b"").hex()
    return VideoTarget(
        path=output,
        codec=encoder.codec.canonical_name,
        lossless=recipes.is_lossless(header, recipe),
        intra_only=encoder.codec.intra_only or recipe.options.get("g") in ("0", "1"),
        copies=wrapping.copies,
        settings=digest(*coding, wrapping.copies, header.rate),
        warnings=tuple(f"{output}: {warning}" for warning in warnings),
        lost=tuple(lost),
        wrapping=wrapping,
        track_starts=starts(header.path, wrapping.tracks)
        if wrapping.counts_frames and wrapping.tracks
        else (),
        flat_frame_bytes=len(trial.frame),
    )


def _lost(header: Header, wrapping: Wrapping, trial: Path) -> list[str]:
    """Name what the source has, other than whole tracks, and the trial file has not."""
    lost = [*lost_tags(header, probe_video(trial)), *(() if wrapping.copies else header.tags.extras)]
    if header.is_sequence:
        return lost
    with open_video(header.path) as (source, picture):
        found = {
            "chapters": source.chapters() and not chapters(trial),
            "start time": picture.start_time and wrapping.counts_frames,
            "subtitle styling": any(becomes_subrip(wrapping, stream) for stream in source.streams),
        }
    return lost + [name for name, gone in found.items() if gone]


class _Trial:
    """One flat frame, muxed with the first packets of whichever tracks are being tried."""

    def __init__(self, header: Header, wrapping: Wrapping, file: Path) -> None:
        self._header, self._wrapping, self.file = header, wrapping, file
        self.frame = recipes.trial_frame(header, wrapping.recipe)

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
        timeline = Timeline.steady(1, self._header.rate)
        write_file(
            self.file, self._header, self._with(tracks), timeline, [Coded(0, True, self.frame)], trial=True
        )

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
        return Sample(
            context.extradata or b"", context.codec_tag, context.profile or "", bytes(first)[:64], first.size
        )


def _refuse_unasked_loss(header: Header, output: Path, recipe: Recipe, options: Mapping[str, str]) -> None:
    lost = recipes.losses(header, recipe)
    if lost and recipe.encoder == "ffv1" and "pix_fmt" not in options:
        raise RefusedError(
            f"{output}: FFV1 cannot hold the source's {' and '.join(lost)}; write the source's own format, "
            f"or accept the loss with --codec-option pix_fmt={recipe.pix_fmt}"
        )
