"""`S3Path`, a `pathlib.Path` for objects in a bucket, and `as_path`, which chooses between the two.

A folder is a key prefix: it exists while an object is below it, and need not be made.
"""

import errno
import fnmatch
import io
import os
import posixpath
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PosixPath
from typing import IO, Any, NamedTuple, NoReturn, Self

from vinbatch.job.errors import BucketError, RefusedError
from vinbatch.job.storage.client import request
from vinbatch.job.storage.transfer import ObjectReader, put

_SCHEME = re.compile(r"s3:/+", re.IGNORECASE)  # `Path` turns the two slashes into one
_WILDCARD = re.compile(r"[*?[]")


def as_path(value: str | os.PathLike[str]) -> Path:
    """Return an `S3Path` for `s3://BUCKET/KEY`, even if that has been through `Path`, and else a `Path`."""
    if isinstance(value, Path) and value.is_absolute():
        return value
    text = str(value) if isinstance(value, Path) else os.fspath(value)
    if not (scheme := _SCHEME.match(text)):
        return Path(text)
    bucket, _, key = text[scheme.end() :].partition("/")
    if not re.fullmatch(r"\w[\w.-]*", bucket):  # the text is not shown, as it may hold a password
        raise RefusedError(
            "write s3://BUCKET/KEY, with no wildcard, port or credentials in the bucket's name"
        )
    return S3Path("s3:", bucket, posixpath.normpath(f"/{key}").lstrip("/"))


class ObjectStatus(NamedTuple):
    """What `stat` says of an object or a folder, under the names that it has for files."""

    st_size: int
    st_mtime: float  # in whole seconds, by the server's clock
    etag: str  # changes with the contents; "" for a folder
    st_ino: str  # the URL
    st_dev: int = -1


def _local_only(path: "S3Path", *_: object, **__: object) -> NoReturn:
    raise TypeError(f"{path} is in a bucket, where this operation does not exist")


class S3Path(PosixPath):
    """An object or a key prefix. Its parts are "s3:", the bucket, and the key's. Make one with `as_path`.

    Its methods raise what `client.request` raises. Functions of `os` refuse it.
    """

    __fspath__ = rename = symlink_to = _local_only

    def __str__(self) -> str:
        return _SCHEME.sub("s3://", super().__str__(), count=1)

    @property
    def bucket(self) -> str:
        """The bucket's name."""
        return self.parts[1]

    @property
    def key(self) -> str:
        """The object's key, or "" for the bucket itself."""
        return "/".join(self.parts[2:])

    @property
    def parent(self) -> Self:
        """The folder above. A bucket is its own parent."""
        return super().parent if self.key else self

    @property
    def parents(self) -> Any:
        """The folders above, up to the bucket."""
        return (self.parent, *self.parent.parents) if self.key else ()

    def request(self, operation: str, **parameters: Any) -> dict[str, Any]:
        """Call an S3 operation with this bucket and key. `Key=None` leaves the key out."""
        given = {"Bucket": self.bucket, "Key": self.key, **parameters}
        return request(
            str(self), operation, **{key: value for key, value in given.items() if value is not None}
        )

    def is_absolute(self) -> bool:
        return True

    def is_symlink(self) -> bool:
        return False

    def absolute(self) -> Self:
        return self

    def resolve(self, strict: bool = False) -> Self:
        return self

    def relative_to(self, *other: Any, **options: Any) -> Any:
        return Path(*super().relative_to(*other, **options).parts)

    def stat(self, *, follow_symlinks: bool = True) -> Any:
        """Return the `ObjectStatus` of an object or a folder."""
        if status := self._object_status():
            return status
        if self.is_dir():
            return ObjectStatus(0, 0, "", str(self))
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(self))

    def exists(self, *, follow_symlinks: bool = True) -> bool:
        return self.is_file() or self.is_dir()

    def is_file(self, *, follow_symlinks: bool = True) -> bool:
        return self._object_status() is not None

    def is_dir(self, *, follow_symlinks: bool = True) -> bool:
        page = self.request("list_objects_v2", Key=None, Prefix=self._prefix, MaxKeys=1)
        return not self.key or bool(page.get("Contents"))

    def entries(self, start: str = "") -> dict[str, ObjectStatus]:
        """List the objects and folders in this folder whose names begin with `start`, page by page."""
        found, page = {}, dict[str, Any](IsTruncated=True)
        while page.get("IsTruncated"):
            place = {"Prefix": self._prefix + start, "ContinuationToken": page.get("NextContinuationToken")}
            page = self.request("list_objects_v2", Key=None, Delimiter="/", **place)
            for folder in page.get("CommonPrefixes", ()):
                name = folder["Prefix"][len(self._prefix) : -1]
                found[name] = ObjectStatus(0, 0, "", f"{self}/{name}")
            for entry in page.get("Contents", ()):
                name, time = entry["Key"][len(self._prefix) :], entry["LastModified"].timestamp()
                found[name] = ObjectStatus(entry["Size"], time, entry["ETag"].strip('"'), f"{self}/{name}")
        # Consoles mark a folder with an object of no name. The other two cannot be part of a path.
        return {name: status for name, status in found.items() if name not in ("", ".", "..")}

    def iterdir(self) -> Any:
        return (self / name for name in self.entries())

    def glob(self, pattern: Any, **_: Any) -> Any:
        """Yield the matches of a pattern with `*`, `?`, `[]` and `**`. A last `/` asks for folders."""
        return self._match(pattern.rstrip("/").split("/"), only_folders=pattern.endswith("/"))

    def open(self, mode: str = "r", buffering: int = -1, *text: Any, **options: Any) -> IO[Any]:  # type: ignore[override]
        """Open the object for reading. It is written whole, by `write_bytes` or `job.files.atomic`."""
        if mode not in ("r", "rb"):
            _local_only(self)
        file = io.BufferedReader(ObjectReader(self))
        return file if mode == "rb" else io.TextIOWrapper(file, *text, **options)

    def read_start(self, count: int) -> bytes:
        """Return the first `count` bytes of an object that is not empty, and fetch no more."""
        return bytes(self.request("get_object", Range=f"bytes=0-{count - 1}")["Body"])

    def write_bytes(self, data: Any) -> int:
        put(self, bytes(data))
        return memoryview(data).nbytes

    def touch(self, mode: int = 0, exist_ok: bool = True) -> None:
        """Create an empty object. Of several callers without `exist_ok`, the server lets only one succeed."""
        with suppress(*[FileExistsError] * exist_ok):
            put(self, b"", IfNoneMatch="*")

    def unlink(self, missing_ok: bool = False) -> None:
        """Delete the object. S3 does not say whether there was one."""
        with suppress(FileNotFoundError):
            self.request("delete_object")

    def copy_from(self, source: "S3Path") -> None:
        """Have the server copy an object of up to 5 GB to this key."""
        self.request("copy_object", CopySource={"Bucket": source.bucket, "Key": source.key})

    def replace(self, target: Any) -> Any:
        """Copy the object to `target`, then delete it. A crash in between leaves both."""
        target.copy_from(self)
        self.unlink()
        return target

    def mkdir(self, mode: int = 0, parents: bool = False, exist_ok: bool = False) -> None:
        """Do nothing: folders come and go with their objects."""

    def rmdir(self) -> None:
        """Do nothing, like `mkdir`."""

    def check_writable(self) -> None:
        """Raise BucketError unless objects can be written in this folder. An upload is begun and aborted."""
        trial = self / ".vinbatch-trial"
        upload_id = trial.request("create_multipart_upload")["UploadId"]
        with suppress(BucketError):
            trial.request("abort_multipart_upload", UploadId=upload_id)

    @property
    def _prefix(self) -> str:
        """The start of the keys below this folder."""
        return f"{self.key}/" if self.key else ""

    def _object_status(self) -> ObjectStatus | None:
        """Return the status of the object of this key, or None if there is none."""
        with suppress(FileNotFoundError):
            if self.key:
                head = self.request("head_object")
                time, etag = head["LastModified"].timestamp(), head.get("ETag", "").strip('"')
                return ObjectStatus(head["ContentLength"], time, etag, str(self))
        return None

    def _match(self, pattern: list[str], *, only_folders: bool) -> Iterator[Self]:
        """Yield the paths below this folder that match the parts of a glob."""
        first, *rest = pattern
        if first == "**":
            yield from self._match(rest or ["*"], only_folders=only_folders)
            first, rest = "*", pattern
        for name, status in self.entries(_WILDCARD.split(first)[0]).items():
            if not fnmatch.fnmatchcase(name, first) or (status.etag and (rest or only_folders)):
                continue
            yield from (self / name)._match(rest, only_folders=only_folders) if rest else [self / name]
