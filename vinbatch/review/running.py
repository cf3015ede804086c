"""Running a job from the page. It is `vinbatch run` in a process of its own, so a crash ends only that."""

import json
import signal
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from vinbatch.analytics.status import read_status
from vinbatch.job.errors import RefusedError
from vinbatch.job.files import atomic
from vinbatch.job.lock import is_locked
from vinbatch.job.manifest_files import VERSION
from vinbatch.job.plan import Progress
from vinbatch.job.workdir import WorkDir, load
from vinbatch.review.job import ReviewJob

_MAX_ERROR_LINES = 5


class BackgroundRun:
    """One run of a manifest. What it prints goes to the file `log`."""

    def __init__(self, manifest: Path, work: WorkDir, flags: Sequence[str], log: Path) -> None:
        if is_locked(work):
            raise RefusedError(f"{work.root}: another run is using it; wait until that has ended")
        self.work = work
        self._log = log
        earlier = load(work.progress, Progress)
        self._earlier_run = earlier and earlier.run_id
        # -P keeps Python files in the current folder from being imported.
        command = [sys.executable, "-P", "-m", "vinbatch", "run", str(manifest), "--work-dir", str(work.root)]
        with log.open("wb") as output:
            self._process = subprocess.Popen(
                [*command, *flags],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,  # Ctrl-C reaches it once, through `stop`
            )

    @property
    def state(self) -> str:
        """Running, finished or failed."""
        status = self._process.poll()
        return "running" if status is None else "failed" if status else "finished"

    def describe(self) -> dict[str, object]:
        """Return the state, the counts of frames, and the cause of a failure."""
        state = self.state
        result: dict[str, object] = {"state": state, "done": 0, "reused": 0, "planned": 0}
        if self.work.progress.exists() and (status := read_status(self.work)).run_id != self._earlier_run:
            result.update(done=status.frames_done, reused=status.frames_reused, planned=status.frames_planned)
        if state == "failed":
            lines = self._log.read_text(errors="replace").splitlines()
            errors = [line.removeprefix("error: ") for line in lines if line.startswith("error: ")]
            result["error"] = "\n".join(errors[:_MAX_ERROR_LINES]) or f"The run stopped; see {self.work.log}"
        return result

    def stop(self) -> None:
        """Interrupt the run, and wait while it finishes the segments that it has started."""
        self._process.send_signal(signal.SIGINT)
        self._process.wait()


def write_job_manifest(job: ReviewJob, path: Path) -> None:
    """Write a manifest of the job's items with their stored settings and their corrections."""
    if job.unplanned:
        raise RefusedError(
            f"{job.unplanned:,} of the job's items were never planned, so their settings are not stored;"
            f" run your own command again with --corrections {job.items[0].corrections_file}"
        )
    items, keep = [], False
    for reviewed, saved in zip(job.items, job.corrections(), strict=True):
        file = reviewed.corrections_file if saved or reviewed.plan.item.corrections else None
        item = reviewed.plan.item.model_copy(update={"corrections": file, "overwrite": False})
        items.append(item.model_dump(exclude_defaults=True))
        # Parts of a long-GOP output cannot be reused, so its segment files are kept for the next correction.
        keep = keep or reviewed.folder.segments.exists() or bool(saved and not reviewed.target.intra_only)
    with atomic(path, durable=False) as partial:
        document = {"version": VERSION, "defaults": {"keep_segments": keep}, "items": items}
        partial.write_text(json.dumps(document, default=str))
