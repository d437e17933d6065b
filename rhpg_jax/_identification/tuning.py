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

    # A refinement ends once a step lowers -2 log likelihood by less than this: a fraction of one standard error.
    converged_deviance: float = 0.2
    most_iterations: int = 40
    # A model of another order is given up once this many steps like its last would not make it the best.
    patience: int = 10
    # Levenberg-Marquardt damping, relative to the diagonal: at the start, and the range in which a step is sought.
    first_damping: float = 1e-6
    least_damping: float = 1e-13
    most_damping: float = 1e3
    # The information matrix is summed over at most this many steps, into which longer data are folded. Its relative
    # error is then a few percent, which slows the search a little and does not move its end.
    information_steps: int = 4096
    # Directions whose share of a matrix is below this are rounding errors.
    rank_tolerance: float = 1e-13


TUNING = Tuning()
