"""Every tuning constant of `PolicyGradient` and `DiscountAnnealing`, with its reason.

Changes of the gain are counted in units: a move of one unit adds about half of the cost. See `scales.Scales`.
"""

# Measurements.

# Each cost is a mean over this many episodes. That finds a scale within a factor of about 2, which descent forgives.
EPISODES = 8
# Costs whose scatter is under this many roundings of their size are taken to be all the same.
SCATTER_ROUNDINGS = 100

# The length of a rollout.

FIRST_LENGTH = 4  # steps; so short that even the cost of an unstable loop stays finite
# From stage to stage it grows at most this many times, so that a gain which has strayed keeps a finite cost.
LENGTHENING = 4
# It doubles until that changes the cost by under this share, which leaves the gain a bias far below 1% ...
SETTLED_COST = 1e-3
# ... or under this share while there is a discount, whose optimum is only a step on the way.
SETTLED_DISCOUNTED_COST = 0.05
# Noise adds cost for ever. That rate has set in once a doubling adds more than the last, but under this share of all.
STEADY_GROWTH = 0.25
LONGEST_EXACT = 2**20  # steps; a slower loop is beyond float32
LONGEST_INEXACT = 256  # steps; noise, or a constant in the cost, makes the cost grow for ever

# The units of the gain.

FIRST_UNIT = 0.1  # a guess, and a small one, as a simulator may be nonlinear
# A test move aims to add this share of the cost: far above rounding, and yet where the cost is nearly quadratic.
TEST_RISE = 0.1
# Where two plays of an episode differ, it aims at this many times their difference, if that is more.
RISE_PER_REPLAY_NOISE = 4
# A rise is used as it is between these multiples of its aim. Otherwise the move is rescaled and tried again ...
LEAST_RISE, MOST_RISE = 0.1, 4
# ... by a factor between these, since an overflow or a rise of zero does not tell the right one ...
LEAST_RESCALING, MOST_RESCALING = 1 / 16, 100
# ... up to this many times, which covers units from 1e-10 to 1e13.
ATTEMPTS = 8
# If even the last attempt overflows, its rise counts as this multiple of the aim.
OVERFLOW_RISE = 1e3

# The radius and the step.

LARGEST_RADIUS = 0.5  # units; the edge of stability is at least about 1 away
LONGEST_MOVE = 0.2  # units in one step, for the same reason
# A one-point estimate is at least this noisy, as a share of the cost, since the mean cost moves during a stage.
LEAST_ONE_POINT_NOISE = 0.5
# A step is 1 / (DAMPING + (SAMPLE_DAMPING + NOISE_DAMPING v) / batch) of the Newton step along its direction, for an
# estimate of variance v. The first allows for an error in the units, the second for the curvature of one episode,
# and with the third, noise makes the gain wander by about a sixth of a unit.
DAMPING, SAMPLE_DAMPING, NOISE_DAMPING = 1.5, 2.5, 20

# Stages.

# The shortest stage has the steps to shrink the error e^this times, if the units fit.
SETTLING_TIMES = 6
# Stages double, so that measurements soon cost little. But they stay short while the units grow, as they do when the
# gain leaves the edge of stability. Two measurements differ by about half of this, in the mean logarithm, by chance.
UNITS_GROWTH = 0.3
# A measurement can miss some curvature. A stage of this many shortest stages heeds the one before it too.
LONG_STAGE = 3
# A run has diverged after this many steps in a row without a finite cost. A few may come from a rare x0.
LOST_STEPS = 32
# Doubling stages use up any budget in about 30, and annealing needs one for each rise of the discount.
MAX_STAGES, MAX_ANNEALING_STAGES = 64, 256

# Discount annealing.

FIRST_DISCOUNT = 1e-8  # under which K = 0 has a finite cost on any plant that grows less than 1e4 times a step
# A rise of the discount makes the cost grow by a factor between these, as in Perdomo, Umenberger and Simchowitz.
LEAST_COST_GROWTH, MOST_COST_GROWTH = 2.5, 8.0
# They descend to near the optimum first. So the discount waits until a stage of descent leaves this share of the cost.
NEAR_OPTIMUM = 0.8
# The most costs that one search for a discount measures. Its bisections then resolve the discount to about 1e-4.
SEARCH_TURNS = 20
