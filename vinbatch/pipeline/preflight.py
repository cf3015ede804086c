"""Checks that refuse a job before any work is done."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from vinbatch.job.errors import MediaError, RefusedError
from vinbatch.job.files import nearest_existing
from vinbatch.job.places import SAVED_MASKS, Places
from vinbatch.masks.numbering import list_masks
from vinbatch.media.sources import exists, same_media
from vinbatch.pipeline.delivery import check_may_write, finished
from vinbatch.pipeline.opening import Opened, check_header, open_item
from vinbatch.pipeline.order import Order
from vinbatch.pipeline.resuming import space_shortage

# A batch's first sources are opened to catch mistakes in its settings. The rest wait their turn.
_HEADERS_READ = 32
_FAULTS_SHOWN = 50


def check_orders(orders: Sequence[Order], *, writing: bool) -> None:
    """Refuse, listing every fault, what names and settings show to be wrong."""
    faults: list[str] = []
    read = Places[Path]()
    for path in {path for order in orders for path in _paths_read(order)}:
        read.add(path, path)
    for position, order in enumerate(orders):
        with _collecting(faults):
            _check_inputs(order)
            if writing:
                _check_outputs(order, read)
            if len(orders) > 1 and position < _HEADERS_READ and not finished(order):
                with suppress(MediaError):  # one bad reel fails its own item, not the batch
                    check_header(order)
    if writing and orders:
        with _collecting(faults):
            _check_writable(orders[0].work.root)
            orders[0].work.check_unclaimed()
    if faults := list(dict.fromkeys(faults)):
        hidden = len(faults) - _FAULTS_SHOWN
        raise RefusedError("\n".join([*faults[:_FAULTS_SHOWN], *[f"and {hidden} more"] * (hidden > 0)]))


def open_lone_item(order: Order) -> Opened:
    """Open a job's only item, so that any fault in it refuses the job. A refusal leaves no trace."""
    missing = [folder for folder in (order.folder.cache, *order.folder.cache.parents) if not folder.exists()]
    try:
        check_header(order)
        opened = open_item(order)
        if not order.folder.plan.exists() and (
            shortage := space_shortage(opened.job, opened.frames_to_encode)
        ):
            raise RefusedError(shortage)
    except (MediaError, RefusedError) as error:
        with suppress(OSError):
            for file in order.folder.cache.glob("*") if missing else ():
                file.unlink()
            for folder in filter(Path.exists, missing):
                folder.rmdir()
        raise RefusedError(str(error)) from error
    return opened


@contextmanager
def _collecting(faults: list[str]) -> Iterator[None]:
    try:
        yield
    except (RefusedError, MediaError) as error:
        faults += str(error).splitlines()
    except OSError as error:
        faults.append(f"{error.filename}: {error.strerror}")


def _paths_read(order: Order) -> list[Path]:
    return [order.item.input, *order.mask_paths, *filter(None, [order.item.cuts])]


def _check_inputs(order: Order) -> None:
    faults: list[str] = []
    with _collecting(faults):
        _ = order.method
    for path in filter(None, (order.item.input, order.item.cuts)):
        if not (path.exists() or exists(path)):
            faults.append(f"{path}: no such file; check the path")
    for path in order.mask_paths:
        with _collecting(faults):
            if not path.exists():
                list_masks(path)
    if faults:
        raise RefusedError("\n".join(faults))


def _check_outputs(order: Order, read: Places[Path]) -> None:
    item = order.item
    if not order.removes_something:
        raise RefusedError(f"{item.input}: nothing to remove; give --mask, --box, --track or --detect")
    if same_media(item.input, order.output):
        raise RefusedError(
            f"{order.output}: the output is the input; sources are only read, so choose another"
        )
    if other := read.owner_of(order.output):
        raise RefusedError(
            f"{order.output}: would replace {other}, which the job reads; choose another output"
        )
    if item.save_masks:
        _check_saved_masks(order, item.save_masks, read)
    _check_writable(order.output.parent)
    check_may_write(order)


def _check_saved_masks(order: Order, folder: Path, read: Places[Path]) -> None:
    images, output = folder / SAVED_MASKS, Places[Path]()
    output.add(order.output, order.output)
    if other := read.owner_of(images) or output.owner_of(images):
        raise RefusedError(f"{folder}: saved masks would overwrite {other}; choose a new folder")
    _check_writable(folder)
    if exists(images) and not order.item.overwrite:
        plan = order.folder.load_plan()
        if plan is None or plan.item.save_masks != folder:
            raise RefusedError(f"{folder}: already holds masks; choose a new folder or add --overwrite")


def _check_writable(folder: Path) -> None:
    place = nearest_existing(folder)
    if not place.is_dir():
        raise RefusedError(f"{folder}: cannot be a folder, since {place} is a file")
    if not os.access(place, os.W_OK | os.X_OK):
        raise RefusedError(f"{folder}: cannot be written to; check the permissions of {place}")
