"""The tuning constants of identification."""

# In float64, exact steps leave only rounding, so a fit that is worse than this is badly conditioned.
IDENTIFIED_TOLERANCE = 1e-6
# A bend counts once it is this many standard deviations above what noise gives; skewed as that is, 1 in 100 by chance.
BEND_ERRORS = 4.0
# A fitted cost is blamed for having no minimum when its curvature is this many standard errors below zero.
CONCAVE_ERRORS = 4.0
