"""Clean plates, for `--plate`: one painted frame fills the holes of its whole shot.

`tracking` follows the camera from the painted frame, once for the shot. `projection` then fills any frame
from the plate and that frame alone, so the result does not depend on how the shot is split; read it first.
`grain` replaces the plate's frozen grain. All of it runs on the CPU.
"""

# Part of the key of every segment that has a plate: raise it when the same input would give other pixels.
VERSION = 1
