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
        ("replace_frames", list[str], "10,25-26", "Rebuild these frames from their neighbours."),
        ("infrared", float, "0..1", "Where a scan's fourth channel is below this share of its median."),
        ("protect", str, "PATH", "A mask of what must never be touched."),
        ("corrections", str, "FILE", "Repairs to reject and damage to add, from `vinbatch review`."),
        ("grow", int, "N", "Widen holes by N pixels (default 0)."),
        ("invert_mask", bool, None, "Black in the mask is the hole."),
    ],
    "Detection": [
        ("detect", list[str], "KINDS", "Any of dirt,scratches,hair,moving,dropouts,lost,text,logo."),
        ("sensitivity", float, "0..1", "How readily the detectors mark damage (default 0.5)."),
        ("polarity", str, "both|bright|dark", "Which marks to repair (default both)."),
        ("max_size", int, "PIXELS", "Leave larger marks."),
        (
            "ignore",
            list[str],
            "X,Y,W,H[@FIRST-LAST]",
            "A rectangle that the detectors leave alone. Repeatable.",
        ),
        (
            "text_region",
            list[str],
            "X,Y,W,H",
            "Where to seek text, instead of the subtitle bands. Repeatable.",
        ),
    ],
    "Repair": [
        (
            "method",
            str,
            "NAME",
            "flow (default), unblend, exemplar, tensor, nonlocal, embedding, graphcut, object or symmetry.",
        ),
        ("set", list[str], "KEY=VALUE", "A parameter of the method. Repeatable."),
        ("plate", list[str], "FRAME:IMAGE", "A painted clean frame that fills its shot's holes. Repeatable."),
        ("cuts", str, "FILE", "Known cuts: frame numbers, a PySceneDetect CSV, an EDL or an OTIO file."),
        ("max_segment_frames", int, "N", "Split longer shots (default 200)."),
    ],
    "Files": [
        ("codec", str, "NAME", "The video codec, or `source` (default by extension; .mkv is FFV1)."),
        ("codec_option", list[str], "KEY=VALUE", "An option of the encoder. Repeatable."),
        ("fps", str, "RATE", "The frame rate of an image sequence."),
        ("allow_truncated", bool, None, "Repair a capture that stops early up to its last whole frame."),
        ("save_masks", str, "DIR", "Save the masks really used, one PNG per frame."),
        ("checksums", str, "md5|sha256", "Write OUTPUT.md5 or OUTPUT.sha256."),
        ("overwrite", bool, None, "Replace an output that this work directory did not write."),
        ("upgrade", bool, None, "Repair again what an earlier release finished with an older algorithm."),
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

    return _with_parameters(command, parameters)


def with_verbose_flag(command: Callable[..., None]) -> Callable[..., None]:
    """Add --verbose to a command. `main` acts on it, and only commands with `**flags` receive it."""
    option = typer.Option("--verbose", help="Print each task and any traceback on stderr.")
    annotation = Annotated[bool | None, option]
    verbose = inspect.Parameter(
        "verbose", inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )
    takes_flags = "flags" in inspect.signature(inspect.unwrap(command)).parameters

    @functools.wraps(command)
    def call(**arguments: object) -> None:
        command(**{name: value for name, value in arguments.items() if takes_flags or name != "verbose"})

    return _with_parameters(call, [*inspect.signature(command).parameters.values(), verbose])


def _with_parameters(
    command: Callable[..., None], parameters: list[inspect.Parameter]
) -> Callable[..., None]:
    """Return a wrapper of the command whose signature, from which Typer makes flags, has these parameters."""

    @functools.wraps(command)
    def wrapper(**arguments: object) -> None:
        command(**arguments)

    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper
