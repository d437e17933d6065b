"""The tuning constants of the gradient methods."""

# Their `tolerance` must hold this many standard errors, so that about one run in twenty at the limit misses it.
GRADIENT_ERRORS = 2.0
