"""Linear time-invariant models: their checks, their modes and their Riccati equations."""
