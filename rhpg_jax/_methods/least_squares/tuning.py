"""The tuning constants of least squares, each with its reason. Those of the fit itself are in `common/tolerances`."""

# ---- The size of a problem.

MAX_SIZE = 100  # n + m: 5,050 unknowns, a few seconds and about a gigabyte for each stage

# ---- The forecast of a run's time. Only its order of magnitude matters.

TYPICAL_STAGES = 12  # of a run that chooses its horizon
TYPICAL_ROLLOUT = 200  # steps, unless `max_steps` is less
FLOPS = 5e10  # of a QR factorisation on a few cores
HOST_STEP_SECONDS = 3e-5  # a step of a quick simulator in plain Python, with its policy
LONG_RUN_SECONDS = 300  # from here on, a user is warned

# A game's search may wander before it nears the saddle point, so it gets this many stages. See `game`.
GAME_STAGES = 128

# ---- The queries in one block, as (a, b) in a d + b for d unknowns.

EXACT_BLOCK = (1.1, 2)  # in float64, a few spare queries keep the regression well conditioned
SIMULATED_BLOCK = (2, 8)  # more of them average out rounding, and expose a cost that is not quadratic
NOISY_BLOCK = (3, 24)  # the mean of many such fits is then nearly as good as one fit to all their queries
LEAST_SPARE_QUERIES = 8  # under noise, when the linear terms of a large plant use up the others

# ---- Which fits can be used. "Lack of fit" is what the quadratic does not explain, as a share of the cost.

# More than this can bias the gain by more than its error bar shows: by about half as much.
LACK_OF_FIT = 0.02
# More than this leaves nothing to build on, so the stage is dropped and the rollouts are halved.
GROSS_LACK_OF_FIT = 0.2
# After this many dropped stages, shorter rollouts are not the cure.
MAX_DROPPED_STAGES = 6
# Summing a rollout leaves a residual of up to this many roundings of its cost.
SUM_ROUNDINGS = 100.0
# A rounding of the state moves a cost, which is its square, by twice the share. Twice that leaves room for chance.
STATE_ROUNDINGS = 4.0
# A cost is blamed for having no minimum only if its curvature is negative by this many times the fit's resolution.
CONCAVE_MARGIN = 3.0
# A gain has no relative error if it is 0. One within this many roundings of 0, at the size where gains matter, is 0.
ZERO_ROUNDINGS = 30.0
# Errors are relative to at least this share of that size, so that a tiny gain need not be known to many digits.
NEGLIGIBLE_GAIN = 1e-7
# Exact costs leave so few spare queries that a state's own cost can be off by this many times the residual.
# Taken for real changes, those errors prolong a search in float32.
HIDDEN_RESIDUALS = 200.0

# ---- Exploration.

# Where exploration seems to do harm, its spread shrinks by this factor ...
SHRINK = 4.0
# ... until the exploration ratio is down to this. What still goes wrong then is due to x0.
MIN_RATIO = SHRINK**-4
# A residual above this share of the cost moves a gain by about 1%, so less exploration is worth a trial.
NOTABLE_RESIDUAL = 3e-3
# The trial is a success if it cuts the gain's error to this share. A smaller cut may be chance.
TRIAL_SUCCESS = 0.7
# After this many failed trials, the residual is put down to x0.
MAX_FAILED_TRIALS = 2
# x0 is free of cost if, after this many rescalings, it costs under this many roundings of what the exploration does.
# That takes a plant whose best cost is zero, such as a stable one with Q = 0.
FREE_STATE_RESCALINGS, FREE_STATE_ROUNDINGS = 2, 1e3
# Process noise in a cost grows with the exploration, so a gain's error levels off once the input causes most of it.
# Aiming for these shares about halves the error. The search stops short, since it must see the cost of x0.
SEARCH_NOISE_SHARE, FINAL_NOISE_SHARE = 0.3, 0.6
# A measured share is rough, so it is kept within these limits, and the ratio changes by a factor within the next.
NOISE_SHARE_LIMITS, RATIO_CHANGE_LIMITS = (0.01, 0.9), (0.25, 8.0)
# Beyond this exploration ratio, rounding in float32 starts to hide the cost of x0.
MAX_RATIO = 1e4

# ---- How long a gain may be held.

# A cost has blown up if it is this many times what x0 accounts for. One x0 in a million costs that much by chance.
BLOW_UP = 30.0
# A cost may also exceed its forecast by this many standard deviations.
FORECAST_ERRORS = 4.0
# A hold is safe after this many test queries in a row. One x0 alone may miss the unstable direction.
HOLD_TESTS = 2
# One that is not safe is cut by this factor, and tested again.
HOLD_CUT = 4.0
# In a noisy LQR's rollouts of more steps than this, the noise that they gather hides all else.
LONGEST_NOISY_HOLD = 2.0**14

# ---- The search for the horizon.

# A jump multiplies the hold by this, so that a mode too slow to show in one doubling gives itself away ...
JUMP = 64.0
# ... or, under noise, the horizon by this, since long rollouts gather noise.
NOISY_JUMP = 16.0
# Without noise the hold grows by these factors, which leaves a slow plant more stages to bootstrap, where the horizon
# is plainly far too short ...
FAST_GROWTH, SIMULATED_FAST_GROWTH = 8.0, 4.0
# ... which is where a stage's change is still above this share of the one before.
SLOW_PROGRESS = 0.6
# Beyond this many steps of a simulator, a falling cost shows a gain that is still improving, and longer rollouts can
# wait. Without this, an upright pendulum takes over twice the steps.
IMPROVING_HORIZON = 8
# A cost that keeps growing need not matter, if the gain would stay within `tolerance` for this many times as long.
# Without this, a slow mode that the gain ignores makes a good run TOO_SHORT.
PATIENCE = 100.0

# Without noise, a change under this share, or under this many square roots of a rounding, calls for a jump.
SMALL_CHANGE, SMALL_CHANGE_ROOTS = 1e-4, 10.0
# Where a jump is free, so does one under this share, which two more steps of policy iteration square twice.
CLOSED_FORM_SMALL_CHANGE = 3e-2
# The search has converged if the jump changes gain and cost by under this share. What is left is about its square.
CONVERGED_CHANGE = 1e-6
# A small change that rises again after this many in a row is rounding, which no residual shows. Without this, a
# search in float32 can go on to its last stage.
ROUNDING_FLOOR_STAGES = 4
# A bootstrapped stage adds only one rollout to the horizon, so its gain must keep within this share of `tolerance`.
BOOTSTRAPPED_TOLERANCE_SHARE = 0.1
# Bootstrapped stages are compared once the horizon has grown by this factor: a doubling, give or take a step.
# Compared sooner, a slow plant's stages agree long before its gain has converged.
BOOTSTRAPPED_GROWTH = 1.9
# A fitted cost-to-go is not bootstrapped if the prior on its constant has more leverage than this. The horizon
# then stops growing, and a run that took it to grow on would call a wrong gain OK.
MAX_CONSTANT_LEVERAGE = 0.5

# Under noise, a cost that a doubling moves by this share is about its square from the limit.
NOISY_SMALL_CHANGE = 0.15
# Across a jump it may then move by this share, and the gain by this share of `tolerance`.
NOISY_CONVERGED_COST, NOISY_CONVERGED_GAIN = 0.05, 0.25
# Two noisy stages agree by chance unless the second is this many times as long, and has this many steps.
NOISY_LEAST_GROWTH, NOISY_LEAST_HORIZON = 1.5, 4

# ---- Averaging out a mild lack of fit, without a budget.

# Without that last stage, many mildly nonlinear plants miss `tolerance`. These are the most blocks in it. Plain
# Python is slower, so it gets fewer.
MAX_AVERAGED_BLOCKS, MAX_AVERAGED_HOST_BLOCKS = 64, 16
# It gets this many times the blocks that would just meet `tolerance`, since the error that says so is rough.
AVERAGING_MARGIN = 2.0

# ---- Sharing out a budget.

# Without `horizon=`, a budget must pay for this many blocks, or the search has no room.
LEAST_BLOCKS = 32
# A stage of the search gets one part in this many of the budget, and a check one in this many of what is left.
# Without the checks, a horizon that noise let pass makes the error bar too narrow.
SEARCH_PARTS, CHECK_PARTS = 48, 6
# A stage of the search ends early once its errors are this share of the changes that it must detect. That
# leaves more queries for the final stage.
PRECISE_SHARE = 1 / 8
# The search gives up once it has spent this share of the budget, so that the rest can still give a gain.
SEARCH_SHARE = 0.6
# It also gives up once only this many stages may follow, so that a check and the final stage still fit.
CLOSING_STAGES = 2
# Rollouts average at most this many steps for each query of the budget, which bounds a run's time ...
STEPS_PER_QUERY = 1024
# ... and a stage of the search gets one part in this many of the steps that are left.
SEARCH_STEP_PARTS = 16
# An LQR's final stage gets fewer queries for rollouts longer than this, down to this share, so that a search that
# overshot by chance does not make one run far longer than the others.
LONG_ROLLOUT, LONG_ROLLOUT_SHARE = 256, 0.5
# With a fixed horizon, the earlier stages share one part in this many. Their errors reach the last gain squared.
EARLIER_STAGES_PARTS = 2

# ---- The error bar.

# Once a doubling changes little, all later ones together move the gain by less than this share of what it did.
# Without this part, 95% bars hold the truth only some 90% of the time.
HORIZON_BIAS = 1 / 3
# Under noise, a mode slower than the horizon may hide this many tolerances at most. It is a bound that few reach.
# Without it, gains that are off by many tolerances are OK.
HIDDEN_BIAS = 1.5
# Each step is taken to forget at least this share of an excess cost, and to keep as much, so that sums stay finite.
LEAST_FORGETTING = 1e-6

# ---- The test for noise that nobody declared.

# It plays this many episodes, of this many steps, which is enough for the input to meet what is not linear.
NOISE_TEST_EPISODES, NOISE_TEST_STEPS = 6, 16
# On one episode, the cost of a linear plant is a parabola in u0 whose curvature no additive noise changes. Queries
# that keep to that within this share, which float32 observations allow, show that a residual is noise.
PARABOLA = 1e-4
