"""The tuning constants of least squares."""

# A gain has no relative error if it is 0. One within this many roundings of 0, at the size where gains matter, is 0.
ZERO_ROUNDINGS = 30.0

# Least squares: which fits count.

# A misfit above this share of the cost can bias the gain by more than its error bar shows: by about half as much.
# So without a budget, a `tolerance` above the default allows for more, in proportion.
MISFIT = 0.02
# One above this share leaves nothing to build on, so the stage is dropped and the rollouts are halved.
GROSS_MISFIT = 0.2
# After this many dropped stages, shorter rollouts are not the cure.
SETBACKS = 6
# Summing a rollout leaves a misfit of up to this many roundings of its cost.
ROUNDING_MISFIT = 100.0
# On one episode, the cost of a linear plant is a parabola in u0 whose curvature no noise changes. Repeated queries
# that keep to that within this share, which float32 observations allow, show that a misfit is noise.
PARABOLA = 1e-4

# Least squares: when the horizon is long enough.

# Without noise, a gain and a cost that change by under this share are ready for a leap in the horizon. Where a leap
# is free, by under the second, which two more steps of policy iteration square twice.
CALM, NEAR = 1e-4, 3e-2
# They have settled if the leap changes them by under this share. What is left is about its square.
STILL = 1e-6
# A cost that keeps growing need not matter, if the gain would stay within `tolerance` for this many times as long.
PATIENCE = 100.0
# Under noise, a cost that a doubling moves by this share is about its square from the limit.
NOISY_CALM = 0.15
# Across a leap it may then move by this share, and the gain by this share of `tolerance`.
NOISY_STILL, NOISY_STILL_GAIN = 0.05, 0.25
# Once calm, all later doublings together move the gain by less than this share of what the last one did.
HORIZON_BIAS = 1 / 3
# Under noise, a mode slower than the horizon may hide this many tolerances at most. It is a bound that few reach.
HIDDEN_BIAS = 1.5
