"""The tuning constants of the problems."""

# The stability check of a simulator.

# Episodes that started apart have met once they are this share of their widest gap apart. A smaller share would
# fail a plant with friction or a coarse sensor, which never comes fully to rest.
AT_REST = 0.05
# A loop hunts by a few roundings of a state that lies far from zero. That is rest too, if the gaps have halved.
REST_ROUNDINGS, LEAST_CLOSING = 4.0, 0.5
# A fitted loop counts as shrinking, or as growing, when its rate is this many standard errors from zero. The errors of
# a random walk are skewed, so under noise it takes more to pass one only about once in 1,000 checks ...
RATE_ERRORS, NOISY_RATE_ERRORS = 4.0, 4.5
# ... and this many roundings, since a loop that neither shrinks nor grows is fitted no better than that.
RATE_ROUNDINGS = 100.0
# The scatter of this many plausible loops gives that standard error within a fifth.
REFITS = 12
# Gaps below this share of the square root of the precision are too blurred by rounding to show a rate.
FAINT_ROW = 0.1
# Under noise the fit spans one of this many parts of an episode: long beside most disturbances, and few rows are lost.
SPANS = 8
# Its errors come from the scatter between this many stretches of each episode. Whole episodes of a random walk scatter
# too unevenly, and stretches much shorter than two spans would depend on each other.
STRETCHES = 4
# A direction has instruments if they pass the usual first-stage F test ...
FIRST_STAGE_F = 10.0
# ... with this much to spare, in chi-square. A pole is then known to 0.1, so that a fast one is never in doubt.
INSTRUMENT_STRENGTH = 100.0

# A jump of the state, as when an environment resets itself.

# It is a move of this many times the largest of the last few, in most episodes at once. Noise does that to one
# episode in some hundreds of steps, and to most of them never.
JUMP_RATIO, STEPS_BEFORE_JUMP = 5.0, 4
# It spans this share of the furthest that a state has gone so far. A reset spans half, a sensor's tick far less.
JUMP_SIZE = 0.1
# That distance counts as at least this share of the final one, so that the start of a blow-up is no jump.
LEAST_JUMP_UNIT = 0.1
# The state has by then gone this many of its last moves from x0. A late sensor starts suddenly too, but from x0.
UNDER_WAY = 2.0

# The test for hidden states.

# Random inputs have this share of the inputs' own range as their standard deviation, and so never reach half.
EXCITATION = 0.25
# In an unstable loop, only this many steps show the sizes that the plant is meant for ...
EARLY_STEPS = 8
# ... and a state that has gone this many times as far swamps all that the inputs did.
RUNAWAY = 30.0
# The longest delay that is sure to show, in steps. Each further lag costs the test a little of its power.
LONGEST_DELAY = 24
# The test is made for the states whose residuals look worst, up to this many, since each takes a fit of its own.
TESTED_STATES = 4
# An effect is beyond chance at this many standard errors: 3 in 100,000 for each state, if the instruments are strong.
CHANCE_ERRORS = 4.0
# In differenced data the instruments are weak beside sensor noise, which can double the statistic.
EVIDENCE_FROM_DIFFERENCES = 2.0
# An effect matters if it is this share of the whole response. Without noise, a mild nonlinearity is beyond chance
# too, but it leaves under half of that. So does an actuator's pole of 0.02, which hardly moves the best gain.
HIDDEN_EFFECT = 0.02
# A fainter one, still well above rounding and a physics engine's tolerance, matters if the fit misses this share of
# the steps from x0. That takes an actuator's pole of about 0.02 again ...
FAINT_EFFECT, FIRST_STEP_EFFECT = 1e-3, 0.05
# ... and if this share of the residuals is a linear response to the inputs. Of a nonlinearity's, little is.
LINEAR_SHARE = 0.5
# Residuals are taken to hold at least this share of white noise, which keeps their covariance definite in float32.
WHITE_SHARE = 1e-4
# Regressors that differ by fewer roundings than this count as one, as the outputs in a window without noise do.
RIDGE_ROUNDINGS = 100.0

# A zero at 1, in a plant with integral action whose loop does not come to rest.

# The summed errors follow the states beyond doubt if a fit leaves this share of their response, as rounding does ...
EXACT_FIT = 1e-3
# ... or, under noise, if it leaves this share and no more than chance would. Without such a zero it leaves most.
FAIR_FIT = 0.3
# That takes episodes that stay in range for this many steps, so that no mode has grown to swamp the others.
LASTING_STEPS = 64
# A known plant has one if its system matrix at z = 1 loses rank to this share of the digits. Rounding takes the rest.
RANK_DIGITS = 0.75

# Inputs in an environment with a bounded action space.

# Learning starts from u = 0 if that lies this share of the range from both its ends, and otherwise from its middle.
ROOM_AROUND_ZERO = 0.05
# Environments write "no bound" as infinity, or as the largest float32.
NO_BOUND = 1e30
# A run's last episodes show the policy that it ended with; this many hold about one stage of a small plant.
RECENT_EPISODES = 40
# One clipped step spoils an episode's cost, so clipping is blamed for a failure if it touched this share of them.
CLIPPED_EPISODES = 0.25
# A gain whose inputs are clipped on this share of all steps is not the law that the plant follows.
CLIPPED_STEPS = 0.5

# The window of a controller that sees only outputs.

# The longest that is looked for, unless the plant has more states. The learner's unknowns grow as its square.
LONGEST_WINDOW = 16
# Episodes for each coefficient of the regression on a whole window: twice the least, or enough to average out noise ...
EPISODES_PER_UNKNOWN, NOISY_EPISODES_PER_UNKNOWN = 2, 16
# ... and some more, so that the smallest plant has residuals to judge by.
SPARE_EPISODES = 16
# The episodes that end soonest are left out, up to this share, so that a few do not shorten all the others.
DROPPED_EPISODES = 0.25
# Singular values below this are float64's rounding of columns that depend on each other ...
DEPENDENT_COLUMN = 1e-13
# ... and below this share of the largest, float32's rounding of a direction in which x0 does not vary.
FIXED_DIRECTION = 1e-6
# A tracked output is a combination of the measured ones if it is that to float32's precision.
COMBINATION_TOLERANCE = 1e-6
# An output has an innovation if the ones before it leave this many roundings unexplained; fitting them leaves a few.
INNOVATION_ROUNDINGS = 200.0
# Innovations beyond the plant's own number of states are further states only if they end in a drop by this factor.
# Those of a nonlinearity fade step by step.
RANK_GAP = 100.0
# Under noise no window is exact. A quadratic cost grows with the variance of the errors in predicting the coming
# outputs, so the default keeps each such variance within this share of that of the longest window. Half of it
# would take a window that is a quarter longer, and the learner's work grows as the fourth power of that.
COST_GIVEN_UP = 0.1
# Outputs are predicted up to this share of the longest window ahead: an error in a speed takes as long to show.
LOOK_AHEAD = 0.5
# A window whose error in the next output is worse by this factor misses a state, rather than some averaging.
FAR_FROM_BEST = 10.0
# A mode is hidden if the outputs leave this share of its spread open. Without noise the share is near 0 or near 1.
HIDDEN_SHARE = 0.7
# Noise and nonlinearity blur a hidden mode's pole, so a failure is blamed on one that is this near to unstable.
HIDDEN_MARGIN = 0.01

# The size of the random inputs that fill a window. It need only be right within a small factor.

# The first guess for a plant that may be nonlinear or fragile.
SMALL_INPUT = 0.01
# Each round plays this many episodes without input, which give the cost's spread within about a quarter ...
SCALE_EPISODES = 8
# ... of this many steps, so that an input reaches a position through a speed.
SCALE_STEPS = 3
# A round changes the size by at most this factor, and these rounds then span every unit in use.
SCALE_CHANGE, SCALE_ROUNDS = 1e3, 6
# The rounds end once no size changes by this factor.
SCALE_SETTLED = 3.0
# An input that ended its episode shrinks by this factor, and one that was clipped to this share of what was applied.
SCALE_AFTER_FAILURE, SCALE_OF_RANGE = 0.1, 0.3

# How episodes are played.

# A step of more operations than this takes seconds to compile, for each copy of it in the solver.
LARGE_STEP = 2000
# The most steps of a wrapped plant's rollout. An LQR's closed form allows far more than could be stepped through.
LONGEST_WRAPPED_ROLLOUT = 2**17

# The stability check of an LQR.

# Merely rounding A to float32 moves the optimum by about 1e-8 for each step that the loop needs to die out.
FLOAT32_STEPS = 2**13
