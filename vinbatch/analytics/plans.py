"""The plans in a work directory, which know what the timings do not: frame rates, timecodes and files."""

from dataclasses import dataclass

from vinbatch.analytics.tables import as_utf8
from vinbatch.job.plan import Plan, Segment
from vinbatch.job.workdir import ItemDir, WorkDir


@dataclass(frozen=True)
class Planned:
    """An item's plan and its folder."""

    plan: Plan
    folder: ItemDir

    def segment_at(self, frame: int) -> Segment | None:
        return next((segment for segment in self.plan.segments if frame in segment.frames), None)


def read_plans(work: WorkDir) -> dict[str, Planned]:
    """Return every item that was ever planned here, by its name in the timings."""
    folders = [work.item(path.name) for path in work.root.glob("items/*/")]
    plans = ((folder.load_plan(), folder) for folder in folders)
    return {as_utf8(plan.name): Planned(plan, folder) for plan, folder in plans if plan}
