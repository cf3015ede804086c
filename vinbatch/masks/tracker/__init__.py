"""Following outlined objects through a shot, after Hofer (2012, section 4.6)."""

from vinbatch.masks.tracker.shot import follow

__all__ = ["VERSION", "follow"]

# Part of the key of stored masks: raise it when the same input would give other masks.
VERSION = 1
