"""Finding out when two paths or sequence patterns refer to some of the same files."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Generic, TypeVar

from vinbatch.job.files import real_path
from vinbatch.job.notation import FRAME_NUMBER

Owner = TypeVar("Owner")

SAVED_MASKS = "%07d.png"  # the files that `--save-masks` writes into its folder

_IMAGE = re.compile(r".*\.(dpx|tiff?|png|exr|jpe?g|bmp|gif|webp|p[bgp]m|tga)", re.IGNORECASE | re.DOTALL)


@dataclass
class _FolderEntries(Generic[Owner]):
    whole: Owner | None = None  # who has all of its images
    names: dict[str, Owner] = field(default_factory=dict)  # of files, and of patterns as one example each
    patterns: list[tuple[re.Pattern[str], Owner]] = field(default_factory=list)


class PathRegistry(Generic[Owner]):
    """Maps files, sequence patterns and folders of images to whoever uses them."""

    def __init__(self) -> None:
        self._folders: dict[str, _FolderEntries[Owner]] = defaultdict(_FolderEntries)
        self._real = cache(real_path)

    def add(self, path: Path, owner: Owner) -> None:
        """Register `owner` as the user of a file, a sequence pattern or a folder of images."""
        folder, name, pattern = self._read(path)
        if name is None:
            folder.whole = owner
            return
        folder.names[name] = owner
        if pattern:
            folder.patterns.append((pattern, owner))

    def owner_of(self, path: Path) -> Owner | None:
        """Return the owner of a registered path that shares a file with `path`, or None."""
        folder, name, pattern = self._read(path)
        if folder.whole is not None and (name is None or _IMAGE.fullmatch(name)):
            return folder.whole
        if name is None or pattern:
            wanted = pattern or _IMAGE
            return next((owner for other, owner in folder.names.items() if wanted.fullmatch(other)), None)
        covering = (owner for other, owner in folder.patterns if other.fullmatch(name))
        return folder.names.get(name, next(covering, None))

    def _read(self, path: Path) -> tuple[_FolderEntries[Owner], str | None, re.Pattern[str] | None]:
        """Return a path's folder entry, a file name (None for the whole folder) and any sequence regex."""
        if path.is_symlink():
            path = Path(self._real(path))
        if not path.suffix or path.is_dir():
            return self._folders[self._real(path)], None, None
        folder, parts = self._folders[self._real(path.parent)], FRAME_NUMBER.split(path.name)
        if not _IMAGE.fullmatch(path.name) or (len(parts) == 1 and "*" not in path.name) or path.is_file():
            return folder, path.name, None
        if "*" in path.name:
            return folder, None, None
        return folder, "0".join(parts), re.compile("[0-9]+".join(map(re.escape, parts)))
