"""`vinbatch review`: the page on which repairs are looked at and corrected."""

import os
import signal
import sys
import threading
import webbrowser
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal

import typer

from vinbatch.cli.output import console, log
from vinbatch.job.storage.path import as_path

_RUNS = "For runs that the page starts"


def review(
    target: Annotated[Path, typer.Argument(metavar="TARGET", help="A work directory, or a source to mark.")],
    port: Annotated[int, typer.Option(metavar="N", min=0, max=65535, help="0 is any free port.")] = 0,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only print the link.")] = False,
    backend: Annotated[
        Literal["auto", "cpu", "gpu"] | None, typer.Option(help="Where kernels run.", rich_help_panel=_RUNS)
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="0 runs without Ray.", rich_help_panel=_RUNS)
    ] = None,
    address: Annotated[str | None, typer.Option(help="A running Ray cluster.", rich_help_panel=_RUNS)] = None,
) -> None:
    """Look at a job's repairs in a browser and correct them, or mark what to remove from a source."""
    from vinbatch.review.server import open_server

    options = {"backend": backend, "workers": workers, "address": address}
    flags = [f"--{name}={value}" for name, value in options.items() if value is not None]
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it, too, stops the page's run
    path = as_path(os.path.normpath(str(as_path(target).absolute())))  # links stay links
    with suppress(KeyboardInterrupt), open_server(path, port, flags) as server:
        console.print(server.link)
        log.print(f"From another machine: ssh -L {server.port}:127.0.0.1:{server.port} THIS_MACHINE")
        log.print("Anyone with the link can see and change the job. Ctrl-C ends the page.")
        if not no_browser and _has_desktop():
            threading.Thread(target=webbrowser.open, args=[server.link], daemon=True).start()
        server.serve()


def _has_desktop() -> bool:
    """Return whether a browser can open a window. Without one, Python would start a text browser."""
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))
