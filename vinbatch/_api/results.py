"""Reading a job's work directory: its progress, the check of its outputs, and its report."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vinbatch.job.errors import RefusedError
from vinbatch.job.files import to_json_value
from vinbatch.job.options import PathLike
from vinbatch.job.storage.path import as_path
from vinbatch.job.workdir import WorkDir

if TYPE_CHECKING:
    from vinbatch.analytics.status import JobStatus
    from vinbatch.pipeline.verify import Verdict


def status(work_dir: PathLike) -> "JobStatus":
    """Return the progress of a job, as `vinbatch status` does. The job may be running elsewhere.

    Args:
        work_dir: The job's work directory.

    Returns:
        The state and the counts of its latest run.

    Raises:
        RefusedError: The folder is not a work directory, or is from a newer release.

    Example:
        >>> import vinbatch
        >>> result = vinbatch.run("reel.mkv", "clean.mkv", box="20,16,10,8", workers=0)
        >>> vinbatch.status(result.work_dir).state
        'finished'
    """
    from vinbatch.analytics.status import read_status

    return read_status(WorkDir(as_path(work_dir)))


def verify(work_dir: PathLike) -> "Verdict":
    """Decode a job's sources and outputs and check that only the holes changed, as `vinbatch verify` does.

    Args:
        work_dir: The job's work directory. Nothing is written there.

    Returns:
        The outcome for each item. A wrong or missing output raises nothing, and `ok` is then false.

    Raises:
        RefusedError: The folder is not a work directory, or is from a newer release.

    Example:
        >>> import vinbatch
        >>> result = vinbatch.run("reel.mkv", "clean.mkv", box="20,16,10,8", workers=0)
        >>> checked = vinbatch.verify(result.work_dir)
        >>> checked.ok, checked.items[0].frames_compared
        (True, 12)
    """
    from vinbatch.pipeline.verify import verify as verify_job

    return verify_job(as_path(work_dir))


def report(
    *work_dirs: PathLike,
    output: PathLike | None = None,
    rates: PathLike | None = None,
    gaze: PathLike | None = None,
) -> dict[str, Any]:
    """Return the time, cost and most visible repairs of one or more jobs, as `vinbatch report` does.

    Args:
        *work_dirs: The jobs' work directories.
        output: An .html file to which the report is also written as a page.
        rates: A file with the prices of cores and GPUs.
        gaze: A CSV file with an eye tracker's points, for a single job.

    Returns:
        The document that `vinbatch report --json` prints. docs/report.md lists its fields.

    Raises:
        RefusedError: A folder is not a work directory, or one of the files is invalid.

    Example:
        >>> import vinbatch
        >>> result = vinbatch.run("reel.mkv", "clean.mkv", box="20,16,10,8", workers=0)
        >>> vinbatch.report(result.work_dir, output="report.html")["jobs"][0]["totals"]["frames"]
        12
    """
    from vinbatch.analytics.render.html import write_page
    from vinbatch.analytics.report import as_document, build_report

    if not work_dirs:
        raise RefusedError("no work directory is named; give at least one")
    page, rate_file, gaze_file = (None if path is None else as_path(path) for path in (output, rates, gaze))
    check_report_output(page, "-o", (".html", ".htm"), read=(rate_file, gaze_file))
    jobs = build_report([as_path(path) for path in work_dirs], rate_file, gaze_file)
    if page:
        write_page(page, jobs)
    document: dict[str, Any] = json.loads(json.dumps(as_document(jobs), default=to_json_value))
    return document


def check_report_output(
    path: Path | None, flag: str, suffixes: tuple[str, ...], read: tuple[Path | None, ...]
) -> None:
    """Refuse a report file that has the wrong extension or is one of the report's inputs."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise RefusedError(
            f"{path}: {flag} needs the name of a {suffixes[0]} file (-o writes HTML, --csv CSV)"
        )
    if path.resolve() in [other.resolve() for other in read if other]:
        raise RefusedError(f"{path}: the report reads this file; give {flag} another name")
