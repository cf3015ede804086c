"""The stages of one item: check, open, find cuts, plan, resume, track, repair, stitch and verify.

Read `steps.py` first: it calls the stages in order. Each stage is a `Task` (`task.py`) that the farm runs.
`segment.py` repairs one segment, and `paste.py` is the only code that changes samples.
"""
