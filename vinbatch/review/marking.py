"""Marking a source that has no job yet: previewing a repair on a few frames, and saving a manifest."""

import os
from collections import defaultdict
from contextlib import closing
from functools import reduce
from pathlib import Path
from typing import Any, get_args

import cv2
import numpy as np
import yaml
from pydantic import BaseModel, ConfigDict

from vinbatch.analytics.tables import as_utf8
from vinbatch.job.corrections import Edit, write_corrections
from vinbatch.job.errors import RefusedError
from vinbatch.job.files import atomic
from vinbatch.job.item import Box, DetectKind, Track, make_item
from vinbatch.job.manifest_files import VERSION
from vinbatch.job.records import WorkerLocation
from vinbatch.job.timer import StageTimer
from vinbatch.job.workdir import WorkDir
from vinbatch.kernels.table import CPU
from vinbatch.masks.corrected import check_edits, draw_shape
from vinbatch.masks.orientation import shown_size
from vinbatch.media.files import open_reel, probe
from vinbatch.media.picture import Picture
from vinbatch.media.reel import Reel
from vinbatch.media.window import FrameWindow
from vinbatch.methods import METHODS
from vinbatch.pipeline.cuts import find_cuts
from vinbatch.pipeline.frame_ranges import intersect_ranges, pad_range, shots_between_cuts
from vinbatch.pipeline.opening import OpenItem, check_header, open_item, read_outline
from vinbatch.pipeline.overlays import overlay_tasks
from vinbatch.pipeline.preflight import check_items
from vinbatch.pipeline.repairing import FrameRepairer, MaskLookup, RepairedFrame, frames_to_decode
from vinbatch.pipeline.spec import ItemSpec
from vinbatch.pipeline.task import TaskContext
from vinbatch.review.pictures import Footage

_PREVIEW_FRAMES = 5
_PREVIEW_CONTEXT = 15  # frames on each side that a preview may draw on


class Marking(BaseModel):
    """What the operator has drawn and chosen. A track is a box on one frame, as `FRAME:X,Y,W,H`."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    edits: list[Edit] = []
    tracks: list[str] = []
    detect: list[str] = []
    sensitivity: float = 0.5
    method: str = "flow"
    grow: int = 0


class MarkedSource(Footage):
    """A source and its latest preview. Manifests are saved in `folder`; `scratch` holds all else."""

    def __init__(self, source: Path, folder: Path, scratch: Path) -> None:
        self.folder = folder
        self._work = WorkDir(scratch)
        self._source = source
        # Opening an item needs an output that can hold the source. Nothing is written to it.
        self._scratch_output = scratch / ("preview" if probe(source).is_sequence else "preview.mkv")
        self._reel = open_reel(source, self._work.item_for(self._scratch_output).cache)
        self._previewed: dict[int, RepairedFrame] = {}
        self._saved: set[Path] = set()

    @property
    def reel(self) -> Reel:
        """The source."""
        return self._reel

    @property
    def name(self) -> str:
        """The source's name without its extension; for a pattern of images, that of its folder."""
        return self._source.stem if self._source.exists() else self._source.parent.name

    def describe(self) -> dict[str, object]:
        """Return what the player needs to know, and the choices and defaults of the manifest's form."""
        suffix = "" if self._reel.header.is_sequence else ".mkv"
        return super().describe() | {
            "folder": as_utf8(str(self.folder)),
            "manifest": as_utf8(f"{self.name}.yaml"),
            "output": as_utf8(f"{self.name}-clean{suffix}"),
            "methods": list(METHODS),
            "detectors": get_args(DetectKind),
        }

    def after(self, frame: int) -> Picture:
        """Return a frame as the preview repaired it, or the source's if it is not in the preview."""
        return repaired.after if (repaired := self._previewed.get(frame)) else self.before(frame)

    def hole(self, frame: int) -> np.ndarray | None:
        """Return the mask with which the preview repaired a frame, or None."""
        repaired = self._previewed.get(frame)
        return repaired.hole.mask if repaired and repaired.hole else None

    def preview_repair(self, marking: Marking, frame: int) -> tuple[range, list[str]]:
        """Repair a few frames from `frame` on, in memory. Return which, and notes for the operator."""
        settings = self._write_settings(marking, self._work.root / "preview.yaml", self._scratch_output)
        spec = open_item(
            ItemSpec(make_item(settings, self._work.root), self._scratch_output, self._work)
        ).spec
        wanted, everything = range(frame, frame + _PREVIEW_FRAMES), range(self._reel.frames)
        near = pad_range(wanted, _PREVIEW_CONTEXT, _PREVIEW_CONTEXT, everything)
        cuts = find_cuts(self._reel, near, threads=1, tick=lambda: None)
        shot = next(shot for shot in shots_between_cuts(cuts, len(everything)) if frame in shot)
        scope, wanted = intersect_ranges(near, shot), intersect_ranges(wanted, shot)
        tracked, notes = _track_objects(spec, scope)
        context = TaskContext(
            "preview", 1, WorkerLocation("cpu", "cpu", "", "", 1, 0), CPU, 1, lambda _: None
        )
        notes += [warning for task in overlay_tasks(spec) for warning in task.run(context)]
        if "lost" in spec.item.detect:
            notes.append("Lost frames are found and rebuilt only in a run, not in this preview.")
        decoded = frames_to_decode(spec, wanted, scope)
        with closing(self._reel.read(decoded)) as pictures, spec.masks(lambda: None) as masks:
            window = FrameWindow(pictures, decoded)
            repairer = FrameRepairer(spec, scope, window, masks, tracked, StageTimer(), CPU)
            self._previewed = dict(zip(wanted, repairer.repair(wanted), strict=True))
        return wanted, notes

    def save_manifest(self, marking: Marking, name: str, output: str) -> Path:
        """Write a manifest and the files that it names into the folder, and return its path."""
        for given in (name, output):
            if not given.strip() or given.startswith((".", "~")) or "/" in given or "\0" in given:
                raise RefusedError(f"'{given}' is not a plain file name; files are saved in {self.folder}")
        manifest = self.folder / (name if name.endswith((".yaml", ".yml")) else f"{name}.yaml")
        for path in (manifest, *_companion_files(manifest)):
            if os.path.lexists(path) and manifest not in self._saved:
                raise RefusedError(f"{path}: already exists; choose another name for the manifest")
        # A trial in the scratch folder finds mistakes before anything is saved.
        trial = self._write_settings(marking, self._work.root / "trial.yaml", self.folder / output)
        spec = ItemSpec(make_item(trial, self._work.root), self.folder / output, work_dir_of(manifest))
        check_items([spec], writing=True)
        check_header(spec)
        settings = self._write_settings(marking, manifest, Path(output))
        with atomic(manifest) as partial:
            document = {"version": VERSION, "items": [settings]}
            partial.write_text(
                yaml.safe_dump(document, sort_keys=False, allow_unicode=True), encoding="utf-8"
            )
        self._saved.add(manifest)
        return manifest

    def _write_settings(self, marking: Marking, manifest: Path, output: Path) -> dict[str, Any]:
        """Return the marking as an item of `manifest`, and write the files that it names beside that.

        Boxes become `box`, and strokes on all frames a mask image. All else goes into a corrections file.
        """
        check_edits(manifest, marking.edits, self._reel.header, self._reel.frames)
        if not all(isinstance(Track.model_validate(track).outline, Box) for track in marking.tracks):
            raise RefusedError("an object to track must be a box")
        boxes, strokes, others = [], [], []
        for edit in marking.edits:
            everywhere = (edit.first, edit.last) == (0, self._reel.frames - 1)
            if edit.action == "add" and edit.box:
                boxes.append(
                    ",".join(map(str, edit.box)) + ("" if everywhere else f"@{edit.first}-{edit.last}")
                )
            elif edit.action == "add" and everywhere:
                strokes.append(edit)
            else:
                others.append(edit)
        mask, corrections = _companion_files(manifest)
        if strokes:
            self._write_mask(mask, strokes)
        if others:
            write_corrections(corrections, self._source, others, [])
        inside = self._source.is_relative_to(manifest.parent)
        settings = {
            "input": str(self._source.relative_to(manifest.parent) if inside else self._source),
            "output": str(output),
            "box": boxes,
            "mask": strokes and mask.name,
            "track": marking.tracks,
            "corrections": others and corrections.name,
        }
        chosen = marking.model_dump(exclude={"edits", "tracks"}, exclude_defaults=True)
        return {key: value for key, value in settings.items() if value} | chosen

    def _write_mask(self, path: Path, edits: list[Edit]) -> None:
        """Write the edits' shapes as a PNG file, white on black."""
        width, height = shown_size(self._reel.header)
        image = np.zeros((height, width), np.uint8)
        for rect, shape in (draw_shape(edit, width, height) for edit in edits):
            image[rect.slices][shape] = 255
        with atomic(path) as partial:
            partial.write_bytes(cv2.imencode(".png", image)[1].tobytes())


def work_dir_of(manifest: Path) -> WorkDir:
    """Return the work directory that `vinbatch run` uses for a manifest."""
    return WorkDir(manifest.with_name(f"{manifest.name}.vinbatch"))


def _companion_files(manifest: Path) -> tuple[Path, Path]:
    """Return the paths of a manifest's mask image and corrections file."""
    return manifest.with_suffix(".mask.png"), manifest.with_suffix(".corrections.json")


def _track_objects(spec: OpenItem, scope: range) -> tuple[MaskLookup | None, list[str]]:
    """Follow the objects that are outlined inside `scope`. Return their masks by frame, and warnings."""
    from vinbatch.masks.tracker import follow

    tracks = spec.item.track
    notes = [
        f"The object boxed on frame {track.frame} is previewed only near that frame."
        for track in tracks
        if track.frame not in scope
    ]
    outlines = [
        (one.frame, read_outline(one, spec.reel.header), True) for one in tracks if one.frame in scope
    ]
    if not outlines:
        return None, notes
    found: defaultdict[int, list[np.ndarray]] = defaultdict(list)
    notes += follow(
        spec.reel.read, scope, outlines, CPU, emit=lambda n, mask: found[n].append(mask), tick=lambda: None
    )
    return {frame: reduce(np.logical_or, masks) for frame, masks in found.items()}.get, notes
