"""Every tuning constant of `OnePoint`, `TwoPoint` and `GradientMethod`, with its reason.

The algorithm as printed, with its own sigma and step sizes, uses only those of the error bar.
"""

from rhpg_jax._protocols.loops import LONGEST_BLOCK

# Measuring the scales of a stage.

# A fit of d unknowns takes 2 d queries and this many more, so that even the smallest fit has a usable residual.
SPARE_QUERIES = 18
# Up to this n + m the whole quadratic is fitted. That takes O((n + m)^6) operations, so above it only the inputs are.
MAX_FULL_FIT = 24
# The cost of x0 is then noise, which takes this many queries for each unknown to average out ...
QUERIES_PER_INPUT_TERM = 32
# ... and this many for each state give the covariance of x0 within a factor of about 2.
QUERIES_PER_STATE = 8
# With more inputs, even that fit needs gigabytes.
MAX_INPUTS = 40

# One-point steps.

# The exploration adds the cost without it, divided by this. That is near where the estimator's variance is least.
COST_PER_EXPLORATION = 3
# Sigma follows the mean cost of this many steps. Every block divides it, so the block size cannot affect a result.
EPOCH = LONGEST_BLOCK
# Step i is c / (i + theta) of a Newton step. In the limit c = 1 is best; more allows for an error in the curvature.
STEP_CONSTANT = 1.5
# A larger c forgets the start faster. That pays with a baseline, since the noise then shrinks with the error.
STEP_CONSTANT_WITH_BASELINE = 4.0
# The first step is 1 / (DAMPING + NOISE_DAMPING * v) of a Newton step, for an estimator of relative variance v. So it
# cannot overshoot if the curvature was measured four times too small, and its noise cannot make the gain blow up.
DAMPING = 4
NOISE_DAMPING = 5
# The step of the baseline's normalised least mean squares. At 1 it would fit each cost exactly, noise included.
BASELINE_RATE = 0.5
# All the estimates of a step are held in memory at once.
MAX_BATCH = 2**20

# The error bar.

# It weighs step i by i to a power. A low one is enough to forget the start where the noise stays as it is ...
RECENCY_WITH_STEADY_NOISE = 1
# ... but where the noise shrinks with the error, only the last tenth of the steps tells of the present.
RECENCY_WITH_SHRINKING_NOISE = 8
# A gain that shows no sign of slowing down is taken to have this many times its last change still to go.
MAX_CHANGES_LEFT = 1000.0
# A cost-to-go that is off by some share moves the next optimum by at most half of that share of `Distance.reach`.
# The bar is one standard error, so it takes half of that bound.
SHARE_PASSED_ON = 0.25
