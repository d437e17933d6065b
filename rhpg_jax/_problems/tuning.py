"""The tuning constants of the problems."""

# The stability check of a simulator.

# Episodes that started apart have met once they are this share of their widest gap apart. A smaller share would
# fail a plant with friction or a coarse sensor, which never comes fully to rest.
AT_REST = 0.05
# A fitted loop counts as shrinking, or as growing, when its rate is this many standard errors from zero. By chance a
# random walk gets that far less than once in 1,000 checks.
RATE_ERRORS = 4.0
# ... and this many roundings, since a loop that neither shrinks nor grows is fitted no better than that.
RATE_ROUNDINGS = 100.0

# Clipped inputs, in an environment with a bounded action space.

# A run's last episodes show the policy that it ended with; this many hold about one stage of a small plant.
RECENT_EPISODES = 40
# One clipped step spoils an episode's cost, so clipping is blamed for a failure if it touched this share of them.
CLIPPED_EPISODES = 0.25
# A gain whose inputs are clipped on this share of all steps is not the law that the plant follows.
CLIPPED_STEPS = 0.5

# The window of a controller that sees only outputs.

# An output is news if the ones before it leave more than this many roundings unexplained; fitting them leaves a few.
SURVEY_ROUNDINGS = 200.0
# News beyond the plant's own number of states is a further state only if it ends in a drop by this factor.
# That of a nonlinearity fades step by step.
CLIFF = 100.0
# Under noise no window is exact. The default predicts each output within this factor of the best that was tried ...
NEAR_BEST = 1.15
# ... and one that is worse by this factor misses a state, rather than some averaging.
FAR_FROM_BEST = 10.0
# A mode is hidden if the outputs leave this share of its spread open. Without noise the share is near 0 or near 1.
HIDDEN_SHARE = 0.7
# Noise and nonlinearity blur a hidden mode's pole, so a failure is blamed on one that is this near to unstable.
HIDDEN_MARGIN = 0.01

# The stability check of an LQR.

# Merely rounding A to float32 moves the optimum by about 1e-8 for each step that the loop needs to die out.
FLOAT32_STEPS = 2**13
