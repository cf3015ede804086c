"""What a running job tells whoever is watching."""

from vinbatch.job.results import ItemResult


class Observer:
    """Ignores everything: override what you need. Calls may come from any thread, one at a time."""

    def advanced(self, done: int, total: int) -> None:
        """`done` frames are repaired or reused, of the `total` planned so far. Either may also fall."""

    def finished(self, result: ItemResult) -> None:
        """An item has ended, well or not."""

    def note(self, message: str) -> None:
        """Something is worth knowing."""

    def warn(self, message: str) -> None:
        """Something went wrong, and the job goes on."""
