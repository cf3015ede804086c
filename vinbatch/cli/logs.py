"""`vinbatch logs`."""

from typing import Annotated

import typer

from vinbatch.cli.output import console, printable
from vinbatch.cli.submit import Dashboard, JobId

Follow = Annotated[
    bool, typer.Option("--follow", "-f", help="Keep printing until the job ends, and exit as it did.")
]


def logs(job_id: JobId, url: Dashboard, follow: Follow = False) -> None:
    """Print what a submitted job has printed."""
    from vinbatch.farm.jobs import job_logs, job_status

    job_logs(url, job_id, lambda text: console.print(printable(text), end=""), follow=follow)
    if follow:
        status = job_status(url, job_id)
        failure = 2 if status.exit_code == 2 else 1
        raise typer.Exit({"done": 0, "cancelled": 130}.get(status.state, failure))
