"""What the detectors were unsure of: doubtful marks, and motion that they could not follow."""

from collections.abc import Iterable
from contextlib import closing, suppress
from itertools import groupby

from vinbatch.analytics.database import Row, StoredItem
from vinbatch.job.errors import MediaError
from vinbatch.job.plan import Segment
from vinbatch.job.timecode import timecode_at
from vinbatch.masks.archive import MaskArchive

_MAX_SHOTS = 100


def doubtful_shots(plans: dict[str, StoredItem]) -> list[Row]:
    """Return a row for each shot with detected marks: first those with unfollowed motion, then by doubt.

    A row has the shot's least sure mark, and the number of frames in which motion could not be followed.
    """
    rows = [
        {"item": name, "shot": shot, **row}
        for name, stored in sorted(plans.items())
        if stored.plan.item.detect
        for shot, segments in groupby(stored.plan.segments, lambda segment: segment.shot)
        if (row := _summarise_shot(stored, segments))
    ]
    return sorted(rows, key=lambda row: (-row["unfollowed_frames"], row["confidence"] or 1))[:_MAX_SHOTS]


def _summarise_shot(stored: StoredItem, segments: Iterable[Segment]) -> Row | None:
    """Return a shot's least sure detected mark, and its count of frames with motion that was not followed.

    They are read from the segments' mask archives, as a row for the report. None if there is neither.
    """
    marks, unfollowed = [], []
    for segment in segments:
        with suppress(MediaError), closing(MaskArchive(stored.folder.masks(segment))) as archive:
            marks += [archive.least_sure] if archive.least_sure else []
            unfollowed += archive.unfollowed_frames
    if not (marks or unfollowed):
        return None
    frame, mark = min(marks, key=lambda pair: pair[1].confidence) if marks else (unfollowed[0], None)
    return {
        "frame": frame,
        "timecode": timecode_at(frame, stored.plan.rate, stored.plan.timecode),
        "kind": mark and mark.kind,
        "box": mark and f"{mark.left},{mark.top},{mark.right - mark.left},{mark.bottom - mark.top}",
        "confidence": mark and mark.confidence,
        "unfollowed_frames": len(unfollowed),
    }
