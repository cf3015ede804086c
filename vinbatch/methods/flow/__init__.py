"""The `flow` method: copies each hole pixel from frames that show it, and synthesises only the rest.

Read `method` first. `atlas` packs a frame's holes into one image, `fields` measures the optical flow
around them, `candidates` follows it to known pixels, `blending` joins those, `anchors` keeps the fill
steady over time, and `grain` restores film grain.
"""

from vinbatch.methods.flow.method import Flow

__all__ = ["Flow"]
