"""Timings of this tree by itself: default settings, scaling, compilation and the Riccati solver."""
