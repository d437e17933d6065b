"""The tuning constants of `Identify`, each with its reason."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Tuning:
    # The budget, in steps for each unknown. Exact steps need only a few to spare, a simulator's must show where the
    # model fails, and noise averages out as the root of their number.
    exact_steps: int = 3
    simulator_steps: int = 30
    noisy_steps: int = 1000
    # A step of a large simulator takes long to fit, so its budget stops here, or at what two rounds and the check need.
    most_simulator_steps: int = 20_000
    # The stability check of a simulator gets one step in this many, and at least this many more than n / 2 an episode.
    check_share: int = 5
    shortest_check: int = 4

    # The most states and inputs whose cost is fitted. That takes time of order (n + m)^6.
    largest_fitted_cost: int = 100
    # ... and whose products are regressed with instruments, which takes memory of order groups * (n + m)^4.
    largest_instrumented_products: int = 24

    # Each round multiplies the data by this much. Fits then take little time, and most steps use a recent gain.
    round_growth: int = 3

    # The most steps of an episode. Exact steps tell the most when they start afresh. Others need some 2n steps for the
    # inputs to reach every state, and in plain Python a start may be costly.
    exact_rollout: int = 3
    short_rollout: int = 8
    long_rollout: int = 32
    # Episodes get this many times longer after a round in which this share of their steps could be used, or else
    # half as long. They thus reach their full length within two rounds.
    length_growth: int = 4
    lasting_share: float = 0.75
    # An episode ends once a state is this many times its first scatter, so that a nonlinear plant stays near its
    # linearisation. A linear plant need only stay clear of rounding.
    reach: float = 5.0
    linear_reach: float = 100.0
    # A batch has room for at least this many steps, which spreads the fixed cost of updating the regressions ...
    fewest_batch_steps: int = 256
    # ... and for about this many numbers at most, since empty room takes time too. Shorter episodes see to that.
    most_batch_numbers: int = 2**21
    # Up to this many steps are taken, or a first round's, if that is more. The rest of the room allows for episodes
    # that are shorter than the longest.
    batch_rows: int = 8192

    # The scale of the first random inputs, before their cost is known. Small, where the plant may be nonlinear.
    first_sigma: float = 0.01
    first_linear_sigma: float = 1.0
    # A round raises that scale by at most this factor, since inputs too small to show their cost seem to be free.
    sigma_growth: float = 1e4
    # It is not lowered to within this many times the root of the rounding, as a cost with Q = 0 would ask.
    sigma_floor: float = 10.0
    # Inputs that turn out this many times too large would dominate all later fits, so their steps are dropped.
    sigma_excess: float = 10.0

    # The last round keeps near the equilibrium if the error is above this share of the tolerance by then. Without
    # noise, more steps of the same kind would not lower it.
    rough_share: float = 0.5
    # Its inputs are this much smaller, and it trusts steps within this share of the first scatter. That cuts the
    # effect of quadratic terms tenfold and of cubic ones a hundredfold, and stays far above the rounding of float32.
    local_scale: float = 0.1
    # Its episodes must last long enough to get there, and be many enough to start in every direction.
    local_rollout: int = 64

    # A simulator's mode that dies out more slowly than by this share a step, or over its longest episode, is taken to
    # be on the unit circle. Such a discount moves the gain of a loop that settles within an episode by under 1%.
    discount: float = 1e-5
    discount_over_an_episode: float = 0.01

    # A regressor is independent of the others if they leave this many roundings of it unexplained.
    rank_roundings: float = 10.0
    # A target is off by about this many roundings, from the plant's arithmetic and from the factorisation.
    target_roundings: float = 2.0
    # Regressors that are still dependent after this many steps for each will stay so.
    degenerate_steps: int = 2
    # A failure is put down to episodes that ended early if under this share of the steps could be used.
    usable_share: float = 0.5

    # The errors of a fit are carried to the gain in this many directions. A standard error is then known to 12%, and
    # exactly for a fit with no more unknowns than this. It is also the number of groups of the jackknife.
    error_directions: int = 32
    # Higher-order terms count once they are this many standard deviations above what noise gives: 1 in 100 by chance.
    higher_order_errors: float = 4.0
    # A fitted cost is blamed for having no minimum when its curvature is this many standard errors below zero.
    concave_errors: float = 4.0
    # In float64, exact steps leave only rounding, so a gain that is worse than this is badly conditioned.
    exact_float64_tolerance: float = 1e-6

    # The chance that a test for correlated residuals, for a hidden state or for random gains fires without cause.
    false_alarm: float = 0.002
    # The test for a hidden state looks at this many earlier inputs: all those of a short episode.
    input_lags: int = 7
    # An input's late effect is a hidden state once it is this share of its immediate effect. A smaller one, as from a
    # fast actuator, moves the gain by less than the tolerance under noise.
    late_effect: float = 0.05
    # Without noise, earlier inputs that explain this share of the residuals' variance show a hidden state too. Of
    # sensor noise that was not declared they can explain a half at most.
    explained_by_earlier_inputs: float = 0.9
    # Sensor noise biases a fitted cost by the square of the share that the fit leaves. Below this, that is nothing.
    unexplained_cost: float = 1e-3
    # Steps of the power iteration for the mean square. Random gains in a few places converge within a few.
    power_steps: int = 20


TUNING = Tuning()
