"""An image sequence as an output."""

import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from vinbatch.job.errors import MediaError, RefusedError
from vinbatch.job.files import digest, sync
from vinbatch.media import pixels, recipes, segments
from vinbatch.media.compare import describe_lost_changes, lost_extras, lost_tags
from vinbatch.media.encoder import Encoder, Recipe
from vinbatch.media.faults import complaints, reported
from vinbatch.media.picture import Picture
from vinbatch.media.reel import Header, Reel
from vinbatch.media.segments import Coded
from vinbatch.media.staging import staging, sweep
from vinbatch.media.stills import names
from vinbatch.media.stills.names import Pattern
from vinbatch.media.stills.reel import SequenceReel, sequence_header
from vinbatch.media.stills.still import image_format
from vinbatch.media.target import Part, SegmentWriter, Target, check_parts
from vinbatch.media.video.tracks import list_tracks

_OPTIONS = {
    "tiff": {"compression_algo": "raw"},
    "png": {"pred": "paeth", "compression_level": "3"},
    "exr": {"compression": "zip16"},
    "mjpeg": {"qmin": "1", "qmax": "1"},
}
_FORMATS = {
    "dpx": ["gray", "gray16le", "rgb24", "rgba", "gbrp10le", "gbrp12le", "rgb48le", "rgba64le"],
    "tiff": ["gray", "gray16le", "ya8", "ya16le", "rgb24", "rgba", "rgb48le", "rgba64le"],
    "mjpeg": ["yuvj420p", "yuvj422p", "yuvj444p"],
}


@dataclass(frozen=True)
class SequenceTarget(Target):
    pattern: Pattern
    recipe: Recipe | None  # None where the source's files are patched

    def check(self, reel: Reel) -> None:
        """Files hold any number of frames."""

    def segment_writer(
        self, reel: Reel, file: Path, *, threads: int = 1
    ) -> AbstractContextManager[SegmentWriter]:
        if self.recipe:
            encoder = Encoder(self.recipe, reel.header)
            return segments.writing(file, encoder.encode, encoder.flush)

        def patch(frame: int, picture: Picture) -> list[Coded]:
            source = _source_file(reel, frame)
            with reported(f"{source}: cannot be patched", "write the output in another format"):
                return [Coded(frame, True, image_format(self.codec).patch(source.read_bytes(), picture))]

        return segments.writing(file, patch)

    def stitch(
        self,
        reel: Reel,
        parts: Sequence[Part],
        tick: Callable[[], None],
        ready: Callable[[], None] = lambda: None,
    ) -> None:
        """A new folder appears in one rename; into one that exists, files move once all are written."""
        check_parts(self.path, parts, reel.frames)
        folder = self.pattern.folder
        with staging(self.path, folder if folder.is_dir() else folder.parent) as stage:
            sweep(self.path, folder.parent)
            staged = replace(self.pattern, folder=stage / "output")
            staged.folder.mkdir()
            for part in parts:
                for file in self._write_part(reel, part, staged):
                    sync(file)
                    tick()
            sync(staged.folder)
            ready()
            _move_in(staged.folder, folder, tick)

    def reopen(self, reel: Reel, cache: Path) -> Reel:
        first = reel.header.first_number
        present = set(self.pattern.numbers()) if self.pattern.digits else {first}
        for number in range(first, first + reel.frames):
            if number not in present:
                raise MediaError(f"{self.pattern.file(number)}: frame {number - first} is missing")
        header = sequence_header(self.path, self.pattern, first, reel.header.rate)
        return SequenceReel(header, reel.frames, 0, self.pattern)

    def differences(self, reel: Reel, written: Reel) -> Iterator[str]:
        """Files have no times and no other tracks."""
        return iter(())

    def leftovers(self, reel: Reel) -> list[str]:
        own = range(reel.header.first_number, reel.header.first_number + reel.frames)
        others = [number for number in self.pattern.numbers() if self.pattern.digits and number not in own]
        return [
            f"{self.path}: {self.pattern.file(number).name} and any others beyond the source's numbers stay"
            for number in others[:1]
        ]

    def file_is_altered(self, reel: Reel, frame: int, repaired: Picture | None) -> bool:
        """Repaired files are compared only if DPX or Cineon: compressors differ between their versions."""
        if not self.copies or (repaired and self.codec not in ("dpx", "cineon")):
            return False
        source = _source_file(reel, frame).read_bytes()
        expected = image_format(self.codec).patch(source, repaired) if repaired else source
        return self.pattern.file(reel.header.first_number + frame).read_bytes() != expected

    def bytes_per_frame(self, reel: Reel) -> int:
        if self.recipe is None:
            return reel.size_bytes // reel.frames
        layout, alpha = pixels.storage(self.recipe.pix_fmt)
        return replace(reel.header, layout=layout, has_alpha=alpha).raw_bytes

    def _write_part(self, reel: Reel, part: Part, staged: Pattern) -> Iterator[Path]:
        first, missing = reel.header.first_number, set(part.frames)
        if part.origin == "output":  # those files stay where they are
            missing = {frame for frame in missing if not self.pattern.file(first + frame).is_file()}
        elif isinstance(part.origin, Path):
            for frame, _, data in segments.read(part.origin):
                missing.discard(frame)
                staged.file(first + frame).write_bytes(memoryview(data))
                yield staged.file(first + frame)
        if missing and (part.origin == "output" or not self.copies):
            raise MediaError(
                f"{self.path}: frame {min(missing)} is not in {part.origin}; "
                "delete the work directory and run again"
            )
        for frame in sorted(missing):
            yield shutil.copyfile(_source_file(reel, frame), staged.file(first + frame))


def plan_sequence(
    header: Header, output: Path, codec: str | None, options: Mapping[str, str]
) -> SequenceTarget:
    pattern, warnings = _output_pattern(header, output), []
    if codec and names.FORMATS.get(f".{codec.lower()}", codec) != pattern.format:
        raise RefusedError(
            f"{output}: its extension decides the codec, which is not {codec}; leave out --codec"
        )
    recipe, lost = None, []
    lossless = pattern.format != "mjpeg"
    if not (header.is_sequence and header.codec == pattern.format and not options):
        if pattern.format == "cineon":
            raise RefusedError(
                f"{output}: Cineon is written only from Cineon, with no --codec-option; write .dpx"
            )
        recipes.refuse_unknown_options(pattern.format, options)
        settings = {**_OPTIONS.get(pattern.format, {}), **options}
        recipe = recipes.make_recipe(header, pattern.format, settings, _FORMATS.get(pattern.format))
        written = _trial(header, output, pattern, recipe)
        lost = [*lost_tags(header, written), *lost_extras(header, written)]
        dropped = ["file headers"] if header.is_sequence else ["timestamps", *list_tracks(header.path)]
        warnings += [f"the source's {name} cannot be kept" for name in (*lost, *dropped)]
        warnings += describe_lost_changes(header)
        warnings += recipes.conversion_warnings(header, recipe)
        lossless = lossless and recipe.keeps_samples(header)
    return SequenceTarget(
        path=output,
        codec=pattern.format,
        lossless=lossless,
        intra_only=True,
        copies=recipe is None,
        settings=digest(
            pattern.format,
            recipe and (recipe.pix_fmt, dict(recipe.options), *recipe.carried_side_data(header)),
        ),
        warnings=tuple(f"{output}: {warning}" for warning in warnings),
        lost=tuple(lost),
        pattern=pattern,
        recipe=recipe,
    )


def _output_pattern(header: Header, output: Path) -> Pattern:
    source, numbers = names.find_sequence(header.path) if header.is_sequence else (None, range(0))
    if output.suffix.lower() in names.FORMATS and not output.is_dir():
        pattern = names.parse(output)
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


def _trial(header: Header, output: Path, pattern: Pattern, recipe: Recipe) -> Header:
    subject = f"{output}: {recipe.encoder} cannot write these pictures"
    with (
        tempfile.TemporaryDirectory(prefix="vinbatch-") as folder,
        complaints(),
        reported(subject, "choose another format or --codec-option", RefusedError),
    ):
        trial = replace(pattern, folder=Path(folder))
        trial.file(0).write_bytes(bytes(recipes.trial_frame(header, recipe)))
        return sequence_header(output, trial, 0, header.rate)


def _source_file(reel: Reel, frame: int) -> Path:
    assert isinstance(reel, SequenceReel)
    return reel.file(frame)


def _move_in(staged: Path, folder: Path, tick: Callable[[], None]) -> None:
    if not folder.exists():
        with suppress(OSError):  # another item or attempt made it meanwhile
            staged.rename(folder)
            sync(folder.parent)
    for file in sorted(staged.iterdir()) if staged.exists() else ():
        file.replace(folder / file.name)
        tick()
    sync(folder)
