"""Checksum files: finding and reading an archive's own, and writing those that `md5sum -c` accepts."""

import codecs
import hashlib
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from vinbatch.job.errors import MediaError
from vinbatch.job.files import atomic
from vinbatch.job.storage.path import S3Path, as_path
from vinbatch.media.errors import translate_errors
from vinbatch.media.files import media_files
from vinbatch.media.sequence.reader import is_sequence_path

_HEX_DIGITS = {"md5": 32, "sha1": 40, "sha256": 64, "sha512": 128}
_GNU_LINE = re.compile(r"(?P<escaped>\\?)(?P<value>[0-9a-fA-F]+)(?:[ \t]+\*?(?P<name>.*))?")
_BSD_LINE = re.compile(r"(?P<escaped>\\?)\w+ ?\((?P<name>.*)\) ?= (?P<value>[0-9a-fA-F]+)")
_ESCAPES = {"\\": "\\\\", "\n": "\\n", "\r": "\\r"}  # in a name, as GNU coreutils writes them


@dataclass(frozen=True)
class ListedChecksum:
    """What the checksum file `listed_in` says of `file`. `value` is in lower-case hexadecimal."""

    file: Path
    algorithm: str
    value: str
    listed_in: Path

    def check(self, found: str) -> None:
        """Raise MediaError unless `found` is the listed value."""
        if found != self.value:
            raise MediaError(
                f"{self.file}: its {self.algorithm} is {found}, but {self.listed_in} lists {self.value};"
                " restore the file, or correct the list"
            )


def hash_file(file: Path, algorithms: Iterable[str], tick: Callable[[], None]) -> dict[str, str]:
    """Read a file once, and return its hexadecimal checksum by each algorithm. `tick` is a heartbeat."""
    hashes = {name: hashlib.new(name, usedforsecurity=False) for name in algorithms}
    with translate_errors(f"{file}: cannot be read", "check its storage"), file.open("rb") as stream:
        while block := stream.read(4 << 20):
            tick()
            for state in hashes.values():
                state.update(block)
    return {name: state.hexdigest() for name, state in hashes.items()}


def checksum_path(media: Path, algorithm: str) -> Path:
    """Return the path of the checksum file named after a video, folder or pattern."""
    if isinstance(media, S3Path) and not media.key:  # beside a bucket would be another bucket
        return media / f"{media.bucket}.{algorithm}"
    return as_path(f"{media}.{algorithm}")


def format_line(value: str, name: str) -> bytes:
    """Return one line of a checksum file."""
    escaped = name.translate(str.maketrans(_ESCAPES))
    return b"\\" * (escaped != name) + os.fsencode(f"{value}  {escaped}\n")


def write_checksums(media: Path, algorithm: str, tick: Callable[[], None]) -> None:
    """Hash the files of a video or sequence into its checksum file, with names from that file's folder."""
    lines = [
        format_line(hash_file(file, [algorithm], tick)[algorithm], str(file.relative_to(media.parent)))
        for file in media_files(media)
    ]
    path = checksum_path(media, algorithm)
    with translate_errors(f"{path}: cannot be written", "check the disk"), atomic(path) as partial:
        partial.write_bytes(b"".join(lines))


def find_checksums(source: Path) -> tuple[list[ListedChecksum], list[str]]:
    """Return what the checksum files around a source say of its files, and warnings of what they omit."""
    found, warnings = [], []
    lists = {
        path: algorithm
        for algorithm in _HEX_DIGITS
        for path in _candidate_lists(source, algorithm)
        if (path.is_file() if isinstance(path, S3Path) else os.access(path, os.F_OK))
    }
    files = {file.name: file for file in media_files(source)} if lists else {}
    for path, algorithm in lists.items():
        listed = read_checksums(path, algorithm, files, own=path.with_suffix("") == source)
        found += listed
        if not listed and path.stem in (source.name, source.stem):
            warnings.append(f"{path}: lists no checksum of {source.name}")
    if 0 < (covered := len({entry.file for entry in found})) < len(files):
        warnings.append(f"{source}: only {covered} of its {len(files)} files have a listed checksum")
    return found, warnings


def read_checksums(
    path: Path, algorithm: str, files: Mapping[str, Path], *, own: bool
) -> list[ListedChecksum]:
    """Return the entries of a checksum file for those of `files`, given by name, that it lists.

    In a list that is the media's `own`, folders in the names are ignored, and so is the name of a lone entry.
    """
    entries = [(name, value) for name, value in _parse(path) if len(value) == _HEX_DIGITS[algorithm]]
    if own and len(entries) == len(files) == 1:
        entries = [(next(iter(files)), entries[0][1])]
    found = []
    for name, value in entries:
        named = path.parent / (name or path.stem)
        file = files.get(named.name) or (files.get(name.rpartition("\\")[2]) if own else None)
        if file and (own or os.path.normpath(str(named)) == os.path.normpath(str(file))):
            found.append(ListedChecksum(file, algorithm, value, path))
    return found


def _candidate_lists(source: Path, algorithm: str) -> Iterator[Path]:
    """Yield each place where a checksum file for a source may be."""
    folder = source if source.is_dir() else source.parent
    yield checksum_path(source, algorithm)
    yield folder / f"{algorithm.upper()}SUMS"
    yield from (data.parent / f"manifest-{algorithm}.txt" for data in source.parents if data.name == "data")
    if is_sequence_path(source):
        yield checksum_path(folder, algorithm)
        yield from sorted(folder.glob(f"[!.]*.{algorithm}"))
    else:
        yield source.with_suffix(f".{algorithm}")


def _parse(path: Path) -> Iterator[tuple[str, str]]:
    """Yield the name and value of each line in the GNU or BSD form. A bare value has the name ""."""
    with translate_errors(f"{path}: cannot be read", "check its permissions"):
        data = path.read_bytes()
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # as PowerShell writes
        text = data.decode("utf-16") if wide else os.fsdecode(data.removeprefix(codecs.BOM_UTF8))
    plain = {escaped: character for character, escaped in _ESCAPES.items()}
    for line in re.split(r"\r?\n", text):
        if match := _BSD_LINE.fullmatch(line) or _GNU_LINE.fullmatch(line):
            name = match["name"] or ""
            if match["escaped"]:
                name = re.sub(r"\\.", lambda escape: plain.get(escape[0], escape[0]), name)
            yield name, match["value"].lower()
