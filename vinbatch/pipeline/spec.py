"""One item with its output and work directory, and whether that output is already finished."""

from dataclasses import dataclass
from pathlib import Path

from vinbatch.job.corrections import Edit, corrections_of
from vinbatch.job.errors import RefusedError
from vinbatch.job.files import digest, stamp
from vinbatch.job.item import Item
from vinbatch.job.plan import Delivery
from vinbatch.job.workdir import ItemDir, WorkDir, load
from vinbatch.masks.detect.base import ITEM_DETECTORS, Detector, detector_class
from vinbatch.masks.images import mask_stamps
from vinbatch.media.checksums import checksum_path
from vinbatch.media.files import exists, fingerprint
from vinbatch.methods import create_method
from vinbatch.methods.base import Method
from vinbatch.pipeline.versions import algorithms_of_release_1_0, current_algorithms


@dataclass(frozen=True)
class ItemSpec:
    """An item with its output and its work directory."""

    item: Item
    output: Path
    work: WorkDir

    @property
    def name(self) -> str:
        """The `item` column of the timings."""
        return self.work.label(self.output)

    @property
    def folder(self) -> ItemDir:
        """The item's own folder in the work directory."""
        return self.work.item_for(self.output)

    @property
    def method(self) -> Method:
        """The inpainting method, with the item's parameters."""
        return create_method(self.item.method, self.item.set)

    @property
    def detectors(self) -> list[type[Detector]]:
        """The classes of the item's frame-by-frame detectors, sorted by name."""
        return [detector_class(kind) for kind in sorted(set(self.item.detect) - set(ITEM_DETECTORS))]

    @property
    def detector_context(self) -> int:
        """The most frames that any of the detectors reads on each side of a frame."""
        return max((detector.context for detector in self.detectors), default=0)

    @property
    def removes_something(self) -> bool:
        """Whether the item names any damage, or a way to find some."""
        item = self.item
        marked = item.mask or item.box or item.track or item.corrections or item.replace_frames
        return bool(marked or item.detect or item.infrared)

    @property
    def mask_paths(self) -> list[Path]:
        """The files and folders of all masks, outlines and plates that the item reads."""
        named = [self.item.mask, self.item.protect, *(track.outline for track in self.item.track)]
        named += [plate.image for plate in self.item.plate]
        return [path for path in named if isinstance(path, Path)]

    @property
    def checksum_file(self) -> Path | None:
        """The file that --checksums asks for, if any."""
        return self.item.checksums and checksum_path(self.output, self.item.checksums)

    def read_edits(self) -> tuple[Edit, ...]:
        """Return the item's edits from its corrections file, as that is now."""
        item = self.item
        return corrections_of(item.corrections, item.input).edits if item.corrections else ()

    def request_key(self) -> str:
        """Return a hash of the item's settings and of the size and time of its files.

        It is the same in every release, so that a finished output stays finished. Release 1.0 put its
        version numbers into it, and they remain there as constants.
        """
        item = self.item
        first = algorithms_of_release_1_0(item)
        versions = ["1.0.0", first.method, *(version for _, version in sorted(first.detectors.items()))]
        stamps = [fingerprint(item.input), item.cuts and stamp(item.cuts), *map(mask_stamps, self.mask_paths)]
        stamps += [edit.key for edit in self.read_edits()]  # not the file's time: a note changes no pixel
        return digest(item.model_dump(exclude={"overwrite"}), versions, stamps)


def intact_delivery(spec: ItemSpec) -> Delivery | None:
    """Return the record of the last delivery, if the output file has not changed since."""
    delivery = load(spec.folder.delivery, Delivery)
    return delivery if delivery and delivery.output == fingerprint(spec.output) else None


def finished_delivery(spec: ItemSpec) -> Delivery | None:
    """Return the record of the last delivery, if it completed and no setting or file has changed since."""
    delivery, saved_masks = intact_delivery(spec), spec.item.save_masks
    if delivery is None or spec.folder.claim.exists() or (saved_masks and not saved_masks.is_dir()):
        return None
    if spec.checksum_file and not spec.checksum_file.exists():
        return None
    return delivery if delivery.request == spec.request_key() else None


def check_may_write(spec: ItemSpec) -> None:
    """Refuse to replace an output or a checksum file that this work directory did not write."""
    if spec.item.overwrite or spec.folder.claim.exists():
        return
    advice = "already exists; choose another output or add --overwrite"
    if exists(spec.output) and not intact_delivery(spec):
        raise RefusedError(f"{spec.output}: {advice}")
    if spec.checksum_file and spec.checksum_file.exists():
        delivery = load(spec.folder.delivery, Delivery)
        if delivery is None or spec.item.checksums not in delivery.checksums:
            raise RefusedError(f"{spec.checksum_file}: {advice}")


def used_older_algorithms(spec: ItemSpec, delivery: Delivery) -> bool:
    """Return whether any of an output's frames were repaired by other algorithms than this release's."""
    labels = delivery.algorithms or [algorithms_of_release_1_0(spec.item).label]
    return set(labels) != {current_algorithms(spec.item).label}
