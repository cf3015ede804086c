"""Writing an image sequence, by patching copies of the source's files or by encoding new ones."""

import json
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from vinbatch.job.errors import MediaError, RefusedError
from vinbatch.job.files import copy_file, digest, sync
from vinbatch.job.storage.path import S3Path
from vinbatch.job.storage.transfer import map_in_threads
from vinbatch.media.av_frames import parse_pix_fmt
from vinbatch.media.encoder import EncoderConfig, FrameEncoder
from vinbatch.media.encoder_setup import (
    conversion_warnings,
    encode_trial_frame,
    make_encoder_config,
    refuse_unknown_options,
)
from vinbatch.media.errors import capture_ffmpeg_errors, translate_errors
from vinbatch.media.output import (
    SOURCE_CODEC,
    OutputPart,
    OutputTarget,
    SegmentWriter,
    check_parts,
    describe_lost_changes,
    lost_ancillary_data,
    lost_tags,
    remove_stale_staging,
    staging_folder,
)
from vinbatch.media.picture import Picture
from vinbatch.media.reel import Header, Reel
from vinbatch.media.segment_file import EncodedFrame, read_segment_file, write_segment_file
from vinbatch.media.sequence.image import image_format
from vinbatch.media.sequence.reader import (
    IMAGE_FORMATS,
    FilePattern,
    SequenceReel,
    find_sequence,
    parse_pattern,
    read_sequence_header,
)
from vinbatch.media.video.tracks import list_tracks

_DEFAULT_OPTIONS = {
    "tiff": {"compression_algo": "raw"},
    "png": {"pred": "paeth", "compression_level": "3"},
    "exr": {"compression": "zip16"},
    "mjpeg": {"qmin": "1", "qmax": "1"},
}
_PIX_FMTS = {
    "dpx": ["gray", "gray16le", "rgb24", "rgba", "gbrp10le", "gbrp12le", "rgb48le", "rgba64le"],
    "tiff": ["gray", "gray16le", "ya8", "ya16le", "rgb24", "rgba", "rgb48le", "rgba64le"],
    "mjpeg": ["yuvj420p", "yuvj422p", "yuvj444p"],
}

_NewFile = tuple[Path, memoryview | Path]  # a file to write, and its bytes or the file that it is a copy of


@dataclass(frozen=True)
class SequenceTarget(OutputTarget):
    """An image sequence as an output. Files are patched copies of the source's, or newly encoded."""

    pattern: FilePattern
    config: EncoderConfig | None  # None where the source's files are patched

    def check(self, reel: Reel) -> None:
        """Accept any source, because a sequence has no limit on its frames or their times."""

    def segment_writer(
        self, reel: Reel, file: Path, *, threads: int = 1
    ) -> AbstractContextManager[SegmentWriter]:
        """Return a context that yields a writer which stores each frame's image in the segment `file`."""
        if self.config:
            encoder = FrameEncoder(self.config, reel.header)
            return write_segment_file(
                file, lambda frame, picture, _: encoder.encode(frame, picture), encoder.flush
            )

        def patch(frame: int, picture: Picture, _original: Picture | None) -> list[EncodedFrame]:
            """Return the source's image file for `frame`, with its samples replaced by `picture`'s."""
            source = _source_file(reel, frame)
            with translate_errors(f"{source}: cannot be patched", "write the output in another format"):
                return [
                    EncodedFrame(frame, True, image_format(self.codec).patch(source.read_bytes(), picture))
                ]

        return write_segment_file(file, patch)

    def stitch(
        self,
        reel: Reel,
        parts: Sequence[OutputPart],
        tick: Callable[[], None],
        ready: Callable[[], None] = lambda: None,
    ) -> None:
        """Write the files of `parts` into a staging folder, then move them to the output folder.

        A new folder appears in one rename. Into an existing folder, the files move one by one.
        """
        check_parts(self.path, parts, reel.frames)
        folder = self.pattern.folder
        if isinstance(folder, S3Path):
            return self._upload(reel, parts, tick, ready)
        with staging_folder(self.path, folder if folder.is_dir() else folder.parent) as stage:
            remove_stale_staging(self.path, folder.parent)
            staged = replace(self.pattern, folder=stage / "output")
            staged.folder.mkdir()
            for part in parts:
                for new in self._list_new_files(reel, part, staged):
                    _write_file(new)
                    tick()
            sync(staged.folder)
            ready()
            _move_into_place(staged.folder, folder, tick)

    def reopen(self, reel: Reel, cache: Path) -> Reel:
        """Open the written sequence for reading. Raises `MediaError` if one of its files is missing."""
        first = reel.header.first_number
        present = set(self.pattern.numbers()) if self.pattern.digits else {first}
        for number in range(first, first + reel.frames):
            if number not in present:
                raise MediaError(f"{self.pattern.file(number)}: frame {number - first} is missing")
        header = read_sequence_header(self.path, self.pattern, first, reel.header.rate)
        return SequenceReel(header, reel.frames, 0, self.pattern)

    def differences(self, reel: Reel, written: Reel) -> Iterator[str]:
        """Yield nothing, because image files have no timestamps or other tracks to compare."""
        return iter(())

    def leftovers(self, reel: Reel) -> list[str]:
        """Return a warning if the output folder has files numbered outside the source's range."""
        own = range(reel.header.first_number, reel.header.first_number + reel.frames)
        others = [number for number in self.pattern.numbers() if self.pattern.digits and number not in own]
        return [
            f"{self.path}: {self.pattern.file(number).name} and any others beyond the source's numbers stay"
            for number in others[:1]
        ]

    def file_is_altered(self, reel: Reel, frame: int, repaired: Picture | None) -> bool:
        """Return whether an output file differs from the source's in more than its repaired samples.

        Repaired files are compared only if DPX or Cineon, because compressors differ between versions.
        """
        if not self.copies or (repaired and self.codec not in ("dpx", "cineon")):
            return False
        source = _source_file(reel, frame).read_bytes()
        expected = image_format(self.codec).patch(source, repaired) if repaired else source
        return self.pattern.file(reel.header.first_number + frame).read_bytes() != expected

    def bytes_per_frame(self, reel: Reel) -> int:
        """Estimate the size of one output file, in bytes."""
        if self.config is None:
            return reel.size_bytes // reel.frames
        layout, alpha = parse_pix_fmt(self.config.pix_fmt)
        return replace(reel.header, layout=layout, has_alpha=alpha).raw_bytes

    def _upload(
        self, reel: Reel, parts: Sequence[OutputPart], tick: Callable[[], None], ready: Callable[[], None]
    ) -> None:
        """Write the files straight into a bucket. `PATTERN.complete` exists only while all of them do."""
        marker, first = self.pattern.folder / f"{self.pattern}.complete", reel.header.first_number
        ready()
        marker.unlink(missing_ok=True)
        files = (new for part in parts for new in self._list_new_files(reel, part, self.pattern))
        for _ in map_in_threads(_write_file, files):
            tick()
        marker.write_bytes(json.dumps({"version": 1, "first": first, "frames": reel.frames}).encode())

    def _list_new_files(self, reel: Reel, part: OutputPart, staged: FilePattern) -> Iterator[_NewFile]:
        """Yield the files of one part that have to be written under the pattern `staged`."""
        first, missing = reel.header.first_number, set(part.frames)
        if part.origin == "output":  # those files stay where they are
            missing = {frame for frame in missing if not self.pattern.file(first + frame).is_file()}
        elif isinstance(part.origin, Path):
            for frame, _, data in read_segment_file(part.origin):
                missing.discard(frame)
                yield staged.file(first + frame), memoryview(data)
        if missing and (part.origin == "output" or not self.copies):
            raise MediaError(
                f"{self.path}: frame {min(missing)} is not in {part.origin}; "
                "delete the work directory and run again"
            )
        for frame in sorted(missing):
            yield staged.file(first + frame), _source_file(reel, frame)


def _write_file(new: _NewFile) -> None:
    """Write one file of the output, and flush it to disk."""
    file, contents = new
    if isinstance(contents, Path):
        copy_file(contents, file)
    else:
        file.write_bytes(contents)
    sync(file)


def plan_sequence(
    header: Header, output: Path, codec: str | None, options: Mapping[str, str]
) -> SequenceTarget:
    """Plan an image sequence output: patch the source's files if the format is the same, else encode."""
    pattern, warnings = _output_pattern(header, output), []
    codec = header.codec if codec and codec.lower() == SOURCE_CODEC else codec
    if codec and IMAGE_FORMATS.get(f".{codec.lower()}", codec) != pattern.format:
        raise RefusedError(
            f"{output}: its extension decides the codec, which is not {codec}; leave out --codec"
        )
    config, lost = None, []
    lossless = pattern.format != "mjpeg"
    if not (header.is_sequence and header.codec == pattern.format and not options):
        if pattern.format == "cineon":
            raise RefusedError(
                f"{output}: Cineon is written only from Cineon, with no --codec-option; write .dpx"
            )
        refuse_unknown_options(pattern.format, options)
        settings = {**_DEFAULT_OPTIONS.get(pattern.format, {}), **options}
        config = make_encoder_config(header, pattern.format, settings, _PIX_FMTS.get(pattern.format))
        written = _write_trial_image(header, output, pattern, config)
        lost = [*lost_tags(header, written), *lost_ancillary_data(header, written)]
        dropped = ["file headers"] if header.is_sequence else ["timestamps", *list_tracks(header.path)]
        warnings += [f"the source's {name} cannot be kept" for name in (*lost, *dropped)]
        warnings += describe_lost_changes(header)
        warnings += conversion_warnings(header, config)
        lossless = lossless and config.keeps_samples(header)
    return SequenceTarget(
        path=output,
        codec=pattern.format,
        lossless=lossless,
        intra_only=True,
        copies=config is None,
        settings=digest(
            pattern.format,
            config and (config.pix_fmt, dict(config.options), *config.carried_side_data(header)),
        ),
        warnings=tuple(f"{output}: {warning}" for warning in warnings),
        lost=tuple(lost),
        pattern=pattern,
        config=config,
    )


def _output_pattern(header: Header, output: Path) -> FilePattern:
    """Return the output's file name pattern. A plain folder gets the source's file names."""
    source, numbers = find_sequence(header.path) if header.is_sequence else (None, range(0))
    if output.suffix.lower() in IMAGE_FORMATS and not output.is_dir():
        pattern = parse_pattern(output)
    elif source:
        pattern = replace(source, folder=output)
    else:
        raise RefusedError(
            f"{output}: names no format; give a file such as out.mkv or a pattern such as out/%06d.png"
        )
    if pattern.digits is None and len(numbers) != 1:
        raise RefusedError(
            f"{output}: one image cannot hold many frames; give a pattern such as %06d{pattern.suffix}"
        )
    return pattern


def _write_trial_image(header: Header, output: Path, pattern: FilePattern, config: EncoderConfig) -> Header:
    """Encode one image into a temporary folder, and return the header that is read back from it."""
    subject = f"{output}: {config.encoder} cannot write these pictures"
    with (
        tempfile.TemporaryDirectory(prefix="vinbatch-") as folder,
        capture_ffmpeg_errors(),
        translate_errors(subject, "choose another format or --codec-option", RefusedError),
    ):
        trial = replace(pattern, folder=Path(folder))
        trial.file(0).write_bytes(bytes(encode_trial_frame(header, config)))
        return read_sequence_header(output, trial, 0, header.rate)


def _source_file(reel: Reel, frame: int) -> Path:
    """Return the path of the image file of `frame`. `reel` must be an image sequence."""
    assert isinstance(reel, SequenceReel)
    return reel.file(frame)


def _move_into_place(staged: Path, folder: Path, tick: Callable[[], None]) -> None:
    """Rename the folder `staged` to `folder`, or move its files there if `folder` exists."""
    if not folder.exists():
        with suppress(OSError):  # another item or attempt made it meanwhile
            staged.rename(folder)
            sync(folder.parent)
    for file in sorted(staged.iterdir()) if staged.exists() else ():
        file.replace(folder / file.name)
        tick()
    sync(folder)
