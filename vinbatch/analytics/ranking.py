"""The shots that a restorer should look at first."""

from vinbatch.analytics.database import Database, Row
from vinbatch.analytics.plans import Planned
from vinbatch.analytics.timecode import timecode_at

_MOST_SHOTS = 100


def rank_shots(database: Database, plans: dict[str, Planned]) -> list[Row]:
    """Return the shots with the highest visibility scores, each with the frame that has it."""
    shots = database.rows(f"""
        SELECT item, shot, first(frame ORDER BY visibility DESC, frame) AS frame, NULL AS timecode,
            max(visibility) AS visibility, first(method) AS method, sum(frames)::BIGINT AS repaired_frames,
            sum(synthesised_pixels) / greatest(sum(hole_pixels), 1) AS synthesised_share
        FROM parts WHERE visibility IS NOT NULL GROUP BY item, shot
        ORDER BY visibility DESC, item, shot LIMIT {_MOST_SHOTS}
    """)
    for shot in shots:
        if planned := plans.get(shot["item"]):
            shot["timecode"] = timecode_at(shot["frame"], planned.plan.rate, planned.plan.timecode)
    return shots
