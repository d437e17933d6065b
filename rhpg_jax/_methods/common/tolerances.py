"""What the families share of their statistics: default tolerances, and how many standard errors count."""

# How accurate a gain must be, unless `tolerance` says otherwise.

EXACT_TOLERANCE = 1e-4  # float32 reaches it on a well scaled plant
SIMULATOR_TOLERANCE = 0.01  # about what mild nonlinearity leaves
NOISY_TOLERANCE = 0.05  # the cost is then within about 1% of the best
# Without a budget a fit has few spare queries, so its standard error is itself rough, and counts this many times.
ROUGH_ERRORS = 3.0
# Over several fits it is well known, and counts this many times: one run in twenty at the limit then misses.
SURE_ERRORS = 2.0
# A change of up to this many standard errors is put down to chance. A run makes some hundred such comparisons.
CHANCE_ERRORS = 3.5
# With fewer whole episodes than this share, the spare queries that expose a misfit are mostly gone.
WHOLE_EPISODES = 0.75
