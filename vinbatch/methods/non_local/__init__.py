"""The `nonlocal` method: space-time patch synthesis (Newson et al. 2014; Cinthuriya and Nuthal Srinivasan).

Read `method` first: it divides a shot into blocks. `volume` aligns a block's frames into a volume and
reads the result back, and `solver` fills the volume coarse to fine.
"""

from vinbatch.methods.non_local.method import NonLocal

__all__ = ["NonLocal"]
