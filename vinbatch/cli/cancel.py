"""`vinbatch cancel`."""

from vinbatch.cli.options import Json
from vinbatch.cli.output import console, print_json
from vinbatch.cli.submit import Dashboard, JobId


def cancel(job_id: JobId, url: Dashboard, json: Json = False) -> None:
    """Stop a submitted job once its running segments are finished. Submit it again to continue."""
    from vinbatch.farm.jobs import FINISH_SECONDS, cancel_job

    cancelled = cancel_job(url, job_id)
    if json:
        print_json({"id": job_id, "cancelled": cancelled})
    elif cancelled:
        console.print(f"{job_id} is stopping; its running segments have {FINISH_SECONDS} s to finish")
    else:
        console.print(f"{job_id} had ended already")
