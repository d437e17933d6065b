"""The tuning constants of identification from recorded steps, each with its reason."""

from typing import NamedTuple


class Tuning(NamedTuple):
    # Exact data would make every regression singular, so the outputs get white noise of this size, relative to their
    # spread. It is above the rounding of float32, and far below the noise of any sensor.
    dither: float = 1e-6
    # The filter assumes at least this much process noise, relative to the states' spread. That is ten times the
    # dither, so the filter of an exact plant is quick, and that of a noisy plant is not changed.
    least_process_noise: float = 1e-5
    # A filter forgets its start within the longest experiment, or within this many steps if all are shorter. The data
    # cannot vouch for a slower one, and a plant with no process noise would get one that never forgets.
    least_memory: int = 200
    # Experiments of one length are handled together. With more lengths than this, each is cut to one of four an octave.
    most_lengths: int = 32

    # The VARX model only starts the search, so its lag need not cover a slow filter. Its work grows as columns squared.
    longest_lag: int = 40
    most_regressors: int = 240
    # With fewer rows than this for each coefficient, AIC chooses lags that are far too long.
    rows_per_regressor: int = 5
    # Added to the diagonal of a regression on unit signals, so that an input that never moves gets no coefficient.
    ridge: float = 1e-7

    # The highest order that "auto" tries. The work of a refinement grows as its fourth power.
    highest_order: int = 20
    # The search for the order goes on past this many orders that are no better, since poles come in pairs.
    orders_without_gain: int = 2
    # The subspace method's models are rougher and cheaper than refined ones, so it looks further.
    first_orders_without_gain: int = 6
    # Innovations below this share of the outputs' spread are a simulator's slight nonlinearity, which ever more states
    # would mimic. A higher order must then cut them tenfold, as a true state does: that is this much deviance a step.
    nearly_exact: float = 1e-4
    tenfold_gain: float = 4.6
    # The start for a mode that the VARX model misses. Its time constant of 100 steps is a few times the longest lag.
    slow_pole: float = 0.99

    # A refinement ends once a step lowers -2 log likelihood by less than this: a fraction of one standard error.
    converged_deviance: float = 0.2
    most_iterations: int = 40
    # A model of another order is given up once this many steps like its last would not make it the best.
    patience: int = 10
    # A rough start needs a few damped steps, whose small gains say nothing of what is to come.
    damped_iterations: int = 3
    # Levenberg-Marquardt damping, relative to the diagonal: at the start, and the range in which a step is sought.
    first_damping: float = 1e-6
    least_damping: float = 1e-13
    most_damping: float = 1e3
    # The information matrix is summed over at most this many steps, into which longer data are folded. Its relative
    # error is then a few percent, which slows the search a little and does not move its end.
    information_steps: int = 4096
    # Directions whose share of a matrix is below this are rounding errors.
    rank_tolerance: float = 1e-13

    # The share of a log that is fitted before the test, as is usual. Of this many logs, whole ones are held out.
    training_share: float = 0.7
    many_logs: int = 10
    # The order and the delays are chosen from at most this many rows. All rows then refine the parameters.
    structure_rows: int = 50_000
    # Limits that keep a fit to minutes: inputs and outputs in all, and an order that is given.
    most_signals: int = 24
    highest_given_order: int = 50
    # Sums of squares of values up to this stay within float64.
    largest_value: float = 1e140
    # Logs whose sample times differ by less than this are of one plant: a clock's jitter moves the mean that much.
    sample_time_tolerance: float = 0.02
    # A signal whose mean is below this share of its spread was logged as a deviation, so its operating point is zero.
    negligible_mean: float = 0.25

    # Each step of delay is a state, and the design's work grows as the cube of their number.
    longest_delay: int = 200
    # The first guess of a delay uses this many past outputs, and at most as many inputs: enough for a few noisy lags.
    delay_search_lags: int = 10
    # Criteria that differ by less than this, a likelihood ratio of e, are as good as each other.
    equal_deviance: float = 2.0
    # A slow plant's first response is lost in the noise, so the guess may be off by a few steps.
    delay_slack: int = 3

    # An input is explained from this many past steps, which covers PID and most observers.
    excitation_lag: int = 20
    # An input needs this share of variation that nothing else explains. Rounding to three digits leaves a tenth of it.
    least_own_variation: float = 0.02
    # An input that stays the same in this share of the steps is made of steps. A random binary signal does so in half.
    held_share: float = 0.25

    # A simulation runs unbroken if noise would carry the plant less than this many of its spreads away. A plant in open
    # loop stays within one. Otherwise it is restarted when that drift reaches the second share.
    largest_drift: float = 2.0
    restart_drift: float = 0.5
    # From fewer rows, the size of the errors is itself uncertain by more than a tenth.
    least_held_out_rows: int = 50
    # A move of an input counts as a change from this share of its spread.
    least_change: float = 0.25
    # The best initial state can mimic the response to one change. With many, errors can be told from noise.
    least_changes: int = 2
    many_changes: int = 20
    # A simulation with this score explains nine tenths of the variance.
    good_score: float = 70.0
    # Errors are taken for noise up to this multiple of what the model expects, which allows for a slow disturbance.
    largest_error_ratio: float = 1.5
    # A likelihood ratio of e^5 in favour of the inputs having their fitted effect.
    least_input_evidence: float = 10.0

    # With this many draws, a share of 95% has a standard error of 1.5%.
    plausible_models: int = 200
    # The check of a loop grows as the cube of its order, so a model with a long delay gets fewer.
    plausible_large_models: int = 40
    least_stable_share: float = 0.95
    # The plausible VARX models must remember more than the controller that made the log, or its input stands in for
    # older outputs and seems well known. With half this lag, weakly excited loops passed that were in truth unstable;
    # with twice, short logs failed that were good.
    plausible_lag: int = 20
    # A longer log can afford more, up to the longest lag, and needs them: it resolves a slower controller's memory.
    steps_per_lag: int = 75
    # In multiples of the fitted model's largest weight of an input, which a poor log can make several times too small.
    input_prior_width: float = 3.0
    # A pole at 1 is estimated to within this many times 1 / steps, in 19 logs of 20 (Dickey and Fuller).
    drift_pole_error: float = 14.0
    # In a log so short that this error is larger, a drift cannot be told from a plant that is unstable.
    largest_drift_rate: float = 0.02
    # The input reaches a mode if its effect on it is this many standard errors from zero.
    reach_errors: float = 3.0


TUNING = Tuning()
