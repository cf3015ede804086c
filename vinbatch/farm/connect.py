"""Getting a pool of actors: on a private Ray, on the calling program's, or on a cluster."""

import socket
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

from vinbatch.farm.backend_check import has_ray, on_cluster, uses_local_gpu
from vinbatch.farm.cores import usable_cores
from vinbatch.farm.local import embedded_ray
from vinbatch.farm.observer import Observer
from vinbatch.farm.pool import Listener, Pool
from vinbatch.farm.session import connected
from vinbatch.job.errors import RefusedError
from vinbatch.job.options import RunOptions
from vinbatch.job.workdir import WorkDir


@contextmanager
def ray_pool(
    options: RunOptions,
    run_id: str,
    listener: Listener,
    observer: Observer,
    work: WorkDir,
    paths: Sequence[Path],
) -> Iterator[Pool]:
    with ExitStack() as stack:
        shared = None
        if on_cluster(options):
            if options.address and not has_ray():
                _check_address(options.address)
                stack.enter_context(connected(options.address))
            seen_here = [path for path in dict.fromkeys(paths) if path.exists()]
            shared = [*seen_here, stack.enter_context(_marker(work, run_id))]
        else:
            gpus = None if uses_local_gpu(options, observer) else 0
            stack.enter_context(embedded_ray(num_cpus=usable_cores(), num_gpus=gpus))
        from vinbatch.farm.actors import ActorPool

        pool = ActorPool(options, run_id, listener, observer, shared)
        stack.callback(pool.close)
        pool.check_nodes()
        yield pool


def _check_address(address: str) -> None:
    """Ray would keep trying a wrong address for many minutes."""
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
def _marker(work: WorkDir, run_id: str) -> Iterator[Path]:
    """Yield a file that only this run has, to tell the work directory from a namesake on another disk."""
    for stale in work.root.glob("run-*.marker"):
        stale.unlink(missing_ok=True)
    marker = work.root / f"run-{run_id}.marker"
    work.root.mkdir(parents=True, exist_ok=True)
    marker.touch()
    try:
        yield marker
    finally:
        marker.unlink(missing_ok=True)
