"""A work directory as the page sees it: its items and shots, and changes to their corrections."""

from bisect import bisect_right
from collections import Counter
from contextlib import closing
from functools import cached_property
from pathlib import Path

import numpy as np

from vinbatch.analytics.database import shot_visibility
from vinbatch.analytics.tables import as_utf8, read_hole_pixels
from vinbatch.job.corrections import (
    Edit,
    SignOff,
    SourceCorrections,
    corrections_lock,
    pixels_key,
    read_corrections,
    saved_corrections,
    sign_off_states,
    write_corrections,
)
from vinbatch.job.errors import RefusedError, VinbatchError
from vinbatch.job.files import digest, real_path, stamp
from vinbatch.job.plan import Delivery, Plan, Receipt, Segment
from vinbatch.job.workdir import ItemDir, WorkDir, load
from vinbatch.masks.archive import MaskArchive
from vinbatch.masks.corrected import check_edits
from vinbatch.media.files import exists, open_reel, plan_target
from vinbatch.media.output import OutputTarget
from vinbatch.media.picture import Picture
from vinbatch.media.reel import Reel
from vinbatch.review.pictures import Footage, FrameReader


class ConflictError(VinbatchError):
    """A change rests on something that another tab or a run has changed since."""


class ReviewItem(Footage):
    """One item of a job, as it was when the job was read."""

    def __init__(self, folder: ItemDir, plan: Plan) -> None:
        self.folder = folder
        self.plan = plan
        self.corrections_file = plan.item.corrections or WorkDir(folder.root).corrections
        self.real_input = real_path(plan.item.input)

    @cached_property
    def finished(self) -> bool:
        """Whether the output is there and was made from the plan."""
        delivery, output = load(self.folder.delivery, Delivery), self.plan.item.output
        return bool(delivery and delivery.keys == self.plan.keys and output and exists(output))

    @cached_property
    def reel(self) -> Reel:
        """The source."""
        item = self.plan.item
        return open_reel(item.input, self.folder.cache, fps=item.fps, allow_truncated=item.allow_truncated)

    @cached_property
    def target(self) -> OutputTarget:
        """The output's format."""
        item = self.plan.item
        assert item.output
        return plan_target(self.reel, item.output, codec=item.codec, options=item.codec_option)

    @cached_property
    def _output_reader(self) -> FrameReader:
        """The cached decoder of the item's output."""
        return FrameReader(self.target.reopen(self.reel, self.folder.cache / "output"))

    def release(self) -> None:
        """Drop the decoders and their pictures. They are opened again when needed."""
        for name in ("_source_reader", "_output_reader"):
            vars(self).pop(name, None)

    def after(self, frame: int) -> Picture:
        """Return a frame of the output, or of the source while there is no output."""
        return self._output_reader.read(frame) if self.finished else self.before(frame)

    def hole(self, frame: int) -> np.ndarray | None:
        """Return the mask with which a frame of the output was repaired, or None."""
        for segment in self.repaired_segments(range(frame, frame + 1)):
            with closing(MaskArchive(self.folder.masks(segment))) as archive:
                return archive.get(frame)
        return None

    def repaired_segments(self, frames: range) -> list[Segment]:
        """Return the output's segments that lie in or overlap `frames`, and may have holes."""
        segments = self.plan.segments if self.finished else []
        first, stop = (
            bisect_right(segments, n, key=lambda part: part.start) for n in (frames[0], frames[-1])
        )
        return [segment for segment in segments[first - 1 : stop] if segment.scope]

    def stored_visibility(self) -> dict[int, tuple[float, int]] | None:
        """Return, by shot, the highest visibility score and its frame, from the segments' receipts.

        Return None if an earlier release wrote a receipt without a score.
        """
        scores: dict[int, tuple[float, int]] = {}
        for segment in self.plan.segments:
            receipt = load(self.folder.receipt(segment), Receipt) if segment.scope else None
            if receipt and receipt.repaired_frames:
                if receipt.most_visible is None:
                    return None
                scores[segment.shot] = max(receipt.most_visible, scores.get(segment.shot, (0.0, 0)))
        return scores

    def hole_pixels(self, frames: range) -> list[int]:
        """Return how many pixels were repaired on each of `frames`."""
        counts: dict[int, int] = {}
        for segment in self.repaired_segments(frames):
            counts |= read_hole_pixels(self.folder.timings(segment))
        return [counts.get(frame, 0) for frame in frames]

    def describe(self) -> dict[str, object]:
        """Return what the player and the panel of a shot need to know."""
        item = self.plan.item
        sensitivity = item.sensitivity if item.detect else None
        facts = {
            "finished": self.finished,
            "sensitivity": sensitivity,
            "trackWarnings": self._track_warnings(),
        }
        return super().describe() | facts

    def _track_warnings(self) -> list[tuple[int, str]]:
        """Return the frames at which a tracked object is lost or uncertain, each with its warning."""
        if not (
            self.plan.item.track and self.finished and (delivery := load(self.folder.delivery, Delivery))
        ):
            return []
        from vinbatch.masks.tracker import frames_to_check

        return frames_to_check(delivery.warnings)

    def add_edit(self, edit: Edit, position: int | None) -> None:
        """Put an edit into the corrections file at this position, or last."""
        with corrections_lock(self.corrections_file):
            saved = saved_corrections(self.corrections_file, self.plan.item.input)
            edits = list(saved.edits)
            edits.insert(len(edits) if position is None else position, edit)
            check_edits(self.corrections_file, edits, self.reel.header, self.plan.frames)
            write_corrections(self.corrections_file, self.plan.item.input, edits, saved.sign_offs)

    def remove_edit(self, edit: Edit) -> None:
        """Take the last such edit out of the corrections file. Another tab may have done so already."""
        with corrections_lock(self.corrections_file):
            saved = saved_corrections(self.corrections_file, self.plan.item.input)
            edits = list(reversed(saved.edits))
            if edit in edits:
                edits.remove(edit)
                write_corrections(self.corrections_file, self.plan.item.input, edits[::-1], saved.sign_offs)

    def sign_off(self, shot: int, verdict: tuple[str, str] | None, seen: tuple[str, str] | None) -> None:
        """Write an operator's verdict on a shot, a state and a note, to the corrections file. None removes
        it.

        `seen` is the verdict that the page showed; if the file has another by now, ConflictError is raised.
        An unfinished item cannot be approved.
        """
        if verdict and verdict[0] == "approved" and not self.finished:
            raise RefusedError(f"{self.plan.name}: is not finished; run the job before approving it")
        with corrections_lock(self.corrections_file):
            saved = saved_corrections(self.corrections_file, self.plan.item.input)
            state, old = sign_off_states(self.plan, saved.sign_offs).get(shot, ("", None))
            if seen != (old and (state, old.note)):
                raise ConflictError("This shot was signed off elsewhere meanwhile. Check it and try again.")
            frames, name = range(*self.plan.shots[shot]), self.plan.name
            kept = [one for one in saved.sign_offs if not (one.output == name and one.first in frames)]
            if verdict:
                span = {"first": frames[0], "last": frames[-1]}
                fields = {"output": name, "pixels": pixels_key(self.plan, **span), **span}
                kept.append(SignOff.model_validate({"state": verdict[0], "note": verdict[1], **fields}))
            write_corrections(self.corrections_file, self.plan.item.input, saved.edits, kept)


class ReviewJob:
    """The items of a work directory's latest run. Those that were never planned are only counted."""

    def __init__(self, work: WorkDir) -> None:
        self.work = work
        folders = [work.item(name) for name in work.record().items]
        self.items = [ReviewItem(folder, plan) for folder in folders if (plan := folder.load_plan())]
        self.unplanned = len(folders) - len(self.items)
        if not self.items:
            raise RefusedError(f"{work.root}: no item has been planned yet; run the job first")

    def list_shots(self) -> dict[str, object]:
        """Return the items' names, and a row for each shot.

        A row has the item, the first and last frame, the visibility score and the frame that has it.
        """
        rows = []
        names = [as_utf8(item.plan.name) for item in self.items]
        for number, item in enumerate(self.items):
            stored = item.stored_visibility()
            for shot, (start, end) in enumerate(item.plan.shots):
                found = (
                    self._timed_visibility.get((names[number], shot)) if stored is None else stored.get(shot)
                )
                score, frame = found or (None, start)
                rows.append((number, start, end - 1, score and round(score, 3), frame))
        return {"items": names, "shots": rows}

    @cached_property
    def _timed_visibility(self) -> dict[tuple[str, int], tuple[float, int]]:
        """Each shot's highest score and its frame, from the timings. Receipts are quicker to read."""
        return shot_visibility(self.work)

    def corrections_revision(self) -> str:
        """Return a hash that changes when a corrections file does."""
        return digest([(*stamp(path), path.stat().st_ino) for path in self._files() if path.exists()])

    def corrections(self) -> list[SourceCorrections | None]:
        """Return each item's corrections as they are saved now, or None where it has none."""
        files = {path: read_corrections(path) if path.exists() else {} for path in self._files()}
        return [files[item.corrections_file].get(item.real_input) for item in self.items]

    def describe_corrections(self, shown: ReviewItem) -> dict[str, object]:
        """Return the edits of one item, and the job's sign-offs and count of changes not yet applied."""
        revision, pending = self.corrections_revision(), 0
        edits: list[dict[str, object]] = []
        sign_offs: list[dict[str, object]] = []
        for number, (item, saved) in enumerate(zip(self.items, self.corrections(), strict=True)):
            wanted = Counter(edit.key for edit in saved.edits) if saved else Counter()
            applied = Counter(item.plan.edits if item.plan.edits and item.finished else ())
            pending += (wanted - applied).total() + (applied - wanted).total()
            if saved is None:
                continue
            for shot, (state, one) in sign_off_states(item.plan, saved.sign_offs).items():
                sign_offs.append({"item": number, "shot": shot, "state": state, "note": one.note})
            if item is shown:
                edits = [
                    {"edit": edit.model_dump(exclude_defaults=True), "applied": edit.key in applied}
                    for edit in saved.edits
                ]
        file = as_utf8(str(shown.corrections_file))
        return {"revision": revision, "file": file, "pending": pending, "edits": edits, "signOffs": sign_offs}

    def _files(self) -> list[Path]:
        """Return the items' corrections files, each once."""
        return list(dict.fromkeys(item.corrections_file for item in self.items))
