"""Errors meant for users. Each message gives the file, the cause and what to do."""


class VinbatchError(Exception):
    """A fault in the job or its files. Trying again without mending it would fail again."""


class RefusedError(VinbatchError, ValueError):
    """The request cannot be carried out, and no work was started. One fault per line."""


class MediaError(VinbatchError):
    """A source, mask or output cannot be read or written."""


class DeviceError(VinbatchError):
    """A GPU failed or ran out of memory. The same work may succeed elsewhere."""
