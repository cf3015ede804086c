"""Jobs that run on a cluster by themselves, through the Ray Jobs API."""

import asyncio
import json
import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Literal

from vinbatch.farm import submitted
from vinbatch.farm.ray.compat import ray_settings
from vinbatch.farm.ray.session import TOKEN_ADVICE
from vinbatch.job.errors import RefusedError

JobState = Literal["pending", "running", "done", "failed", "cancelled"]

_STATES: dict[str, JobState] = {
    "PENDING": "pending",
    "RUNNING": "running",
    "SUCCEEDED": "done",
    "FAILED": "failed",
    "STOPPED": "cancelled",
}
FINISH_SECONDS = 300  # that a cancelled job has for its running segments, before Ray kills it


@dataclass(frozen=True)
class SubmittedJobStatus:
    """A job as its cluster knows it. `work_dir` is None if the submitter could not see the manifest."""

    id: str
    state: JobState
    message: str
    manifest: str | None
    work_dir: str | None
    exit_code: int | None
    started_at: datetime | None
    ended_at: datetime | None

    @property
    def ended(self) -> bool:
        """Whether the job is done, failed or cancelled."""
        return self.state not in ("pending", "running")


def submit_job(address: str, manifest: Path, flags: Sequence[str], work_dir: Path | None) -> str:
    """Start `vinbatch run` on the cluster's head, and return the job's id. Nothing is uploaded."""
    variables = submitted.encode_arguments(["run", str(manifest), "--address=auto", *flags])
    # As JSON, since Ray takes only valid UTF-8 and a file name need not be.
    names = json.dumps({"manifest": str(manifest), "work_dir": work_dir and str(work_dir)})
    with _jobs_client(address) as client:
        return client.submit_job(
            entrypoint=submitted.ENTRYPOINT,
            submission_id=f"vinbatch-{secrets.token_hex(5)}",
            runtime_env={"env_vars": variables | {"RAY_JOB_STOP_WAIT_TIME_S": str(FINISH_SECONDS)}},
            metadata={"vinbatch": names},
        )


def job_status(address: str, job_id: str) -> SubmittedJobStatus:
    """Return the state of a submitted job from the dashboard at `address`."""
    with _jobs_client(address, job_id) as client:
        details = client.get_job_info(job_id)
    names = json.loads((details.metadata or {}).get("vinbatch", "{}"))
    return SubmittedJobStatus(
        id=job_id,
        state=_STATES[details.status.value],
        message=(details.message or "").partition("\n")[0].partition(", last available logs")[0],
        manifest=names.get("manifest"),
        work_dir=names.get("work_dir"),
        exit_code=details.driver_exit_code,
        started_at=_to_datetime(details.start_time),
        ended_at=_to_datetime(details.end_time),
    )


def job_logs(address: str, job_id: str, write: Callable[[str], object], *, follow: bool = False) -> None:
    """Pass a submitted job's output to `write`. With `follow`, continue until the job ends."""

    async def tail(client: Any) -> None:
        async for text in client.tail_job_logs(job_id):
            write(text)

    with _jobs_client(address, job_id) as client:
        client.get_job_info(job_id)  # the stream would not say that there is no such job
        if follow:
            asyncio.run(tail(client))
        else:
            write(client.get_job_logs(job_id))


def cancel_job(address: str, job_id: str) -> bool:
    """Ask the job to stop as at a first Ctrl-C. Return False if it had ended already."""
    with _jobs_client(address, job_id) as client:
        return client.stop_job(job_id)


@contextmanager
def _jobs_client(address: str, job_id: str = "") -> Iterator[Any]:
    """Yield a client of the Jobs API, and put its errors in plain words."""
    url = address if "://" in address else f"http://{address}"
    if not url.startswith(("http://", "https://")):
        raise RefusedError(f"--address {address}: give the dashboard's URL, such as http://HEAD:8265")
    if job_id and not job_id.replace("-", "").replace("_", "").isalnum():
        raise RefusedError(f"{job_id}: not a job id; give the one that 'vinbatch submit' printed")

    from aiohttp import ClientError
    from requests import RequestException

    # These variables would take precedence over the address that was given.
    with ray_settings({"RAY_ADDRESS": None, "RAY_API_SERVER_ADDRESS": None}):
        from ray.exceptions import AuthenticationError
        from ray.job_submission import JobSubmissionClient

        try:
            yield JobSubmissionClient(url)
        except AuthenticationError as error:
            raise RefusedError(f"{url}: the token is wrong or missing; {TOKEN_ADVICE}") from error
        except BrokenPipeError:  # of whoever reads the logs
            raise
        except (ConnectionError, RequestException, ClientError) as error:
            raise RefusedError(f"{url}: no Ray dashboard answers here; its port is usually 8265") from error
        except RuntimeError as error:
            if job_id and "status code 404" in str(error):
                raise RefusedError(f"{job_id}: no such job at {url}") from error
            raise RefusedError(f"{url}: {str(error).strip().splitlines()[0]}") from error


def _to_datetime(milliseconds: int | None) -> datetime | None:
    """Convert milliseconds since the Unix epoch to a UTC datetime. None and 0 give None."""
    return datetime.fromtimestamp(milliseconds / 1000, UTC) if milliseconds else None
