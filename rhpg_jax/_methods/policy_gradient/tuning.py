"""Every tuning constant of `PolicyGradient` and `DiscountAnnealing`, with its reason.

Changes of the gain are counted in units: a move of one unit adds about half of the cost. See `scales.Scales`.
"""

from rhpg_jax._methods.common import tolerances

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
# A given tolerance makes the cost settle to this share of it, if that is less.
SETTLED_PER_TOLERANCE = 0.1
# Where noise outweighs x0, a rollout is long enough once what a doubling adds scatters by under this share between
# episodes. It then spans some 20 time constants. A constant in the cost mimics that, so it takes this many steps too.
AVERAGED_SCATTER, AVERAGING_LENGTH = 0.3, 256
# It is also lengthened once a measured bias takes this share of what is allowed, so that it hardly adds to the error.
BIAS_SHARE = 0.2
# Without a tolerance, a run with a larger bias than this is not OK. The cost is then within about 1% of the best.
LARGEST_BIAS = 0.05
# The limits, in steps, where `max_steps` sets none that is lower. A noisy LQR's is nominal, and each step takes time.
LONGEST, LONGEST_ON_NOISY_LQR = 2**20, 2**14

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

# The curvature, and the error bar.

# Their cost grows as n^3. Above this n + m, they are measured only if a tolerance asks for them.
LARGEST_CURVATURE_FIT = 16
# With this many episodes for each state, chance leaves the correlations' eigenvalues between about 1/4 and 2 ...
EPISODES_PER_STATE = 4
# ... so the axes are turned only for an eigenvalue below this. Descent along it is five times slower than it need be.
WEAK_CURVATURE = 0.2
# A second difference aims to add this share of the cost. Higher-order terms are then about as large a share of it ...
CURVATURE_RISE = 0.01
# ... so an eigenvalue below this is not resolved. A later stage sees it in the new axes.
LEAST_RESOLVED_CURVATURE = 0.003
MOVES_AT_ONCE = 128  # more are made one after another, which bounds the memory
# Central differences get this share of the queries of a stage's descent.
ERROR_BAR_SHARE = 0.1
# The bias is told from two lengths that differ by at least one part in this many; less would magnify their noise.
LEAST_LENGTH_CHANGE = 4
# At the longest rollout they get at least this many batches of episodes, so that a bias is about 3 standard errors.
BATCHES_AT_LIMIT = 4
# Without noise a bias falls faster than 1 / length, and is taken to be this share of what that law gives. It is then
# the shift that doubling the length brings.
NOISE_FREE_BIAS_SHARE = 0.5
# This many standard errors of a bias are put down to chance. Every review tests every entry, and a false alarm makes
# the rollouts longer and so noisier for good, which brings on the next.
BIAS_ERRORS = tolerances.CHANCE_ERRORS
# At the longest rollout nothing is lengthened, and a missed bias is the worse fault.
BIAS_ERRORS_AT_LIMIT = 2.0
# Without noise, the scatter of a bias is in proportion to the bias.
NOISE_FREE_BIAS_ERRORS = 1.0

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
# They also stay short while the cost falls this many times in one, which is beyond chance too, and after the axes turn.
LEVEL_FALL = 3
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
# They descend to near the optimum first. So the discount waits until a stage cuts under this share of what it leaves.
LAST_FALL = 0.25
# The most costs that one search for a discount measures. Its bisections then resolve the discount to about 1e-4.
SEARCH_TURNS = 20
