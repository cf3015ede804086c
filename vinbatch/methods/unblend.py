"""The `unblend` method. `masks/overlay.py` estimates the overlay, and the pipeline inverts it."""

from typing import ClassVar

from vinbatch.methods.flow import Flow


class Unblend(Flow):
    """Takes a translucent overlay out of the hole. As a method it fills what is left, as `flow` does."""

    # Raise the first term when the estimate of the overlay would give other pixels.
    version: ClassVar[int] = 1 + Flow.version
