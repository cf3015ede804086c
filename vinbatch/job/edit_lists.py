"""The cuts of an editor's timeline: CMX 3600 EDL and OpenTimelineIO files."""

import re
from fractions import Fraction
from pathlib import Path

from vinbatch.job.errors import RefusedError
from vinbatch.job.timecode import TIMECODE_PATTERN, Timecode, nominal_rate

# Number, reel, channels, transition and its length; source in and out; record in and out.
_EVENT = re.compile(
    rf"\s*\d+\s+\S.*?\s(\S+)\s+(?:C|D|W\d+|K(?:\s*[BO])?)\s+(?:\(F\)\s*)?(?:\d+\s+)?"
    rf"{TIMECODE_PATTERN}\s+{TIMECODE_PATTERN}\s+({TIMECODE_PATTERN})\s+({TIMECODE_PATTERN})\s*",
    re.IGNORECASE,
)
_EVENT_START = re.compile(r"\s*\d+\s+\S")


def is_edl(text: str) -> bool:
    """Return whether any of the text's first 30 lines is a CMX 3600 event."""
    return any(map(_EVENT.fullmatch, text.split("\n", 30)[:30]))


def read_edl_cuts(path: Path, text: str, *, rate: Fraction, frames: int, timecode: str | None) -> list[int]:
    """Return the frames at which picture events start or end on the record side."""
    edges: set[int] = set()
    drop_frame = False
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip().upper().startswith("FCM"):
            drop_frame = "NON" not in line.upper()
        elif event := _EVENT.fullmatch(line):
            if re.search("[VB]", event[1], re.IGNORECASE):
                where = f"{path}: line {number}"
                edges |= {_timecode_to_frame(code, rate, drop_frame, where) for code in event.group(2, 3)}
        elif _EVENT_START.match(line):
            raise RefusedError(f"{path}: line {number}: not a CMX 3600 event; export the list as CMX 3600")
    if not edges:
        raise RefusedError(f"{path}: holds no picture events; export the video track as CMX 3600")
    first, last = min(edges), max(edges)
    hour = _timecode_to_frame("01:00:00:00", rate, drop_frame or ";" in text, str(path))
    start = first - first % hour
    if last - first == frames or last - start > frames:
        start = first
    return _to_source_frames(sorted(edges), start, _source_start_frame(timecode, rate, path), frames)


def read_otio_cuts(path: Path, text: str, *, rate: Fraction, frames: int, timecode: str | None) -> list[int]:
    """Return the frames at which the clips of the video tracks start or end."""
    import opentimelineio as otio

    def frame(time: otio.opentime.RationalTime) -> int:
        # A timeline at 24 counts the same frames as a source at 23.976.
        return round(time.value if abs(time.rate / rate - 1) < 0.002 else time.to_seconds() * rate)

    try:
        timeline = otio.core.deserialize_json_from_string(text)
        if isinstance(timeline, otio.schema.SerializableCollection) and len(timeline) == 1:
            timeline = timeline[0]
        if not isinstance(timeline, otio.schema.Timeline):
            raise ValueError("it holds something else than one timeline")
        spans = [
            clip.transformed_time_range(clip.trimmed_range(), timeline.tracks)
            for track in timeline.video_tracks()
            if track.enabled
            for clip in track.find_clips()
            if clip.enabled
        ]
        start = frame(timeline.global_start_time) if timeline.global_start_time else 0
        edges = {start + frame(time) for s in spans for time in (s.start_time, s.end_time_exclusive())}
    except (otio.exceptions.OTIOError, ValueError, KeyError, TypeError, ArithmeticError) as error:
        raise RefusedError(f"{path}: not an OpenTimelineIO timeline: {error}; export it again") from None
    if not edges:
        raise RefusedError(f"{path}: holds no video clips; export the timeline with its picture")
    return _to_source_frames(sorted(edges), start, _source_start_frame(timecode, rate, path), frames)


def _to_source_frames(edges: list[int], start: int, source_start: int | None, frames: int) -> list[int]:
    """Convert timeline frames to the source's: by its timecode if they overlap, else from `start`."""
    # Zero is what a file gets when nobody set its timecode.
    if source_start and edges[0] < source_start + frames and source_start < edges[-1]:
        return [edge - source_start for edge in edges if 0 <= edge - source_start <= frames]
    if source_start == 0 and edges[-1] <= frames:
        start = 0
    # The last event may outlast the picture.
    return [edge - start for edge in edges[:-1]] + [min(edges[-1] - start, frames)]


def _source_start_frame(timecode: str | None, rate: Fraction, path: Path) -> int | None:
    """Return the source's start timecode as a frame count, or None if it has no valid one."""
    if timecode is None or not re.fullmatch(TIMECODE_PATTERN, timecode):
        return None
    return _timecode_to_frame(timecode, rate, False, f"{path}: the source's timecode")


def _timecode_to_frame(timecode: str, rate: Fraction, drop_frame: bool, where: str) -> int:
    """Convert a timecode to a frame count, or refuse one that cannot exist at this frame rate."""
    label = Timecode.parse(timecode)
    if label.frames >= nominal_rate(rate):
        raise RefusedError(
            f"{where}: {timecode} does not exist at the source's {float(rate):.5g} frames a second; "
            "export the list at that rate, or give an image sequence its --fps"
        )
    return label.frame_count(rate, drop_frame=drop_frame or ";" in timecode or "," in timecode)
