"""Few transfers: a shot's pictures are uploaded once for detectors and methods, and downloads are joined."""

from collections.abc import Callable, Sequence

import numpy as np

from vinbatch.job.geometry import Rect
from vinbatch.kernels.table import Backend, DeviceArray
from vinbatch.media.picture import Picture
from vinbatch.media.window import PictureCrop


class UploadedPictures:
    """Uploads a frame's picture at its first use, and keeps it until `forget` passes that frame.

    If the pictures outgrow the backend's `picture_budget`, the latest frames are dropped, and are uploaded
    again when they are needed. That costs time and changes no result.
    """

    def __init__(
        self,
        read: Callable[[int], Picture],
        backend: Backend,
        excerpts: Callable[[int, Rect], PictureCrop] | None = None,
    ) -> None:
        self._read, self._backend, self._excerpts = read, backend, excerpts
        self._kept: dict[int, Picture] = {}
        self._whole: Rect | None = None  # the size of the pictures, once one has been read

    def __getitem__(self, frame: int) -> Picture:
        """Return a frame's picture, as `Backend.upload_picture` gives it."""
        if frame in self._kept:
            return self._kept[frame]
        source = self._read(frame)
        self._whole = source.rect
        size = sum(plane.nbytes for plane in source.planes)
        # Frames are swept again and again from early to late, so the oldest use is no guide.
        while self._kept and (len(self._kept) + 1) * size > self._backend.picture_budget:
            del self._kept[max(self._kept)]
        picture = self._backend.upload_picture(source)
        if picture is not source:  # on the CPU, the reader decides how long a picture is kept
            self._kept[frame] = picture
        return picture

    def excerpt(self, frame: int, rect: Rect) -> PictureCrop:
        """Return at least `rect` of a frame. Asking only for crops lets the reader save memory."""
        if frame not in self._kept and self._excerpts and self._whole:
            picture, place = self._excerpts(frame, rect)
            if place != self._whole:
                return PictureCrop(self._backend.upload_picture(picture), place)
        picture = self[frame]
        return PictureCrop(picture, picture.rect)

    def forget(self, before: int) -> None:
        """Drop the pictures of frames earlier than `before`."""
        for frame in [frame for frame in self._kept if frame < before]:
            del self._kept[frame]


class PendingDownload:
    """Backend arrays that come to the host with the next transfer of their queue."""

    def __init__(self, queue: "DownloadQueue", arrays: Sequence[DeviceArray]) -> None:
        self._queue, self.arrays, self.arrived = queue, list(arrays), False

    def result(self) -> list[np.ndarray]:
        """Return the arrays on the host, downloading them now if no transfer has brought them yet."""
        if not self.arrived:
            self._queue.flush()
        return self.arrays


class DownloadQueue:
    """Lets arrays that are not needed at once share a later transfer, so that the host waits less often."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._waiting: list[PendingDownload] = []

    def add(self, *arrays: DeviceArray) -> PendingDownload:
        """Queue arrays, which must not be written to afterwards."""
        self._waiting.append(PendingDownload(self, arrays))
        return self._waiting[-1]

    def flush(self) -> None:
        """Download all queued arrays in one transfer."""
        waiting, self._waiting = self._waiting, []
        arrived = iter(self._backend.download_all([array for each in waiting for array in each.arrays]))
        for each in waiting:
            each.arrays, each.arrived = [next(arrived) for _ in each.arrays], True
