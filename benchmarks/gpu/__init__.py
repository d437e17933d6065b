"""Counts from code compiled for an NVIDIA GPU. They need no card."""
