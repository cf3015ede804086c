"""Printing. Results go to stdout; progress, notes and errors go to stderr."""

import json
import re
import sys

from rich.console import Console

from vinbatch.job.files import to_json_value

# File names are text: nothing in them is read as markup, and long ones are not broken across lines.
console = Console(markup=False, emoji=False, highlight=False, soft_wrap=True)
log = Console(markup=False, emoji=False, highlight=False, soft_wrap=True, stderr=True)

_UNPRINTABLE = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: object) -> str:
    """Spell out control characters and undecodable bytes, which a terminal would act on or reject."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(text))


def print_json(document: object) -> None:
    """Print one JSON document. Dataclasses become objects, paths and fractions strings."""
    sys.stdout.write(json.dumps(document, default=to_json_value, indent=2) + "\n")


def print_error(message: object) -> None:
    """Print each line of a message to stderr, in red and starting with "error:"."""
    for line in str(message).splitlines():
        log.print(printable(f"error: {line}"), style="red")
