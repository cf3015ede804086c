"""Planning a video output: choosing its coding, and writing a trial file to see what it holds."""

import tempfile
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import av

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
from vinbatch.media.video.demux import open_video, packets, time_base
from vinbatch.media.video.mux import MUXERS, STEADY_MUXERS, Wrapping, write_file
from vinbatch.media.video.probe import probe_video
from vinbatch.media.video.target import VideoTarget
from vinbatch.media.video.tracks import Track, list_tracks

_TRIAL_PACKETS = 64


def plan_video(header: Header, output: Path, codec: str | None, options: Mapping[str, str]) -> VideoTarget:
    muxer = MUXERS[output.suffix.lower()]
    encoder = encoder_name(header, muxer, codec)
    sample, start, chapters = (None, Fraction(0), 0) if header.is_sequence else _inspect(header.path)
    subject = (
        f"{output}: {encoder} cannot write {header.width}x{header.height} at {header.rate} fps in this file"
    )
    with (
        tempfile.TemporaryDirectory(prefix="vinbatch-") as folder,
        complaints(),
        reported(subject, "choose another --codec or --codec-option, or write FFV1 to .mkv", RefusedError),
    ):
        recipe, copies = choose_recipe(header, encoder, options, sample, muxer not in ("mxf", "mpegts"))
        _refuse_unasked_loss(header, output, recipe, options)
        trial = _Trial(header, Wrapping(muxer, recipe, copies), Path(folder) / "trial", options)
        wrapping, dropped = trial.fit_tracks(output)
        lost = lost_tags(header, probe_video(trial.file))
        if _inspect(trial.file)[2] < chapters:
            lost.append("chapters")
        extradata = recipe.open(header).extradata or b""
        lossless = recipes.is_lossless(header, recipe)
    if start and muxer in STEADY_MUXERS:
        lost.append("start time")
    if not copies:
        lost += header.tags.extras
    warnings = [f"the source's {name} cannot be kept" for name in (*lost, *dropped)]
    warnings += recipes.conversion_warnings(header, recipe, copies)
    if codec is None and not (lossless or copies):
        warnings.append(f"every frame is encoded anew with {encoder}, which is lossy; .mkv loses nothing")
    written = av.Codec(encoder, "w")
    return VideoTarget(
        path=output,
        codec=written.canonical_name,
        lossless=lossless,
        intra_only=written.intra_only or recipe.options.get("g") in ("0", "1"),
        copies=copies,
        settings=digest(recipe.encoder, recipe.pix_fmt, dict(recipe.options), copies, extradata.hex()),
        warnings=tuple(f"{output}: {warning}" for warning in warnings),
        lost=tuple(lost),
        wrapping=wrapping,
        flat_frame_bytes=len(trial.frame),
    )


class _Trial:
    """One flat frame, muxed with the first packets of whichever tracks are being tried."""

    def __init__(self, header: Header, wrapping: Wrapping, file: Path, options: Mapping[str, str]) -> None:
        self._header, self._wrapping, self.file = header, wrapping, file
        self.frame = recipes.trial_frame(header, wrapping.recipe, options)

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
            self.file,
            self._header,
            self._with(tracks),
            timeline,
            [Coded(0, True, self.frame)],
            _TRIAL_PACKETS,
        )

    def _fault(self, tracks: list[Track]) -> str | None:
        try:
            self._write(tracks)
            found = [track.codec for track in list_tracks(self.file) if not track.is_timecode]
        except (*FAULTS, MediaError) as error:
            return cause(error)
        missing = Counter(track.codec for track in tracks) - Counter(found)
        return "it would be stored as something else" if missing else None


def _inspect(path: Path) -> tuple[Sample, Fraction, int]:
    """Return how the picture is coded, when it starts, and the number of chapters."""
    with open_video(path) as (container, stream):
        context, first = stream.codec_context, next(packets(container, stream))
        sample = Sample(
            context.extradata or b"", context.codec_tag, context.profile or "", bytes(first)[:64], first.size
        )
        return sample, (stream.start_time or 0) * time_base(stream), len(container.chapters())


def _refuse_unasked_loss(header: Header, output: Path, recipe: Recipe, options: Mapping[str, str]) -> None:
    lost = recipes.losses(header, recipe)
    if lost and recipe.encoder == "ffv1" and "pix_fmt" not in options:
        raise RefusedError(
            f"{output}: FFV1 cannot hold the source's {' and '.join(lost)}; write the source's own format, "
            f"or accept the loss with --codec-option pix_fmt={recipe.pix_fmt}"
        )
