"""What is known of a controller's signals."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Labels:
    """They change no number, and go into files and C headers."""

    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    dt: float | None = None  # the sample time, in seconds
