"""Everything that touches Ray.

Start with `connect.py`, which starts a private Ray (`local.py`) or joins a cluster, and returns an
`ActorPool` (`actor_pool.py`) of workers (`worker.py`). `jobs.py` submits jobs through the Ray Jobs API. Only
`compat.py` imports Ray's private modules.
"""
