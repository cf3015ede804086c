"""An item as the pipeline takes it on."""

from dataclasses import dataclass
from pathlib import Path

from vinbatch.job.files import digest, stamp
from vinbatch.job.item import Item
from vinbatch.job.workdir import ItemDir, WorkDir
from vinbatch.masks.detect.base import Detector, detector_class
from vinbatch.masks.images import mask_stamps
from vinbatch.media.sources import fingerprint
from vinbatch.methods import create_method
from vinbatch.methods.base import Method
from vinbatch.pipeline.versions import algorithms_of_release_1_0


@dataclass(frozen=True)
class Order:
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
        return self.work.item_for(self.output)

    @property
    def method(self) -> Method:
        return create_method(self.item.method, self.item.set)

    @property
    def detectors(self) -> list[type[Detector]]:
        return [detector_class(kind) for kind in sorted(set(self.item.detect))]

    @property
    def detector_context(self) -> int:
        return max((detector.context for detector in self.detectors), default=0)

    @property
    def removes_something(self) -> bool:
        item = self.item
        return bool(item.mask or item.box or item.track or item.detect)

    @property
    def mask_paths(self) -> list[Path]:
        named = [self.item.mask, self.item.protect, *(track.outline for track in self.item.track)]
        return [path for path in named if isinstance(path, Path)]

    def request_key(self) -> str:
        """Return a hash of the item's settings and of the size and time of its files.

        It is the same in every release, so that a finished output stays finished. Release 1.0 put its
        version numbers into it, and they remain there as constants.
        """
        item = self.item
        first = algorithms_of_release_1_0(item)
        versions = ["1.0.0", first.method, *(version for _, version in sorted(first.detectors.items()))]
        stamps = [fingerprint(item.input), item.cuts and stamp(item.cuts), *map(mask_stamps, self.mask_paths)]
        return digest(item.model_dump(exclude={"overwrite"}), versions, stamps)
