"""Least-squares stages. Start with `algorithm`."""
