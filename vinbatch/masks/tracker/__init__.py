"""Following outlined objects through a shot, after Hofer (2012, section 4.6).

`shot` runs all outlines forwards and backwards; read it first. `follower` carries one object from frame
to frame, and `state` weighs the cues for each pixel. They come from `motion`, from the remembered samples of
`appearance`, and from the colour models of `segmentation`. `redetection` finds the object again after it
was hidden.
"""

from vinbatch.masks.tracker.shot import follow, frames_to_check

__all__ = ["VERSION", "follow", "frames_to_check"]

# Part of the key of stored masks: raise it when the same input would give other masks.
VERSION = 2
