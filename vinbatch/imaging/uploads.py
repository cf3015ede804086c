"""The pictures of a shot in the backend's memory, so that detectors and methods upload each only once."""

from collections.abc import Callable

from vinbatch.job.geometry import Rect
from vinbatch.kernels.table import Backend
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
