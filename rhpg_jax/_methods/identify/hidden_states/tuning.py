"""The tuning constants of `Identify(order=...)`, each with its reason."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Tuning:
    # Limits.

    # All steps are kept, since each fit reads them again.
    max_steps: int = 2_000_000
    # Of states, outputs and inputs together. The fit of the cost has half the square of this many unknowns.
    max_size: int = 80
    # "auto" allows a state for each output, this many steps of delay for each input, and `spare_states` more.
    delay_states: int = 3
    spare_states: int = 8

    # The budget.

    # By default. Under noise, the excess cost falls as 1 / steps, and this many bring a small plant under 1%.
    noisy_steps: int = 50_000
    # Without noise the steps only have to find a stabilising controller, and then to validate it.
    exact_steps: int = 5_000
    # The fewest for each input and output: a first round, a few more, and the validation.
    least_steps_per_signal: int = 300
    # A first round of this share of the budget leaves room for several that fail.
    first_round: float = 0.01
    # ... but it has this many steps for each input and output, so that a first model can be fitted.
    first_steps_per_signal: int = 50
    # The steps so far grow by this factor in a round whose episodes are cut short, so that few are spent so ...
    slow_growth: float = 1.6
    # ... and otherwise by this one, so that all fits together take little longer than the last.
    fast_growth: float = 3.0
    # The share that validates the controller. The controller does without it, which adds a sixth to its excess cost.
    validation: float = 0.15

    # A round stops early once this many episodes, and most of them, have failed ...
    failures: int = 12
    # ... if the rounds before it gave this many steps. Until then, failed episodes are how the plant is learnt ...
    mature_rows: int = 500
    # ... and at most this often, since each stop costs a fit.
    retries: int = 4

    # Episodes.

    # Enough for a first model of several lags. An unstable plant is stopped sooner.
    first_length: int = 32
    shortest_length: int = 12
    # Long episodes show the steady loop, which is what the Kalman filter is for ...
    longest_length: int = 500
    # ... but the budget must hold this many, so that the validation has several starts.
    least_episodes: int = 40
    # Where only an episode's total cost is told, each episode is one row of the cost's fit.
    length_with_totals: int = 48
    # Fits leave out this many first steps of a long episode, which is more than most delays.
    start_up_steps: int = 10
    # Episodes have lasted if this share of their steps was usable.
    lasting_share: float = 0.75
    # An episode ends once an output is this many times its first spread from its first mean. That leaves an unstable
    # plant time to show its dynamics, and a nonlinear one little time to leave its linear range.
    first_range: float = 10.0
    first_linear_range: float = 100.0
    # Under a controller the range covers this many times the largest output that the model expects ...
    expected_range: float = 5.0
    # ... but a poor model may widen it by no more than this in a round.
    range_growth: float = 4.0

    # Until a plant that may be nonlinear has been held, its fits ignore what is below this share of the outputs.
    blur: float = 0.02

    # The random inputs.

    # The first try is small where the plant may be nonlinear.
    first_sigma: float = 0.01
    first_linear_sigma: float = 1.0
    # Pulses are tried on this many starts, for this many steps: time for an input to reach a weighted state.
    pulse_starts: int = 8
    pulse_steps: int = 3
    # Each try changes the scale by up to `pulse_change`, so these many cover twelve decades each way.
    pulse_tries: int = 6
    pulse_change: float = 100.0
    # A scale within this factor of its aim is left alone, and a fitted model changes it by no more.
    sigma_change: float = 3.0
    # An input that was clipped is tried again at this share of what the plant let through.
    clipped_share: float = 0.3
    # Where the plant may be nonlinear, the first scale may fall to this share once a model is known, to stay near rest.
    nonlinear_sigma: float = 0.3

    # The fit of the cost.

    # Every direction gets this share of the largest weight, so that the Riccati equation sees every mode.
    least_curvature: float = 1e-7
    # A state that only a reset stirs, as in a delay line, has collinear products. Directions of the regression below
    # this share of its largest count as open: it is ten times the error of an exact plant's fitted states.
    cost_rank_tolerance: float = 1e-5
    # The search along them for a convex cost takes this many steps, which is a few hundredths of a second.
    convexity_iterations: int = 500
    # Further rows add time but no accuracy to speak of.
    cost_rows: int = 40_000

    # Fictitious noise on the states and on the outputs, as shares of their spread.

    # Under noise it only bounds the filter's gain, and is far below any noise that matters to the cost.
    fictitious_noise: tuple[float, float] = (1e-3, 1e-3)
    # Without noise the spread of the initial states sets the filter. This much more lets it bear a slight nonlinearity,
    # and adds only a hundredth to that variance.
    fictitious_noise_alone: tuple[float, float] = (0.1, 0.01)

    # The status.

    # The default tolerance, on the cost above the optimum. It is that of the other methods' gains under noise.
    tolerance: float = 0.05
    # The share of the validation's episodes that must last. A few wide starts may be beyond any linear law.
    validated_share: float = 0.9
    # Of this many plausible models, the controller must stabilise that share ...
    plausible_models: int = 100
    stable_share: float = 0.95
    # ... and it is compared with the optimum of this many.
    compared_models: int = 15
    # Random inputs of this share of sigma keep that comparison defined for a plant that nothing else disturbs.
    comparison_sigma: float = 1e-3
    # A cost is taken to be discounted if it falls to this share of itself. A slower discount hardly moves the gain.
    faded_cost: float = 0.8
    # An unseen mode is unstable if the cost that the model leaves unexplained grows by this factor along an episode ...
    unexplained_growth: float = 2.0
    # ... to more than this share of the cost's spread.
    unexplained_share: float = 0.05


TUNING = Tuning()
