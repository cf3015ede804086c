"""Connecting this process to a running Ray as a driver."""

import logging
import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from vinbatch.farm.ray.compat import make_job_config, ray_settings, silence_worker_remarks
from vinbatch.job.errors import RefusedError

TOKEN_ADVICE = "set RAY_AUTH_TOKEN or RAY_AUTH_TOKEN_PATH to the cluster's token"


@contextmanager
def connect_driver(
    address: str | Callable[[], str], variables: Mapping[str, str | None] | None = None
) -> Iterator[None]:
    """Join the Ray at `address` under these environment variables, and disconnect after the block.

    A function is asked for the address after Ray's import, during which its node can start.
    """
    # Ray would leave `breakpoint()` pointing at its own debugger.
    kept = {"PYTHONBREAKPOINT": os.getenv("PYTHONBREAKPOINT")}
    quiet = {"RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0"}  # older releases print a tip about it
    with ray_settings({**kept, **quiet, **(variables or {})}), silence_worker_remarks():
        import ray

        try:
            _init_ray(address if isinstance(address, str) else address())
            yield
        finally:
            ray.shutdown()


def _init_ray(address: str) -> None:
    """Call `ray.init`, keeping our SIGTERM handler and turning connection errors into RefusedError."""
    import ray
    from ray.exceptions import AuthenticationError

    on_sigterm = signal.getsignal(signal.SIGTERM)
    try:
        ray.init(address, job_config=make_job_config(), logging_level=logging.ERROR, log_to_driver=False)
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
