"""`vinbatch submit`, `logs` and `cancel`: jobs that run on a cluster by themselves."""

import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated

import typer

from vinbatch.cli.options import Json, with_job_flags
from vinbatch.cli.output import console, log, print_json, printable
from vinbatch.job.errors import BucketError, RefusedError
from vinbatch.job.storage.path import as_path

Dashboard = Annotated[
    str, typer.Option("--address", metavar="URL", help="The cluster's dashboard, such as http://HEAD:8265.")
]
JobId = Annotated[str, typer.Argument(metavar="JOB_ID", help="As 'vinbatch submit' printed it.")]
ManifestPath = Annotated[
    str, typer.Argument(metavar="MANIFEST", help="Its path on shared storage, or s3://BUCKET/KEY.")
]

# What is to be repaired, and how, is the manifest's to say.
_FORWARDED_FLAGS = {
    *("backend", "workers", "actors_per_gpu", "retries", "stall_timeout"),
    *("work_dir", "keep_segments", "overwrite", "upgrade"),
}


def _with_run_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Add to a command those flags of `run` that are forwarded to a submitted job."""
    wrapper = with_job_flags(command)
    signature = inspect.signature(wrapper)
    names = _FORWARDED_FLAGS | set(inspect.signature(command).parameters)
    kept = [parameter for name, parameter in signature.parameters.items() if name in names]
    wrapper.__signature__ = signature.replace(parameters=kept)  # type: ignore[attr-defined]
    return wrapper


@_with_run_flags
def submit(manifest: ManifestPath, url: Dashboard, json: Json = False, **flags: object) -> None:
    """Start a manifest on a cluster and print the job's id. The job goes on without this command."""
    from vinbatch.farm.ray.jobs import submit_job

    given = {name: value for name, value in flags.items() if value is not None}
    if "work_dir" in given:
        given["work_dir"] = as_path(str(given["work_dir"])).absolute()
    work_dir = _check_manifest(as_path(manifest), given)
    job_id = submit_job(url, as_path(manifest).absolute(), _as_flags(given), work_dir)
    if json:
        print_json({"id": job_id, "address": url, "work_dir": work_dir})
    else:
        console.print(job_id)
        log.print(printable(f"Follow it with: vinbatch logs {job_id} --address {url} --follow"))


def _check_manifest(manifest: Path, flags: Mapping[str, object]) -> Path | None:
    """Refuse a faulty manifest now, if this machine sees it, and return its work directory."""
    from vinbatch._api.request import read_request
    from vinbatch.job.manifest import is_manifest

    if not is_manifest(manifest):
        raise RefusedError(f"{manifest}: not a manifest; submit takes a .yaml, .json or .csv file")
    if flags.get("workers") == 0:
        raise RefusedError("--workers 0 would use none of the cluster; leave it out")
    try:
        visible = not manifest.is_absolute() or manifest.parent.exists()
    except BucketError:  # only the cluster needs credentials
        visible = False
    if not visible:
        log.print(printable(f"{manifest}: not visible from here, so the cluster will check it"))
        return None
    return read_request(manifest, None, flags).work.root


def _as_flags(flags: Mapping[str, object]) -> list[str]:
    """Convert option values to command-line arguments, such as `--work-dir=x`."""
    return [
        f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}")
        for name, value in flags.items()
    ]


Follow = Annotated[
    bool, typer.Option("--follow", "-f", help="Keep printing until the job ends, and exit as it did.")
]


def logs(job_id: JobId, url: Dashboard, follow: Follow = False) -> None:
    """Print what a submitted job has printed."""
    from vinbatch.farm.ray.jobs import job_logs, job_status

    job_logs(url, job_id, lambda text: console.print(printable(text), end=""), follow=follow)
    if follow:
        status = job_status(url, job_id)
        failure = 2 if status.exit_code == 2 else 1
        raise typer.Exit({"done": 0, "cancelled": 130}.get(status.state, failure))


def cancel(job_id: JobId, url: Dashboard, json: Json = False) -> None:
    """Stop a submitted job once its running segments are finished. Submit it again to continue."""
    from vinbatch.farm.ray.jobs import FINISH_SECONDS, cancel_job

    cancelled = cancel_job(url, job_id)
    if json:
        print_json({"id": job_id, "cancelled": cancelled})
    elif cancelled:
        console.print(f"{job_id} is stopping; its running segments have {FINISH_SECONDS} s to finish")
    else:
        console.print(f"{job_id} had ended already")
