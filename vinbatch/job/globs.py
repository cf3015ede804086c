"""Inputs that stand for many sources, and the names that other paths take from each of them."""

import glob
import re
from collections.abc import Iterator
from pathlib import Path

from vinbatch.job.files import name_is_taken
from vinbatch.job.item import Item
from vinbatch.job.notation import FRAME_NUMBER
from vinbatch.job.storage.path import S3Path, as_path

_PLACEHOLDER = re.compile(r"\{(stem|parent)\}")


def is_glob(path: Path, base: Path) -> bool:
    """Return whether `path` has wildcards below the folder `base` and is not itself an existing file."""
    has_wildcards = glob.has_magic(str(path)) and glob.has_magic(str(_split_at_common_root(path, base)[1]))
    return has_wildcards and not name_is_taken(path)


def expand_glob(pattern: Path, base: Path) -> Iterator[Path]:
    """Yield what a glob matches. In `scans/*/%07d.dpx` it matches folders, and the name stays."""
    name = pattern.name if FRAME_NUMBER.search(pattern.name) else ""
    root, rest = _split_at_common_root(pattern, base)
    if name and name_is_taken(pattern.parent):
        yield pattern
        return
    wanted = f"{rest.parent}/" if name else str(rest)
    for found in _find_matches(root, wanted):
        if not any(part.endswith(".vinbatch") for part in Path(found).parts):
            yield root / found / name


def fill_placeholders(item: Item, source: Path) -> Item:
    """Return `item` for `source`, with `{stem}` and `{parent}` in its paths filled in."""

    def name(match: re.Match[str]) -> str:
        if match[1] == "parent" or FRAME_NUMBER.search(source.name):
            return source.parent.name
        return source.name if source.is_dir() else source.stem

    def fill(value: object) -> object:
        if isinstance(value, Path) and "{" in (text := str(value)):
            return as_path(_PLACEHOLDER.sub(name, text))
        return value

    tracks = tuple(track.model_copy(update={"outline": fill(track.outline)}) for track in item.track)
    plates = tuple(plate.model_copy(update={"image": fill(plate.image)}) for plate in item.plate)
    paths = {key: fill(value) for key, value in vars(item).items() if isinstance(value, Path)}
    return item.model_copy(update={**paths, "input": source, "track": tracks, "plate": plates})


def _find_matches(root: Path, pattern: str) -> Iterator[str]:
    """Yield the paths from `root` that match a glob. Its wildcards skip hidden names."""
    if not isinstance(root, S3Path):
        yield from glob.iglob(pattern, root_dir=root, recursive=True)  # noqa: PTH207
        return
    for found in (path.relative_to(root) for path in root.glob(pattern)):
        if sum(part.startswith(".") for part in found.parts) <= f"/{pattern}".count("/."):
            yield str(found)


def _split_at_common_root(path: Path, base: Path) -> tuple[Path, Path]:
    """Split `path` where it leaves `base`, whose own name may hold brackets or stars."""
    above = (path, *path.parents)
    root = next((folder for folder in above if base.is_relative_to(folder)), above[-1])
    return root, path.relative_to(root)
