"""Certainty equivalence: identify the plant, then control the fit. Start with `algorithm`."""
