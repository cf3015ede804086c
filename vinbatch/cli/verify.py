"""`vinbatch verify`."""

from pathlib import Path
from typing import Annotated

import typer

from vinbatch.cli.options import Json
from vinbatch.cli.output import console, print_error, print_json, printable


def verify(work_dir: Annotated[Path, typer.Argument(metavar="WORK_DIR")], json: Json = False) -> None:
    """Decode sources and outputs afresh, and prove that only the holes have changed."""
    from vinbatch.pipeline.verify import verify as check

    verdict = check(work_dir)
    for item in verdict.items:
        if item.fault:
            print_error(item.fault)
        elif not json:
            line = f"{item.output}: ok; {item.frames:,} frames with the source's times, tracks and tags"
            same = f"; {item.frames_compared:,} identical outside the mask" if item.frames_compared else ""
            console.print(printable(line + same))
            for note in item.notes:
                console.print(printable(f"note: {note}"))
    if json:
        print_json(verdict)
    if not verdict.ok:
        raise typer.Exit(1)
