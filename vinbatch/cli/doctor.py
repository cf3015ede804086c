"""`vinbatch doctor`."""

import typer

from vinbatch.cli.options import Json
from vinbatch.cli.output import console, print_json, printable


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
