"""Moving an object's bytes: ranged reads through the cache, and uploads that appear whole or not at all."""

import base64
import errno
import hashlib
import io
import os
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from vinbatch.job.errors import BucketError, RefusedError
from vinbatch.job.storage.cache import BLOCK_BYTES, BlockCache
from vinbatch.job.storage.client import ARCHIVED

if TYPE_CHECKING:
    from vinbatch.job.storage.path import S3Path

Argument = TypeVar("Argument")
Result = TypeVar("Result")

PART_BYTES = 16 << 20  # S3 wants 5 MiB or more
_MAX_PARTS = 10_000  # S3's limit
_MAX_BLOCKS_PER_READ = 16
_READ_AHEAD_SHARE = 4  # a reader fetches ahead one block for this many that it has read in a row
_MIN_BYTES_TO_CACHE = 1 << 16  # smaller uploads are documents, which are rewritten more often than read
_THREADS = 8
_WRITE_ID = "vinbatch-write"  # the metadata field that tells one write from every other


class ForeignOutputError(RefusedError):
    """Another program wrote an output's object just before this one would have."""


def map_in_threads(function: Callable[[Argument], Result], values: Iterable[Argument]) -> Iterator[Result]:
    """Yield `function` of each value in order, with several requests under way at once."""
    with ThreadPoolExecutor(_THREADS, "vinbatch-storage") as pool:
        running: deque[Future[Result]] = deque()
        for value in values:
            running.append(pool.submit(function, value))
            if len(running) == _THREADS:
                yield running.popleft().result()
        yield from (future.result() for future in running)


class ObjectReader(io.RawIOBase):
    """A seekable file on one version of an object. It fetches only the blocks that are read.

    After a failure every read fails at once, since FFmpeg would try again and again.
    """

    def __init__(self, path: "S3Path") -> None:
        self.name = str(path)
        self._path = path
        head = path.request("head_object")
        if 'ongoing-request="true"' in head.get("Restore", ""):
            raise BucketError(
                self.name, errno.EAGAIN, "is still being restored from Glacier; run again later"
            )
        archived = head.get("StorageClass") in ("GLACIER", "DEEP_ARCHIVE") or "ArchiveStatus" in head
        if archived and "Restore" not in head:
            raise BucketError(self.name, errno.EAGAIN, ARCHIVED)
        self._size, self._etag = head["ContentLength"], head["ETag"]
        self._cache = BlockCache(self.name, self._etag)
        self._blocks: dict[int, bytes] = {}  # those of the latest fetch
        self._position = self._run_start = self._last_block = 0
        self.failure: Exception | None = None
        if 0 < self._size <= BLOCK_BYTES:
            self._blocks[0] = self._cache.get(0) or self._fetch_whole()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        """Move to a byte, and return its position."""
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL), self.name)
        self._position = position
        return position

    def readall(self) -> bytes:
        """Return the rest of the object."""
        return self.read(max(self._size - self._position, 0))

    def readinto(self, buffer: Any) -> int:
        """Fill `buffer`, unless the object ends first. Return the number of bytes read."""
        if self.failure:
            raise self.failure
        view, start = memoryview(buffer).cast("B"), self._position
        stop = min(start + len(view), self._size)
        while self._position < stop:
            number, offset = divmod(self._position, BLOCK_BYTES)
            if number not in self._blocks:
                self._load(number, (stop - 1) // BLOCK_BYTES + 1)
            self._last_block = number
            piece = memoryview(self._blocks[number])[offset : offset + stop - self._position]
            view[self._position - start : self._position - start + len(piece)] = piece
            self._position += len(piece)
        return self._position - start

    def _load(self, first: int, stop: int) -> None:
        """Get block `first` from the cache. Or fetch it, with those up to `stop` and some to read ahead."""
        if first != self._last_block + 1:
            self._run_start = first
        if block := self._cache.get(first):
            self._blocks = {first: block}
            return
        stop = max(stop, first + (first - self._run_start) // _READ_AHEAD_SHARE)
        stop = min(stop, first + _MAX_BLOCKS_PER_READ)
        stop = next((number for number in range(first + 1, stop) if self._cache.has(number)), stop)
        try:
            data = self._fetch(first * BLOCK_BYTES, min(stop * BLOCK_BYTES, self._size))
        except BucketError as error:
            self.failure = error
            raise
        starts = enumerate(range(0, len(data), BLOCK_BYTES), first)
        self._blocks = {number: data[start : start + BLOCK_BYTES] for number, start in starts}
        for number, block in self._blocks.items():
            self._cache.put(number, block)

    def _fetch(self, start: int, stop: int) -> bytes:
        """Fetch a range of bytes of the version that was opened."""
        span = f"bytes={start}-{stop - 1}"
        try:
            data: bytes = self._path.request("get_object", Range=span, IfMatch=self._etag)["Body"]
        except (FileExistsError, FileNotFoundError):
            cause = "changed while it was being read; run the same command again"
            raise BucketError(self.name, errno.ESTALE, cause) from None
        if len(data) != stop - start:
            raise BucketError(self.name, errno.EINVAL, "the server does not answer ranged reads; use another")
        return data

    def _fetch_whole(self) -> bytes:
        """Fetch a small object in one request. A document may have been replaced since it was opened."""
        answer = self._path.request("get_object")
        data: bytes = answer["Body"]
        if len(data) > BLOCK_BYTES:
            raise BucketError(self.name, errno.ESTALE, "changed while it was being read; try again")
        self._size = len(data)
        BlockCache(self.name, answer["ETag"]).put(0, data)
        return data


@contextmanager
def open_for_ffmpeg(path: "S3Path") -> Iterator[ObjectReader]:
    """Yield a reader whose failure ends the block, even if a demuxer took it for damage or for the end."""
    with ObjectReader(path) as reader:
        try:
            yield reader
        finally:
            if reader.failure:
                raise reader.failure from None


def put(path: "S3Path", data: bytes, **condition: str) -> str:
    """Write an object in one request, and return its ETag. Raises FileExistsError if the condition fails."""
    write_id = uuid.uuid4().hex
    parameters = {"Metadata": {_WRITE_ID: write_id}, **_checked_body(data), **condition}
    return _commit(path, write_id, "put_object", parameters)


def _checked_body(data: bytes) -> dict[str, Any]:
    """Return the parameters that send `data` with an MD5 for the server to check."""
    md5 = hashlib.md5(data, usedforsecurity=False).digest()
    return {"Body": data, "ContentMD5": base64.b64encode(md5).decode()}


def _commit(path: "S3Path", write_id: str, operation: str, parameters: dict[str, Any]) -> str:
    """Send the request that makes an object appear, and return the ETag.

    If its answer is lost, the repeated request fails on its own success. The object's `write_id` shows that.
    """
    try:
        return str(path.request(operation, **parameters)["ETag"])
    except (FileExistsError, BucketError) as error:
        if error.errno in (errno.EEXIST, errno.ESTALE):
            found = _read_metadata(path)
            if found.get(_WRITE_ID) == write_id:
                return found["etag"]
        raise


def _read_metadata(path: "S3Path") -> dict[str, str]:
    """Return an object's user metadata and its "etag", under lower-case names. A missing object has none."""
    try:
        head = path.request("head_object")
    except FileNotFoundError:
        return {}
    return {name.lower(): value for name, value in head["Metadata"].items()} | {"etag": head["ETag"]}


def unchanged_condition(path: "S3Path") -> dict[str, Any]:
    """Return the parameters with which a write succeeds only if the object is then as it is now."""
    try:
        return {"IfMatch": path.request("head_object")["ETag"]}
    except FileNotFoundError:
        return {"IfNoneMatch": "*"}


def upload(file: Path, path: "S3Path") -> None:
    """Upload a local file of the work directory, and keep it in the cache, as it will be read again."""
    cache = BlockCache(str(path), _upload(file, path, lambda: None, dict))
    if file.stat().st_size >= _MIN_BYTES_TO_CACHE:
        with file.open("rb") as stream:
            for number, block in enumerate(iter(lambda: stream.read(BLOCK_BYTES), b"")):
                cache.put(number, block)


def upload_output(file: Path, path: "S3Path", tick: Callable[[], None], ready: Callable[[], None]) -> None:
    """Upload an output. `tick` is a heartbeat, and `ready` is called just before the object appears.

    Raises ForeignOutputError if another program writes the object after that call, instead of replacing it.
    """

    def condition() -> dict[str, str]:
        found = unchanged_condition(path)
        ready()
        return found

    try:
        _upload(file, path, tick, condition)
    except FileExistsError:
        if _WRITE_ID in _read_metadata(path):
            raise BucketError(
                str(path), errno.ESTALE, "another attempt wrote it meanwhile; run again"
            ) from None
        raise ForeignOutputError(
            f"{path}: another program has just written it; choose another output"
        ) from None
    abort_uploads(path)


def _upload(file: Path, path: "S3Path", tick: Callable[[], None], condition: Callable[[], dict]) -> str:
    """Upload a file, in parts if it is large. `condition` gives the last request's further parameters."""
    size = file.stat().st_size
    if size <= PART_BYTES:
        return put(path, file.read_bytes(), **condition())
    step = max(PART_BYTES, -(-size // _MAX_PARTS))
    write_id = uuid.uuid4().hex
    upload_id = path.request("create_multipart_upload", Metadata={_WRITE_ID: write_id})["UploadId"]

    def send(number: int) -> dict[str, Any]:
        with file.open("rb") as stream:
            stream.seek((number - 1) * step)
            body = _checked_body(stream.read(step))
        etag = path.request("upload_part", UploadId=upload_id, PartNumber=number, **body)["ETag"]
        tick()
        return {"PartNumber": number, "ETag": etag}

    try:
        parts = {"Parts": list(map_in_threads(send, range(1, -(-size // step) + 1)))}
        last = {"UploadId": upload_id, "MultipartUpload": parts, **condition()}
        return _commit(path, write_id, "complete_multipart_upload", last)
    except BaseException:
        with suppress(OSError, BucketError):
            path.request("abort_multipart_upload", UploadId=upload_id)
        raise


def abort_uploads(path: "S3Path", *, below: bool = False) -> None:
    """Abort the unfinished uploads of an object, or of all `below` a folder. Their parts cost money."""
    page: dict[str, Any] = {"IsTruncated": True}
    with suppress(OSError, BucketError):  # not every policy allows it
        while page.get("IsTruncated"):
            after = {
                name: page[f"Next{name}"] for name in ("KeyMarker", "UploadIdMarker") if f"Next{name}" in page
            }
            page = path.request("list_multipart_uploads", Key=None, Prefix=path.key + "/" * below, **after)
            for found in page.get("Uploads", ()):
                if below or found["Key"] == path.key:
                    path.request("abort_multipart_upload", Key=found["Key"], UploadId=found["UploadId"])
