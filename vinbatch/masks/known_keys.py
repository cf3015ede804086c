"""Remembering what each mask file holds, so that planning decodes only those that were edited."""

import json
from collections.abc import Callable
from functools import cached_property
from pathlib import Path

from vinbatch.job.files import atomic


class KnownKeys:
    """The key of each mask's pixels by the state of its file, kept in `file` between runs."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._grown = False

    def get(self, state: str, make: Callable[[], str]) -> str:
        if state not in self._keys:
            self._keys[state], self._grown = make(), True
        return self._keys[state]

    def save(self) -> None:
        if self._grown:
            with atomic(self._file, durable=False) as partial:
                partial.write_text(json.dumps(self._keys))
            self._grown = False

    @cached_property
    def _keys(self) -> dict[str, str]:
        try:
            return dict(json.loads(self._file.read_text()))
        except (OSError, ValueError):
            return {}
