"""The tuning constants that the families share: default tolerances, standard errors, and those of the quadratic fit."""

# How accurate a gain must be, unless `tolerance` says otherwise.

EXACT_TOLERANCE = 1e-4  # float32 reaches it on a well scaled plant
SIMULATOR_TOLERANCE = 0.01  # about what mild nonlinearity leaves
NOISY_TOLERANCE = 0.05  # the cost is then within about 1% of the best

# How many standard errors count.

# Without a budget a fit has few spare queries, so its standard error is itself rough, and counts this many times.
ROUGH_ERRORS = 3.0
# Over several fits it is well known, and counts this many times: one run in twenty at the limit then misses.
SURE_ERRORS = 2.0
# A change of up to this many standard errors is put down to chance. A run makes some hundred such comparisons.
CHANCE_ERRORS = 3.5
# A higher-order term must be this many from zero. Its test is repeated after every block, and noise has heavy tails.
HIGHER_ORDER_ERRORS = 5.0

# The quadratic fit.

# With fewer whole episodes than this share, the spare queries that expose a poor fit are mostly gone.
WHOLE_EPISODES = 0.75
# The weight, by the bits of a float, of the pseudo-observation that the constant term is 0. It is far above rounding,
# and far below any real query.
CONSTANT_PRIOR = {32: 1e-3, 64: 1e-6}
# A query's leverage is taken to be at least this far below 1, so that its corrected residual stays finite.
LEVERAGE_MARGIN = 1e-4
# Initial states lie in a subspace if their correlation matrix is within this many roundings of singular.
DEGENERATE_ROUNDINGS = 16.0

# The scale of the exploration.

# The very first queries of a simulator explore by this much. It is small, as the plant may be nonlinear.
FIRST_SPREAD = 0.01
# The exploration's cost must stand out from the residual, so this many times the residual is added to its target.
RESIDUAL_MULTIPLE = 4.0
# A curvature that cannot be told from zero is taken to be this share of the least one that could.
UNRESOLVED_SHARE = 0.25
# The exploration's cost may miss its target by this factor. A gain's error is flat near the best scale.
BALANCE_FACTOR = 30.0
# With exact costs it may miss by so much that this share of the digits is lost.
BALANCE_DIGITS = 0.35
