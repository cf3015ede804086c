"""The `vinbatch` command: its subcommands, and errors as exit statuses."""

import sys
from contextlib import nullcontext
from typing import Annotated

import typer

from vinbatch._version import __version__
from vinbatch.cli.cluster import cancel, logs, submit
from vinbatch.cli.installation import demo, doctor
from vinbatch.cli.options import with_verbose_flag
from vinbatch.cli.output import console, log, print_error, printable
from vinbatch.cli.results import report, status, verify
from vinbatch.cli.review import review
from vinbatch.cli.run import plan, run
from vinbatch.job.errors import RefusedError, VinbatchError, describe_unexpected_error
from vinbatch.job.log import capture_library_output, format_error

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)

for command in (run, plan, submit, status, logs, cancel, verify, report, review, demo, doctor):
    app.command()(with_verbose_flag(command))


def _print_version(wanted: bool) -> None:
    """Print the version and exit, if --version was given."""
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
    """Run the command line. Errors become a message on stderr and an exit status."""
    verbose = "--verbose" in sys.argv
    try:
        with nullcontext() if verbose else capture_library_output():
            app(prog_name="vinbatch")
    except VinbatchError as error:
        print_error(error)
        sys.exit(2 if isinstance(error, RefusedError) else 1)
    except Exception as error:
        print_error(describe_unexpected_error(error))
        if verbose:
            log.print(printable(format_error(error)))
        elif not isinstance(error, OSError):
            log.print("Add --verbose for the traceback. That of a run is also in its work directory's log.")
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
