"""The flags that `run` and `plan` share."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

Source = Annotated[
    str, typer.Argument(metavar="INPUT", help="A video, a folder or pattern of images, or a manifest.")
]
Output = Annotated[
    str | None, typer.Option("--output", "-o", metavar="OUTPUT", help="Where the result goes.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document on stdout.")]

# Each flag's name, type, placeholder and help, by heading. Values are checked where manifests' are.
_FLAGS: dict[str, list[tuple[str, Any, str | None, str]]] = {
    "What to remove": [
        (
            "mask",
            str,
            "PATH",
            "An image, a folder or pattern of images, a video, or 'alpha'. White is the hole.",
        ),
        ("box", list[str], "X,Y,W,H[@FIRST-LAST]", "A rectangle. Repeatable."),
        ("track", list[str], "FRAME:MASK", "An object to follow, as a mask image or X,Y,W,H. Repeatable."),
        ("detect", list[str], "KINDS", "Any of dirt,scratches,hair,moving."),
        ("sensitivity", float, "0..1", "How readily the detectors mark damage (default 0.5)."),
        ("protect", str, "PATH", "A mask of what must never be touched."),
        ("grow", int, "N", "Widen holes by N pixels (default 0)."),
        ("invert_mask", bool, None, "Black in the mask is the hole."),
    ],
    "Repair": [
        (
            "method",
            str,
            "NAME",
            "flow (default), exemplar, tensor, nonlocal, embedding, graphcut, object or symmetry.",
        ),
        ("set", list[str], "KEY=VALUE", "A parameter of the method. Repeatable."),
        ("cuts", str, "FILE", "Known cuts: frame numbers, a PySceneDetect CSV, an EDL or an OTIO file."),
        ("max_segment_frames", int, "N", "Split longer shots (default 200)."),
    ],
    "Files": [
        ("codec", str, "NAME", "The video codec (default by extension; .mkv is FFV1)."),
        ("codec_option", list[str], "KEY=VALUE", "An option of the encoder. Repeatable."),
        ("fps", str, "RATE", "The frame rate of an image sequence."),
        ("allow_truncated", bool, None, "Repair a capture that stops early up to its last whole frame."),
        ("save_masks", str, "DIR", "Save the masks really used, one PNG per frame."),
        ("overwrite", bool, None, "Replace an output that this work directory did not write."),
        ("work_dir", str, "DIR", "Default: the output's or manifest's name plus .vinbatch."),
        ("keep_segments", bool, None, "Keep segment files after stitching."),
    ],
    "Machines": [
        ("backend", str, "auto|cpu|gpu", "Where kernels run (default auto)."),
        ("workers", int, "N", "Default: an embedded Ray sized to the machine. 0 runs without Ray."),
        ("address", str, "ADDRESS", "Join a running Ray cluster."),
        ("actors_per_gpu", int, "N", "Actors that share each GPU (default 1)."),
        ("retries", int, "N", "Further tries of a task that crashes or hangs (default 3)."),
        ("stall_timeout", float, "SECONDS", "A task with no progress for this long has hung (default 600)."),
    ],
}


def with_job_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command that takes `**flags` the shared flags. Those not given arrive as None."""
    signature = inspect.signature(command)
    parameters = [known for known in signature.parameters.values() if known.kind != known.VAR_KEYWORD]
    for heading, flags in _FLAGS.items():
        for name, kind, metavar, text in flags:
            flag = f"--{name.replace('_', '-')}"
            option = typer.Option(flag, metavar=metavar, help=text, rich_help_panel=heading)
            annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
            parameters.append(
                inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
            )

    @functools.wraps(command)
    def wrapper(**arguments: object) -> None:
        command(**arguments)

    wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper
