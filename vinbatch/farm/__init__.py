"""Runs a job's tasks on workers: in this process, on a private Ray or on a cluster.

Start with `driver.py`, which runs the `Scheduler` until every item has ended. The scheduler takes tasks from
`items.py`, lets `dispatcher.py` choose a worker for each, and sends them to a `WorkerPool` (`pool.py`). There
are two pools: `inline.py` and the subpackage `ray`. Both run a task with `runner.py`.
"""
