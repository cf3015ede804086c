"""Connecting this process to a Ray, and leaving it as it was afterwards."""

import logging
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from vinbatch.farm.environment import environment
from vinbatch.job.errors import RefusedError

_CLUSTER_SWITCH = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"
LOOPBACK = {_CLUSTER_SWITCH: "0"}

TOKEN_ADVICE = "set RAY_AUTH_TOKEN or RAY_AUTH_TOKEN_PATH to the cluster's token"


@contextmanager
def connected(address: str) -> Iterator[None]:
    """Be a driver of the Ray at `address` for the block."""
    import ray
    from ray._private import worker

    # Ray would leave `breakpoint()` pointing at its own debugger.
    with current_settings(), environment({"PYTHONBREAKPOINT": os.getenv("PYTHONBREAKPOINT")}):
        worker._worker_logs_enabled = False  # or its remarks on dead workers land in our standard output
        try:
            _init(address)
            yield
        finally:
            ray.shutdown()
            worker._worker_logs_enabled = True


@contextmanager
def current_settings() -> Iterator[None]:
    """Make Ray follow the environment as it is now: left alone, it keeps what it read first."""
    from ray._private import ray_constants
    from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

    before = ray_constants.ENABLE_RAY_CLUSTER, ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV
    ray_constants.ENABLE_RAY_CLUSTER = ray_constants.env_bool(
        _CLUSTER_SWITCH, not ray_constants.IS_WINDOWS_OR_OSX
    )
    ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV = False  # it would upload the current folder
    AuthenticationTokenLoader.instance().reset_cache()
    try:
        yield
    finally:
        ray_constants.ENABLE_RAY_CLUSTER, ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV = before
        AuthenticationTokenLoader.instance().reset_cache()


def _init(address: str) -> None:
    import ray
    from ray.exceptions import AuthenticationError
    from ray.job_config import JobConfig

    on_sigterm = signal.getsignal(signal.SIGTERM)
    try:
        # Only to a client job does Ray not give the current folder as the first place to import from.
        job = JobConfig(_client_job=True)
        ray.init(address, job_config=job, logging_level=logging.ERROR, log_to_driver=False)
    except SystemExit as error:  # Ray's answer to SIGTERM
        raise KeyboardInterrupt from error
    except AuthenticationError as error:
        raise RefusedError(f"{address}: the cluster refused the token; {TOKEN_ADVICE}") from error
    except (ConnectionError, RuntimeError, ValueError) as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        raise RefusedError(f"{address}: cannot join this Ray: {cause}") from error
    finally:  # Ray installs a handler that exits at once
        if on_sigterm is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, on_sigterm)
