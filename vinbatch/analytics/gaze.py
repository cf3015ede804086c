"""Mahalingam's (2010) normalised gaze density, from an eye tracker's points."""

import math
from collections import Counter, defaultdict
from contextlib import closing
from pathlib import Path, PurePath
from typing import NamedTuple

import numpy as np

from vinbatch.analytics.database import Row, StoredItem
from vinbatch.analytics.rates import has_ambiguous_comma
from vinbatch.analytics.timing import ratio
from vinbatch.job.errors import RefusedError, unknown
from vinbatch.job.plan import Segment
from vinbatch.job.text import read_table
from vinbatch.masks.archive import MaskArchive
from vinbatch.masks.orientation import as_shown
from vinbatch.media.files import probe

_REQUIRED_COLUMNS = ("frame", "x", "y", "viewed")
_VIEWS = ("original", "repaired")


class _GazePoint(NamedTuple):
    item: str
    frame: int
    x: float
    y: float
    viewed: str


def gaze_ratios(path: Path, plans: dict[str, StoredItem]) -> list[Row]:
    """Return for each shot how much more of the gaze fell in the hole after the repair than before.

    His viewers saw both versions equally long, so he divides counts. Shares give the same ratio then,
    and stay right when they did not.
    """
    by_item: defaultdict[str, defaultdict[int, list[_GazePoint]]] = defaultdict(lambda: defaultdict(list))
    for point in _read_points(path, plans):
        by_item[point.item][point.frame].append(point)
    return [row for item in sorted(by_item) for row in _shot_rows(item, plans[item], by_item[item])]


def _shot_rows(item: str, planned: StoredItem, points: dict[int, list[_GazePoint]]) -> list[Row]:
    """Return a row per shot: gaze points inside the hole and in all, for the original and the repair."""
    header = probe(planned.plan.item.input, fps=planned.plan.item.fps)
    shots: defaultdict[int, Counter[str]] = defaultdict(Counter)
    for segment in planned.plan.segments:
        for frame in filter(points.__contains__, segment.frames):
            if (hole := _load_hole(planned, segment, frame)) is not None:
                shots[segment.shot].update(_counter_names(points[frame], as_shown(hole, header)))
    rows = []
    for shot, counts in shots.items():
        figures = {name: counts[name] for view in _VIEWS for name in (f"{view}_points", f"{view}_in_hole")}
        before, after = (ratio(counts[f"{view}_in_hole"], counts[f"{view}_points"]) for view in _VIEWS)
        rows.append({"item": item, "shot": shot, **figures, "gaze_density_ratio": ratio(after, before)})
    return rows


def _load_hole(planned: StoredItem, segment: Segment, frame: int) -> np.ndarray | None:
    """Return the stored mask that a frame was repaired with, or None."""
    path = planned.folder.masks(segment)
    if not path.exists():
        return None
    with closing(MaskArchive(path)) as archive:
        return archive.get(frame)


def _counter_names(points: list[_GazePoint], hole: np.ndarray) -> list[str]:
    """Return the name of a counter for each gaze point on the picture, and another for each in the hole."""
    height, width = hole.shape
    seen = [point for point in points if 0 <= point.x < width and 0 <= point.y < height]
    inside = [point for point in seen if hole[int(point.y), int(point.x)]]
    return [f"{point.viewed}_points" for point in seen] + [f"{point.viewed}_in_hole" for point in inside]


def _read_points(path: Path, plans: dict[str, StoredItem]) -> list[_GazePoint]:
    """Read the gaze points of an eye tracker's CSV file, or refuse with the row and cause."""
    table = read_table(path, (*_REQUIRED_COLUMNS, "item"))
    for column in _REQUIRED_COLUMNS if len(plans) == 1 else (*_REQUIRED_COLUMNS, "item"):
        if table.columns.count(column) != 1:
            raise RefusedError(
                f"{path}: needs one column '{column}'; name them item, {', '.join(_REQUIRED_COLUMNS)}"
            )
    names = _item_names(plans)
    points = []
    for row in table.rows:
        try:
            points.append(_parse_point(dict(zip(table.columns, row.cells, strict=False)), names, plans))
        except ValueError as error:
            raise RefusedError(f"{path}: row {row.number}: {error}") from None
    if not points:
        raise RefusedError(f"{path}: holds no gaze points; write one on each row")
    if not any(point.x > 1 or point.y > 1 for point in points):
        raise RefusedError(f"{path}: no x or y is above 1; give them in pixels, not as shares of the picture")
    return points


def _item_names(plans: dict[str, StoredItem]) -> dict[str, str]:
    """Map each way of naming an item to its name. A file's name will do where only one item has it."""
    files = Counter(PurePath(name).name for name in plans)
    names = {PurePath(name).name: name for name in plans if files[PurePath(name).name] == 1}
    return names | {name: name for name in plans} | ({"": next(iter(plans))} if len(plans) == 1 else {})


def _parse_point(cells: dict[str, str], names: dict[str, str], plans: dict[str, StoredItem]) -> _GazePoint:
    """Convert one CSV row to a gaze point. Raise ValueError for an unknown item, view or frame."""
    name, viewed = cells.get("item", ""), cells["viewed"].lower()
    if name not in names:
        raise ValueError(unknown("item", name, list(plans)[:20]))
    if viewed not in _VIEWS:
        raise ValueError(unknown("value of viewed", viewed, _VIEWS))
    frame, frames = _parse_number(cells, "frame"), plans[names[name]].plan.frames
    if not (frame.is_integer() and 0 <= frame < frames):
        raise ValueError(f"there is no frame '{cells['frame']}'; the frames are 0 to {frames - 1}")
    return _GazePoint(names[name], int(frame), _parse_number(cells, "x"), _parse_number(cells, "y"), viewed)


def _parse_number(cells: dict[str, str], column: str) -> float:
    """Read a cell as a float. An empty cell, which trackers write for a blink, gives NaN."""
    text = cells[column]
    if has_ambiguous_comma(text):
        raise ValueError(f"{column} is '{text}', which can be read two ways; write it without the comma")
    try:
        return float(text.replace(",", ".")) if text else math.nan
    except ValueError:
        raise ValueError(f"{column} is '{text}'; write a plain number") from None
