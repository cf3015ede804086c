"""Timing tables, cost, repair visibility and the report.

Workers write per-frame timings with `tables.py` and score their repairs with `review.py`. For reading, start
with `report.py`: it loads a work directory into DuckDB (`database.py`) and queries it for time (`timing.py`,
`timeline.py`) and cost (`cost.py`). `render` formats the result.
"""
