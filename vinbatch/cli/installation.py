"""`vinbatch demo` and `vinbatch doctor`: the commands that try out an installation."""

import shlex
from contextlib import closing
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from vinbatch.cli.options import Json
from vinbatch.cli.output import console, log, print_json, printable

Folder = Annotated[Path, typer.Argument(metavar="[DIR]", help="Where the demo's files go.")]


def demo(dir: Folder = Path("vinbatch-demo"), json: Json = False) -> None:
    """Generate a short damaged reel, repair it through Ray, and draw a before/after picture."""
    from vinbatch._api.demo import prepare_demo, repair_demo
    from vinbatch._api.demo_reel import DETECTORS, LOGO
    from vinbatch.cli.progress import ProgressDisplay

    log.print(
        "Generating three shots with sound, a logo, dirt, scratches, dropouts, a subtitle and a lost frame."
    )
    files = prepare_demo(dir)
    command = ["vinbatch", "run", files.input, "-o", files.output, "--box", LOGO]
    command += ["--detect", ",".join(DETECTORS)]
    log.print(printable(f"Repairing them, as this would: {shlex.join(map(str, command))}"))
    log.print("The first run on a machine also compiles the kernels, which can take a minute.", style="dim")
    with closing(ProgressDisplay(1)) as display:
        result = repair_demo(files, display)
    if json:
        print_json({"ok": result.ok, **asdict(files), **asdict(result)})
        return
    console.print(f"Repaired {result.items[0].frames} frames in {result.seconds:.1f} s.")
    console.print(printable(f"Result: {files.output}\nBefore and after: {files.picture}"))
    console.print(printable(f"Timings and cost: vinbatch report {shlex.quote(result.work_dir)}"))


def doctor(json: Json = False) -> None:
    """Show the codecs, Ray and backends of this machine, and check its GPU against its CPU."""
    from vinbatch._api.diagnosis import diagnose

    found = diagnose()
    if json:
        print_json(found)
    else:
        lines = {"Versions": ", ".join(f"{name} {version}" for name, version in found.versions.items())}
        for mode in ("read", "write"):
            lines[f"{mode.title()}s"] = ", ".join(name for name, can in found.codecs.items() if can[mode])
            if lacking := ", ".join(name for name, can in found.codecs.items() if not can[mode]):
                lines[f"{mode.title()}s"] += f"; not {lacking}, which the av wheel from PyPI has"
        for name, part in (("Ray", found.ray), ("CPU", found.cpu), ("GPU", found.gpu)):
            lines[name] = f"{part.status}: {part.detail}"
        for name, text in lines.items():
            console.print(printable(f"{name:10}{text}"))
    if not found.ok:
        raise typer.Exit(1)
