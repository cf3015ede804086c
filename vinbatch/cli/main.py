"""The `vinbatch` command: its subcommands, and errors as exit statuses."""

import sys
from typing import Annotated

import typer

from vinbatch._version import __version__
from vinbatch.cli.cancel import cancel
from vinbatch.cli.demo import demo
from vinbatch.cli.doctor import doctor
from vinbatch.cli.logs import logs
from vinbatch.cli.output import console, print_error
from vinbatch.cli.plan import plan
from vinbatch.cli.report import report
from vinbatch.cli.run import run
from vinbatch.cli.status import status
from vinbatch.cli.submit import submit
from vinbatch.cli.verify import verify
from vinbatch.job.errors import RefusedError, VinbatchError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

for command in (run, plan, submit, status, logs, cancel, verify, report, demo, doctor):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        console.print(f"vinbatch {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Remove dirt, scratches, hair, logos, lost blocks and objects from film and video."""


def main() -> None:
    try:
        app(prog_name="vinbatch")
    except VinbatchError as error:
        print_error(error)
        sys.exit(2 if isinstance(error, RefusedError) else 1)
    except OSError as error:
        print_error(f"{error.filename}: {error.strerror}" if error.filename else error)
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
