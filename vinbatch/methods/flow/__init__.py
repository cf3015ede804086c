"""Recover each hole pixel from the frames that show it, and synthesise only the rest."""

from collections.abc import Iterator
from typing import ClassVar

from pydantic import Field

from vinbatch.methods.base import Clip, Context, Method, Repair
from vinbatch.methods.flow.repairer import Repairer


class Flow(Method):
    """Follows the flow from each hole pixel to known picture."""

    version: ClassVar[int] = 2

    reach: int = Field(
        24, ge=3, le=240, description="Frames searched ahead. A third as many are kept from behind."
    )
    grain: float = Field(
        1.0,
        ge=0,
        le=4,
        description="Strength of the grain given to repairs: 1 matches the picture, 0 adds none.",
    )

    @property
    def context(self) -> Context:
        return Context(self.reach // 3, self.reach)

    def repair(self, clip: Clip) -> Iterator[Repair]:
        return map(Repairer(clip, self.context, self.grain).repair, clip.wanted)
