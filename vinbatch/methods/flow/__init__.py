"""The `flow` method: copies each hole pixel from frames that show it, and synthesises only the rest.

Read `method` first. `atlas` packs a frame's holes into one image, `fields` measures the optical flow
around them, `tracing` follows it to known pixels, `sampling` reads those, `blending` joins them, `anchors`
synthesises what is missing and keeps it steady over time, and `grain` restores film grain. With
`quality=high`, `refinement` and `voting` improve each repair before it gets its grain.

Every array that has pixels is the backend's. The host lays out the atlas from the mask, reads one summary
of the tracing, and receives the finished fill.
"""

from vinbatch.methods.flow.method import Flow

__all__ = ["Flow"]
