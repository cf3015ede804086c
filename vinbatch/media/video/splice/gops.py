"""A video's GOPs, and which runs of frames must be encoded when some frames change.

Here a GOP reaches from one entry point to the next, in decoding order. Its *leading* frames are those shown
before its first packet's frame. In MPEG-2 they may be predicted from the GOP before.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from vinbatch.media.video.index import VideoIndex

_MAX_RUN_FRAMES = 200  # longer runs are divided between GOPs, so that several workers can encode them


class Gop(NamedTuple):
    """One group of pictures."""

    packets: range
    frames: range
    leading: int  # how many of its first frames may depend on the GOP before
    is_copyable: bool  # it starts at an entry point, and each of its packets gives one frame


class GopTable:
    """The GOPs of an indexed video. `has_open_gops` is false if entry points close them, as in H.264."""

    def __init__(self, index: VideoIndex, *, has_open_gops: bool) -> None:
        table, shown = index.packets, index.frame_packets
        self.packet_frames = np.full(len(table), -1)  # each packet's frame, or -1 if it gives none
        self.packet_frames[shown] = np.arange(len(shown))
        starts = np.union1d([0, len(table)], np.flatnonzero(table["entry"]))
        self._owners = np.searchsorted(starts, shown, side="right") - 1  # each frame's GOP
        firsts = np.searchsorted(self._owners, np.arange(len(starts)))
        is_whole = np.logical_and.reduceat(self.packet_frames >= 0, starts[:-1])
        is_whole &= table["entry"][starts[:-1]] & (np.diff(starts) == np.diff(firsts))
        leading = (self.packet_frames[starts[:-1]] - firsts[:-1]) * (is_whole & has_open_gops)
        self.gops = [
            Gop(range(*starts[n : n + 2]), range(*firsts[n : n + 2]), int(leading[n]), bool(is_whole[n]))
            for n in range(len(starts) - 1)
        ]
        self.is_in_order = bool((np.diff(self._owners) >= 0).all())
        turns = np.argsort(np.argsort(shown, kind="stable")) - np.arange(len(shown))
        self.reorder_depth = int(turns.max())  # frames by which decoding runs ahead of display
        self.most_b_frames = int(-turns.min())  # in a row
        self.longest = int(np.diff(np.append(np.flatnonzero(table["key"]), len(table))).max())  # in packets

    def gop_of(self, frame: int) -> Gop:
        """Return the GOP that holds a frame."""
        return self.gops[self._owners[frame]]

    def runs_to_encode(self, changed: Iterable[int]) -> list[range]:
        """Return the ranges of frames that must be encoded if the frames `changed` are repaired."""
        runs: list[range] = []
        for frames, may_start_run in self._encoded_parts(set(self._owners[list(changed)].tolist())):
            follows = bool(runs) and runs[-1].stop == frames.start
            if follows and not (may_start_run and len(runs[-1]) + len(frames) > _MAX_RUN_FRAMES):
                runs[-1] = range(runs[-1].start, frames.stop)
            elif frames:
                runs.append(frames)
        return runs

    def _encoded_parts(self, changed: set[int]) -> Iterator[tuple[range, bool]]:
        """Yield the frames of each GOP that cannot be copied, and whether they are all of its frames."""
        follows_copy = True
        for number, gop in enumerate(self.gops):
            is_copied = gop.is_copyable and number not in changed
            if not (is_copied and follows_copy):
                yield gop.frames[: gop.leading] if is_copied else gop.frames, not is_copied
            follows_copy = is_copied
