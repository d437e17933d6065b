"""How compiled code has episodes played by Python, and the journal of those episodes."""
