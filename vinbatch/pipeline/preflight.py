"""Checks that refuse a job before any work is done."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from vinbatch.job.corrections import read_corrections
from vinbatch.job.errors import STORAGE_ERRORS, MediaError, RefusedError
from vinbatch.job.files import nearest_existing, real_path
from vinbatch.job.paths import SAVED_MASKS, PathRegistry
from vinbatch.job.storage.path import S3Path
from vinbatch.job.storage.transfer import map_in_threads
from vinbatch.masks.numbering import list_masks
from vinbatch.media.checksums import find_checksums
from vinbatch.media.files import exists, same_media
from vinbatch.pipeline.opening import OpenResult, check_header, open_item
from vinbatch.pipeline.resuming import space_shortage
from vinbatch.pipeline.spec import ItemSpec, check_may_write, finished_delivery

# A batch's first sources are opened to catch mistakes in its settings. The rest wait their turn.
_MAX_HEADERS_CHECKED = 32
_MAX_FAULTS_SHOWN = 50


def check_items(specs: Sequence[ItemSpec], *, writing: bool) -> None:
    """Check all items' paths and settings. Raise one RefusedError that lists every fault."""
    faults: list[str] = []
    read = PathRegistry[Path]()
    for path in {path for spec in specs for path in _paths_read(spec)}:
        read.add(path, path)
    for folder in dict.fromkeys(spec.output.parent for spec in specs if writing):
        with _collect_faults(faults):
            _check_writable(folder)

    def check_item(position: int) -> list[str]:
        spec, found = specs[position], list[str]()
        with _collect_faults(found):
            _check_inputs(spec)
            if writing:
                _check_outputs(spec, read)
        return found

    remote = any(isinstance(path, S3Path) for spec in specs for path in (spec.item.input, spec.output))
    for position, found in enumerate((map_in_threads if remote else map)(check_item, range(len(specs)))):
        faults += found
        spec = specs[position]
        if len(specs) > 1 and position < _MAX_HEADERS_CHECKED and not found:
            # One bad reel fails its own item, not the batch.
            with _collect_faults(faults), suppress(MediaError):
                if not finished_delivery(spec):
                    check_header(spec)
    with _collect_faults(faults):
        _check_corrections(specs)
    if writing and specs:
        with _collect_faults(faults):
            _check_writable(specs[0].work.root)
            specs[0].work.check_unclaimed()
    if faults := list(dict.fromkeys(faults)):
        hidden = len(faults) - _MAX_FAULTS_SHOWN
        raise RefusedError("\n".join([*faults[:_MAX_FAULTS_SHOWN], *[f"and {hidden} more"] * (hidden > 0)]))


def open_single_item(spec: ItemSpec) -> OpenResult:
    """Open a job's only item, so that any fault in it refuses the job. A refusal leaves no files."""
    missing = [folder for folder in (spec.folder.cache, *spec.folder.cache.parents) if not folder.exists()]
    try:
        check_header(spec)
        opened = open_item(spec)
        if not spec.folder.plan.exists() and (
            shortage := space_shortage(opened.spec, opened.frames_to_encode)
        ):
            raise RefusedError(shortage)
    except (MediaError, RefusedError) as error:
        with suppress(*STORAGE_ERRORS):
            for file in spec.folder.cache.glob("*") if missing else ():
                file.unlink()
            for folder in filter(Path.exists, missing):
                folder.rmdir()
        raise RefusedError(str(error)) from error
    return opened


@contextmanager
def _collect_faults(faults: list[str]) -> Iterator[None]:
    """Catch a refusal or file error in the block, and append its message lines to `faults`."""
    try:
        yield
    except (RefusedError, MediaError) as error:
        faults += str(error).splitlines()
    except OSError as error:
        faults.append(f"{error.filename}: {error.strerror}")


def _paths_read(spec: ItemSpec) -> list[Path]:
    """Return the paths of the item's source, masks, cut list and corrections."""
    return [spec.item.input, *spec.mask_paths, *filter(None, [spec.item.cuts, spec.item.corrections])]


def _check_inputs(spec: ItemSpec) -> None:
    """Refuse an unknown method or parameter, or a missing source, cut list or mask."""
    faults: list[str] = []
    with _collect_faults(faults):
        _ = spec.method
    plates = [plate.image for plate in spec.item.plate]
    for path in filter(None, (spec.item.input, spec.item.cuts, *plates)):
        if not (path.exists() or exists(path)):
            faults.append(f"{path}: no such file; check the path")
    for path in spec.mask_paths:
        with _collect_faults(faults):
            if path not in plates and not path.exists():
                list_masks(path)
    if faults:
        raise RefusedError("\n".join(faults))


def _check_corrections(specs: Sequence[ItemSpec]) -> None:
    """Refuse a corrections file that is invalid, or that is for none of the sources it is given with."""
    sources: dict[Path, set[str]] = {}
    for item in (spec.item for spec in specs):
        if item.corrections:
            sources.setdefault(item.corrections, set()).add(real_path(item.input))
    for path, inputs in sources.items():
        if (named := read_corrections(path)) and inputs.isdisjoint(named):
            raise RefusedError(
                f"{path}: corrects {next(iter(named))}, but no input of this job;"
                " its paths start from its own folder"
            )


def _check_outputs(spec: ItemSpec, read: PathRegistry[Path]) -> None:
    """Refuse an item that removes nothing, or whose output is unwritable or would replace an input."""
    item = spec.item
    if not spec.removes_something:
        raise RefusedError(f"{item.input}: nothing to remove; give --mask, --box, --track or --detect")
    if same_media(item.input, spec.output):
        raise RefusedError(
            f"{spec.output}: the output is the input; sources are only read, so choose another"
        )
    if other := read.owner_of(spec.output):
        raise RefusedError(
            f"{spec.output}: would replace {other}, which the job reads; choose another output"
        )
    listing = spec.checksum_file
    if listing and listing.exists() and listing in {each.listed_in for each in find_checksums(item.input)[0]}:
        raise RefusedError(f"{listing}: holds the source's checksums; choose another output")
    if item.save_masks:
        _check_saved_masks(spec, item.save_masks, read)
    check_may_write(spec)


def _check_saved_masks(spec: ItemSpec, folder: Path, read: PathRegistry[Path]) -> None:
    """Refuse a --save-masks folder that is unwritable or would overwrite other files."""
    images, output = folder / SAVED_MASKS, PathRegistry[Path]()
    output.add(spec.output, spec.output)
    if other := read.owner_of(images) or output.owner_of(images):
        raise RefusedError(f"{folder}: saved masks would overwrite {other}; choose a new folder")
    _check_writable(folder)
    if exists(images) and not spec.item.overwrite:
        plan = spec.folder.load_plan()
        if plan is None or plan.item.save_masks != folder:
            raise RefusedError(f"{folder}: already holds masks; choose a new folder or add --overwrite")


def _check_writable(folder: Path) -> None:
    """Refuse a folder that cannot be created or written to."""
    if isinstance(folder, S3Path):
        return folder.check_writable()
    place = nearest_existing(folder)
    if not place.is_dir():
        raise RefusedError(f"{folder}: cannot be a folder, since {place} is a file")
    if not os.access(place, os.W_OK | os.X_OK):
        raise RefusedError(f"{folder}: cannot be written to; check the permissions of {place}")
