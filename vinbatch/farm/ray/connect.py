"""Opening a pool of actors: on a private Ray, on the calling program's Ray, or on a cluster."""

import socket
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

from vinbatch.farm.pool import PoolListener, WorkerPool
from vinbatch.farm.progress import RunObserver
from vinbatch.farm.ray.local import embedded_ray
from vinbatch.farm.ray.session import connect_driver
from vinbatch.farm.resources import is_ray_initialized, runs_on_cluster, uses_local_gpu
from vinbatch.job.errors import STORAGE_ERRORS, RefusedError
from vinbatch.job.options import RunOptions
from vinbatch.job.system import usable_cores
from vinbatch.job.workdir import WorkDir


@contextmanager
def ray_pool(
    options: RunOptions,
    run_id: str,
    listener: PoolListener,
    observer: RunObserver,
    work: WorkDir,
    paths: Sequence[Path],
) -> Iterator[WorkerPool]:
    """Start or join Ray as `options` say, check its nodes, and yield a pool of actors.

    `paths` are the files and folders that every node of a cluster must be able to read.
    """
    with ExitStack() as stack:
        shared = None
        if runs_on_cluster(options):
            if options.address and not is_ray_initialized():
                _check_address(options.address)
                stack.enter_context(connect_driver(options.address))
            seen_here = [path for path in dict.fromkeys(paths) if path.exists()]
            shared = [*seen_here, stack.enter_context(_marker_file(work, run_id))]
        else:
            gpus = None if uses_local_gpu(options, observer) else 0
            stack.enter_context(embedded_ray(num_cpus=usable_cores(), num_gpus=gpus))
        from vinbatch.farm.ray.actor_pool import ActorPool

        pool = ActorPool(options, run_id, listener, observer, shared)
        stack.callback(pool.close)
        pool.check_nodes()
        yield pool


def _check_address(address: str) -> None:
    """Refuse a cluster address at which nothing listens. Ray itself would retry for many minutes."""
    if address == "auto":
        return
    if "://" in address:
        raise RefusedError(
            f"--address {address}: give the head's HOST:PORT or 'auto' on a node of the cluster;\n"
            "from elsewhere, use 'vinbatch submit' with the dashboard's URL"
        )
    try:
        parts = urlsplit(f"//{address}")
        if not (parts.hostname and parts.port):
            raise ValueError("expected HOST:PORT or 'auto'")
        socket.create_connection((parts.hostname, parts.port), timeout=10).close()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise RefusedError(f"--address {address}: {cause}; check that a Ray head runs there") from error


@contextmanager
def _marker_file(work: WorkDir, run_id: str) -> Iterator[Path]:
    """Create a file unique to this run, so that nodes can prove they see the same work directory."""
    for stale in work.root.glob("run-*.marker"):
        stale.unlink(missing_ok=True)
    marker = work.root / f"run-{run_id}.marker"
    work.root.mkdir(parents=True, exist_ok=True)
    marker.touch()
    try:
        yield marker
    finally:
        with suppress(*STORAGE_ERRORS):  # the next run deletes it
            marker.unlink()
