"""From a caller's arguments to items and options."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError

from vinbatch.job.errors import RefusedError, unknown
from vinbatch.job.item import Item, describe_faults, make_item
from vinbatch.job.manifest import is_manifest, load_manifest
from vinbatch.job.options import PathLike, RunOptions
from vinbatch.job.storage.client import take_traffic
from vinbatch.job.storage.path import as_path
from vinbatch.job.workdir import WorkDir

_MAX_NAME_BYTES = 255


@dataclass(frozen=True)
class JobRequest:
    """A validated job: its items, its options and its work directory."""

    items: tuple[Item, ...]
    options: RunOptions
    work: WorkDir
    warnings: dict[int, str]  # from the manifest, by position of the item that each concerns


def read_request(source: PathLike, output: PathLike | None, flags: Mapping[str, object]) -> JobRequest:
    """Build a job from a manifest, or from one source and its flags. A None flag counts as not given."""
    take_traffic()  # the job's count starts here
    known = [*Item.model_fields, *RunOptions.model_fields]
    if faults := [unknown("option", key, known) for key in flags if key not in known]:
        raise RefusedError("\n".join(faults))
    given = {key: value for key, value in flags.items() if value is not None}
    for_job = {key: value for key, value in given.items() if key in RunOptions.model_fields}
    for_items = {key: value for key, value in given.items() if key not in for_job}
    path, warnings = as_path(source).absolute(), {}
    if is_manifest(path):
        if output is not None:
            raise RefusedError(f"{path}: a manifest names its own outputs; leave out -o")
        manifest = load_manifest(path, for_items)
        warnings = manifest.warnings
        items, for_job, named_after = manifest.items, manifest.options | for_job, path
    else:
        items = (make_item({**for_items, "input": source, "output": output}, Path.cwd()),)
        named_after = items[0].output or path
    try:
        options = RunOptions.model_validate(for_job)
    except ValidationError as error:
        raise RefusedError("\n".join(describe_faults(error, RunOptions.model_fields))) from None
    root = options.work_dir or _default_work_dir(named_after)
    work = WorkDir(as_path(os.path.normpath(str(root.absolute()))))  # links stay links
    return JobRequest(items, options, work, warnings)


def _default_work_dir(path: Path) -> Path:
    """Return `path` with `.vinbatch` added to its name, or refuse if that name is too long."""
    name = f"{path.name}.vinbatch"
    if path == path.parent or len(os.fsencode(name)) > _MAX_NAME_BYTES:
        raise RefusedError(f"{path}: no work directory can be named after it; give one with --work-dir")
    return path.with_name(name)
