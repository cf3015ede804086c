"""Checking that only the holes have changed, by decoding the source and the output again."""

import tempfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from vinbatch.job.errors import VinbatchError
from vinbatch.job.plan import Delivery, Plan
from vinbatch.job.storage.cache import empty_cache
from vinbatch.job.storage.path import as_path
from vinbatch.job.system import usable_cores
from vinbatch.job.workdir import ItemDir, WorkDir, load
from vinbatch.media.av_frames import strip_colour_tags
from vinbatch.media.files import exists, open_reel, plan_target
from vinbatch.media.output import OutputTarget, lost_tags
from vinbatch.media.picture import Picture, PixelLayout
from vinbatch.media.reel import Reel
from vinbatch.pipeline.fixity import make_record
from vinbatch.pipeline.stitching import read_used_masks

_PLANE_NAMES = {"yuv": ("Y", "Cb", "Cr"), "rgb": ("R", "G", "B"), "grey": ("grey",)}


@dataclass(frozen=True)
class ItemVerdict:
    """What `verify` found for one item.

    Attributes:
        input, output: The paths of the source and the result.
        frames: The frames in the source.
        frames_compared: How many were compared sample by sample.
        fault: The first thing found wrong, or None.
        notes: What the output's format leaves unproved.
        record: What was changed, by which release and settings, with checksums. None if there is a fault.

    Example:
        >>> import vinbatch
        >>> result = vinbatch.run("reel.mkv", "clean.mkv", box="20,16,10,8", workers=0)
        >>> item = vinbatch.verify(result.work_dir).items[0]
        >>> item.frames_compared, item.fault
        (12, None)
    """

    input: Path
    output: Path | None = None
    frames: int = 0
    frames_compared: int = 0
    fault: str | None = None
    notes: tuple[str, ...] = ()
    record: dict[str, Any] | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class Verdict:
    """What `verify` returns.

    Attributes:
        ok: Whether no item has a fault.
        items: One verdict for each item, in the manifest's order.

    Example:
        >>> import vinbatch
        >>> result = vinbatch.run("reel.mkv", "clean.mkv", box="20,16,10,8", workers=0)
        >>> vinbatch.verify(result.work_dir).ok
        True
    """

    ok: bool
    items: list[ItemVerdict]


class _VerifyError(VinbatchError):
    """The output breaks a promise."""


def verify(work_dir: Path) -> Verdict:
    """Check every item of the work directory's latest job. Nothing is written there."""
    work = WorkDir(work_dir.absolute())
    record = work.record()
    with empty_cache():
        items = [
            _verify_item(work.item(name), as_path(source))
            for name, source in zip(record.items, record.inputs, strict=True)
        ]
    return Verdict(all(item.fault is None for item in items), items)


def _verify_item(folder: ItemDir, source: Path) -> ItemVerdict:
    """Compare one item's output with its source. Return the first fault or the frames compared."""
    plan = folder.load_plan()
    if plan is None or plan.item.output is None:
        return ItemVerdict(source, fault=f"{source}: has not been repaired; run the job first")
    source, output = plan.item.input, plan.item.output
    verdict = ItemVerdict(source, output, plan.frames)
    try:
        if not exists(output):
            raise _VerifyError(f"{output}: is missing; run the job again")
        if (delivery := load(folder.delivery, Delivery)) and delivery.keys != plan.keys:
            raise _VerifyError(
                f"{output}: is from before the latest run, which has not finished; run the job again"
            )
        with tempfile.TemporaryDirectory(prefix="vinbatch-") as cache:
            reel = open_reel(
                source, Path(cache, "source"), fps=plan.item.fps, allow_truncated=plan.item.allow_truncated
            )
            target = plan_target(reel, output, codec=plan.item.codec, options=plan.item.codec_option)
            written = target.reopen(reel, Path(cache, "output"))
            for fault in _format_faults(plan, reel, written, target):
                raise _VerifyError(f"{output}: {fault}")
            repaired = (frame for frame, hole in enumerate(read_used_masks(folder, plan)) if hole is not None)
            encoded = {frame for run in target.runs_to_encode(reel, repaired) for frame in run}
            holes = read_used_masks(folder, plan)
            compared = _compare_frames(reel, written, target, holes, encoded, plan.warnings)
        record = make_record(plan, delivery, read_used_masks(folder, plan), lossless=target.lossless)
    except (VinbatchError, OSError) as error:
        return replace(verdict, fault=str(error))
    return replace(
        verdict,
        frames_compared=compared,
        record=record,
        notes=(*_lossy_note(target), *reel.warnings, *target.warnings),
    )


def _format_faults(plan: Plan, reel: Reel, written: Reel, target: OutputTarget) -> Iterator[str]:
    """Yield a message for each difference in size, frame count, depth, timing, tracks or tags."""
    was, now = reel.header, written.header
    if reel.frames != plan.frames:
        yield f"its source has changed from {plan.frames} frames to {reel.frames}"
    if (was.width, was.height) != (now.width, now.height):
        yield f"is {now.width}x{now.height}, but the source is {was.width}x{was.height}"
    if written.frames != reel.frames:
        first = reel.timeline().first_difference(written.timeline())
        frame = min(reel.frames, written.frames) if first is None else first
        state = "missing" if written.frames < reel.frames else "extra"
        yield f"frame {frame} is {state}: there are {written.frames} frames, and {reel.frames} in the source"
    if target.lossless and (strip_colour_tags(was.layout), was.has_alpha) != (
        strip_colour_tags(now.layout),
        now.has_alpha,
    ):
        yield "its depth or planes are not the source's"
    yield from target.differences(reel, written)
    yield from (f"the source's {name} is lost" for name in lost_tags(was, now) if name not in target.lost)


def _compare_frames(
    reel: Reel,
    written: Reel,
    target: OutputTarget,
    holes: Iterator[np.ndarray | None],
    encoded: set[int],
    warnings: list[str],
) -> int:
    """Decode every frame, and return how many could be compared.

    `encoded` are the frames of GOPs that were not copied, and `warnings` those that the run gave.
    """
    compared, announced = 0, [*warnings, *target.warnings]
    with closing(target.read_pairs(reel, written, announced, threads=usable_cores())) as pairs:
        for frame, (hole, (was, now)) in enumerate(zip(holes, pairs, strict=True)):
            if target.lossless or (target.copies and hole is None and frame not in encoded):
                if altered := _describe_first_change(was, now, hole):
                    raise _VerifyError(f"{target.path}: frame {frame} is altered outside the mask: {altered}")
                compared += 1
            if target.file_is_altered(reel, frame, None if hole is None else now):
                raise _VerifyError(
                    f"{target.path}: frame {frame} is altered outside the picture: in its file's header"
                )
    return compared


def _describe_first_change(was: Picture, now: Picture, hole: np.ndarray | None) -> str | None:
    """Describe the first sample outside the hole that differs between two pictures, or return None.

    Bits are compared, so a NaN equals itself. A chroma sample that touches the hole counts as inside it.
    """
    layout = was.layout
    planes = list(zip(_PLANE_NAMES[layout.family], was.planes, now.planes, strict=True))
    if was.alpha is not None and now.alpha is not None:
        planes.append(("alpha", was.alpha, now.alpha))
    for name, old, new in planes:
        bits = f"u{old.itemsize}"
        changed = old.view(bits) != new.view(bits)
        if hole is not None and name != "alpha":
            changed &= ~(hole if old.shape == hole.shape else _chroma_hole(hole, layout))
        if changed.any():
            y, x = np.unravel_index(changed.argmax(), changed.shape)
            return f"{name} sample at x={x}, y={y} is {new[y, x]}, and {old[y, x]} in the source"
    return None


def _chroma_hole(hole: np.ndarray, layout: PixelLayout) -> np.ndarray:
    """Return the hole at chroma resolution. This does not use the code in `paste`, which it checks."""
    for axis, shift in zip((1, 0), layout.chroma_shift, strict=True):
        hole = np.logical_or.reduceat(hole, np.arange(0, hole.shape[axis], 1 << shift), axis)
    return hole


def _lossy_note(target: OutputTarget) -> list[str]:
    """Return a note that samples were not compared if the output codec is lossy, or else no note."""
    if target.lossless:
        return []
    skipped = "frames" if not target.copies else "repaired frames" if target.intra_only else "repaired GOPs"
    return [f"{target.path}: {target.codec} is lossy here, so the samples of its {skipped} were not compared"]
