"""What one `vinbatch review` shows: first a source to mark, if it was given one, and then a job."""

import threading
from collections.abc import Sequence
from pathlib import Path

from vinbatch.analytics.tables import as_utf8
from vinbatch.job.errors import MediaError, RefusedError
from vinbatch.job.files import digest, stamp
from vinbatch.job.lock import is_locked
from vinbatch.job.manifest import is_manifest
from vinbatch.job.plan import Progress
from vinbatch.job.workdir import WorkDir, load
from vinbatch.review.job import ConflictError, ReviewItem, ReviewJob
from vinbatch.review.marking import MarkedSource, work_dir_of
from vinbatch.review.pictures import Footage
from vinbatch.review.running import BackgroundRun, write_job_manifest


class ReviewSession:
    """The state that all tabs share. `run_flags` are given to each `vinbatch run` that the page starts."""

    def __init__(self, target: Path, scratch: Path, run_flags: Sequence[str] = ()) -> None:
        self._scratch = scratch
        self._run_flags = run_flags
        self._lock = threading.RLock()
        self._run: BackgroundRun | None = None
        self._open_item: ReviewItem | None = None
        self._content: ReviewJob | MarkedSource
        self.version = ""  # changes when the job has been read again
        work = work_dir_of(target) if is_manifest(target) else WorkDir(target)
        if work.job.exists() or work.root.suffix == ".vinbatch":
            work.record()
            self._read_job(work)
            return
        try:
            self._content = MarkedSource(target, Path.cwd(), scratch)
        except MediaError as error:
            raise RefusedError(str(error)) from error

    @property
    def job(self) -> ReviewJob:
        """The job under review."""
        if not isinstance(self._content, ReviewJob):
            raise ConflictError("There is no job yet. Save a manifest and run it.")
        return self._content

    @property
    def source(self) -> MarkedSource:
        """The source that is being marked."""
        if not isinstance(self._content, MarkedSource):
            raise ConflictError("The job has been run. Correct it instead of marking its source.")
        return self._content

    def item(self, number: int) -> ReviewItem:
        """Return an item of the job. Only the latest one asked for keeps its decoded pictures."""
        with self._lock:
            if number >= len(self.job.items):
                raise RefusedError(f"there is no item {number}")
            item = self.job.items[number]
            if self._open_item and self._open_item is not item:
                self._open_item.release()
            self._open_item = item
            return item

    def footage(self, number: int) -> Footage:
        """Return an item of the job, or the source that is being marked."""
        return self._content if isinstance(self._content, MarkedSource) else self.item(number)

    def list_shots(self) -> dict[str, object]:
        """Return the job's items and shots. A source that is being marked is one item of one shot."""
        if isinstance(self._content, ReviewJob):
            return self._content.list_shots()
        reel = self._content.reel
        return {"items": [as_utf8(self._content.name)], "shots": [(0, 0, reel.frames - 1, None, 0)]}

    def refresh(self) -> dict[str, object]:
        """Read the job again if a run has changed it. Return what the page polls for.

        The result has the mode (review or mark), the title, a version string that changes with the job, and
        the state of a background run.
        """
        with self._lock:
            run = self._run.describe() if self._run else None
            if isinstance(self._content, ReviewJob):
                # The old output stays on show during the page's own run.
                if not (run and run["state"] == "running") and _version(self.job.work) != self.version:
                    self._read_job(self.job.work)
            elif self._run and run and run["state"] == "finished":
                self._read_job(self._run.work)
            content = self._content
            if isinstance(content, MarkedSource):
                return {"mode": "mark", "title": as_utf8(content.name), "version": "", "run": run}
            return {
                "mode": "review",
                "title": as_utf8(content.work.root.name),
                "version": self.version,
                "revision": content.corrections_revision(),
                "run": run,
            }

    def apply_corrections(self) -> None:
        """Start running the job again with its corrections."""
        with self._lock:
            self._check_idle()
            self.refresh()
            manifest = self._scratch / "job.json"
            write_job_manifest(self.job, manifest)
            self.run_manifest(manifest, self.job.work)

    def run_manifest(self, manifest: Path, work: WorkDir) -> None:
        """Start running a manifest."""
        with self._lock:
            self._check_idle()
            self._run = BackgroundRun(manifest, work, self._run_flags, self._scratch / "run.log")

    def close(self) -> None:
        """Stop the page's run, if one is going."""
        if self._run:
            self._run.stop()

    def _check_idle(self) -> None:
        """Raise ConflictError if the page's run has not ended."""
        if self._run and self._run.state == "running":
            raise ConflictError("The job is already running.")

    def _read_job(self, work: WorkDir) -> None:
        """Read a work directory, and show it from now on."""
        version = _version(work)
        self._content, self.version, self._open_item = ReviewJob(work), version, None


def _version(work: WorkDir) -> str:
    """Return a hash that changes when a run starts, finishes an item or ends."""
    progress = load(work.progress, Progress)
    return digest(is_locked(work), stamp(work.job), progress and (progress.run_id, progress.items_done))
