"""An item as the pipeline takes it on."""

from dataclasses import dataclass
from pathlib import Path

from vinbatch._version import __version__
from vinbatch.job.files import digest, stamp
from vinbatch.job.item import Item
from vinbatch.job.workdir import ItemDir, WorkDir
from vinbatch.masks.detect.base import Detector, detector_class
from vinbatch.masks.images import mask_stamps
from vinbatch.media.sources import fingerprint
from vinbatch.methods import create_method
from vinbatch.methods.base import Method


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
        """Return a key for the item's settings and the state of its files, reading none of them."""
        item = self.item
        versions = [__version__, self.method.version, *(detector.version for detector in self.detectors)]
        stamps = [fingerprint(item.input), item.cuts and stamp(item.cuts), *map(mask_stamps, self.mask_paths)]
        return digest(item.model_dump(exclude={"overwrite"}), versions, stamps)
