"""From a caller's arguments to items and options."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from pydantic import ValidationError

from vinbatch.job.errors import RefusedError
from vinbatch.job.item import Item, describe_faults, make_item
from vinbatch.job.manifest import is_manifest, load_manifest
from vinbatch.job.options import RunOptions
from vinbatch.job.spelling import unknown
from vinbatch.job.workdir import WorkDir

PathLike: TypeAlias = str | os.PathLike[str]

_LONGEST_NAME = 255  # bytes


@dataclass(frozen=True)
class Request:
    items: tuple[Item, ...]
    options: RunOptions
    work: WorkDir


def read_request(source: PathLike, output: PathLike | None, flags: Mapping[str, object]) -> Request:
    """Read a manifest or make the one item. Flags that are None count as not given."""
    known = [*Item.model_fields, *RunOptions.model_fields]
    if faults := [unknown("option", key, known) for key in flags if key not in known]:
        raise RefusedError("\n".join(faults))
    given = {key: value for key, value in flags.items() if value is not None}
    for_job = {key: value for key, value in given.items() if key in RunOptions.model_fields}
    for_items = {key: value for key, value in given.items() if key not in for_job}
    path = Path(source).absolute()
    if is_manifest(path):
        if output is not None:
            raise RefusedError(f"{path}: a manifest names its own outputs; leave out -o")
        manifest = load_manifest(path, for_items)
        items, for_job, named_after = manifest.items, manifest.options | for_job, path
    else:
        items = (make_item({**for_items, "input": source, "output": output}, Path.cwd()),)
        named_after = items[0].output or path
    try:
        options = RunOptions.model_validate(for_job)
    except ValidationError as error:
        raise RefusedError("\n".join(describe_faults(error, RunOptions.model_fields))) from None
    root = options.work_dir or _default_work_dir(named_after)
    return Request(items, options, WorkDir(Path(os.path.abspath(root))))  # noqa: PTH100 (links stay links)


def _default_work_dir(path: Path) -> Path:
    name = f"{path.name}.vinbatch"
    if not path.name or len(os.fsencode(name)) > _LONGEST_NAME:
        raise RefusedError(f"{path}: no work directory can be named after it; give one with --work-dir")
    return path.with_name(name)
