"""Sending a source through the media layer as the pipeline does, with a stand-in for the repair."""

import numpy as np

from vinbatch.media.files import open_reel, plan_target
from vinbatch.media.output import OutputPart, lost_tags

HOLE = (slice(4, 12), slice(8, 16))


def paint_hole(picture):
    """Return a copy whose first plane is mirrored about mid-grey inside `HOLE`."""
    copy = picture.copy()
    hole = copy.planes[0][HOLE]
    hole[...] = picture.layout.peak - hole
    return copy


def write_parts(reel, target, folder, changed, step):
    """Encode the reel in segments of `step` frames, with `HOLE` painted on `changed`; return the parts."""
    parts = []
    for start in range(0, reel.frames, step):
        frames = range(start, min(start + step, reel.frames))
        if target.copies and not any(frame in changed for frame in frames):
            parts.append(OutputPart(frames, "source"))
            continue
        parts.append(OutputPart(frames, folder / f"{start}.segment"))
        with target.segment_writer(reel, parts[-1].origin) as writer:
            for frame, picture in zip(frames, reel.read(frames), strict=True):
                if frame in changed:
                    writer.write(frame, paint_hole(picture))
                elif not target.copies:
                    writer.write(frame, picture)
    return parts


def write_output(source, output, work, *, changed=(1,), step=3, codec=None, options=None, fps=None):
    """Write `output` with `HOLE` painted on the `changed` frames; return the reel and the target."""
    work.mkdir(parents=True, exist_ok=True)
    reel = open_reel(source, work, fps=fps)
    target = plan_target(reel.header, output, codec=codec, options=options or {})
    target.stitch(reel, write_parts(reel, target, work, changed, step), lambda: None)
    return reel, target


def read_pictures(path, work):
    """Return all pictures of a video or sequence. `work` is the folder for its index."""
    reel = open_reel(path, work)
    return list(reel.read(range(reel.frames)))


def assert_only_hole_changed(before, after, changed=(1,)):
    """Check that `after` equals `before`, except that `HOLE` is painted on the `changed` frames."""
    assert len(before) == len(after)
    for frame, (was, now) in enumerate(zip(before, after, strict=True)):
        expected = paint_hole(was) if frame in changed else was
        for old, new in zip((*expected.planes, was.alpha), (*now.planes, now.alpha), strict=True):
            np.testing.assert_array_equal(new, old, f"frame {frame}")


def assert_metadata_kept(reel, target, work):
    """Check the frame count, times, tracks and tags of what `target` wrote."""
    written = target.reopen(reel, work)
    assert written.frames == reel.frames
    assert list(target.differences(reel, written)) == []
    assert lost_tags(reel.header, written.header) == []
