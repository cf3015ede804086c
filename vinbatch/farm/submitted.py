"""What a submitted job starts with on the cluster's head.

The Jobs API runs a line of shell. That line is a constant: the command's arguments travel beside it,
encoded in an environment variable, so that no file name is ever read by a shell or expanded by Ray.
"""

import base64
import json
import os
import sys
from collections.abc import Sequence

ENTRYPOINT = "exec python -P -m vinbatch.farm.submitted"
_VARIABLE = "VINBATCH_SUBMITTED"


def encode_arguments(arguments: Sequence[str]) -> dict[str, str]:
    """Return the environment in which `ENTRYPOINT` runs `vinbatch` with these arguments."""
    return {_VARIABLE: base64.b64encode(json.dumps(arguments).encode()).decode()}


def main() -> None:
    """Decode the submitted arguments from the environment, and replace this process with `vinbatch`."""
    arguments = json.loads(base64.b64decode(os.environ.pop(_VARIABLE)))
    os.execv(sys.executable, [sys.executable, "-P", "-m", "vinbatch", *arguments])


if __name__ == "__main__":
    main()
