"""Other implementations of the same work. Each module has `prepare(work)`, which returns the call to time."""
