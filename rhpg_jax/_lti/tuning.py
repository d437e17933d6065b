"""Every limit and tolerance of this package, with its reason."""

# Riccati and Lyapunov equations in JAX.
MAX_DOUBLINGS = 48  # 2^48 steps; a loop that is slower is on the unit circle for any purpose
MAX_NEWTON_STEPS = 100  # far from the solution, or at a double root, each step only halves the error
DOUBLED_ENOUGH = 1e-4  # the size of the loop's power at which doubling hands over to Newton's method
ROUNDINGS_IN_A_STEP = 4  # the error of one evaluation of the Riccati equation, in units of eps times its terms
ROUNDING_MARGIN = 8  # a true solution still stabilises when it is lowered by this many times its rounding
LOW_PRECISION = 1e-3  # the share of the gain's cost, or of the curvature, that rounding may leave in doubt

# The same in float64 on the host.
HOST_DOUBLINGS = 64  # more than float64 can tell from infinity
CONFIRMING_STEPS = 8  # of Newton's method on SciPy's answer: a good one takes two, and a bad one goes to `dare`
CONFIRMED = 1e-11  # the relative change of the gain that confirms it
CLEARLY_INSIDE = 1 - 1e-6  # nearer to the unit circle, only `dare` can tell the causes of a failure apart
ZERO_GAIN = 1e-26  # the share of the optimal cost below which a gain is rounding: the square of 1e-13

# The same without JAX.
RICCATI_STEPS = 4096  # where SciPy fails: a loop that is not stable after this many is seldom made so by more
FAINT_TERMINAL = 1e-6  # of Q, as the terminal weight of those steps: it shows every unstable mode, and spoils no game
POLICY_ITERATIONS = 30  # from a rough start each one only halves the error at first
SETTLED = 1e-10  # the relative change of P at which they stop
ROUGH = 1e-4  # rounding may keep the change above that; but above this there is no solution
UNWEIGHED = 1e-10  # a state whose cost is below this share of the largest is not judged by its own rounding
INSIDE = 1 - 1e-9  # a mode that no gain moves from the unit circle is computed about this close to it

# Modes that no input reaches or no cost sees. A fault that these miss still gets a status.
ON_CIRCLE = 1e-12  # the distance from the unit circle that counts as none
MAX_STATES = 200  # each candidate mode costs a singular value decomposition; above this, leave it to the status
CLUSTER = 1e-4  # how far rounding scatters an eigenvalue that is repeated four times
ZERO_ENTRY = 1e-12  # of a direction whose largest entry is 1
CERTAIN = 1e-13  # what may be left of w'[A - eigenvalue I, B], relative to its terms, entry by entry
ROUNDINGS_IN_A_WEIGHT = 8  # Q - S R^-1 S' is zero where it is below this many roundings of Q
# Where the inputs' cost is looked at: two points outside the poles, as multiples of their radius, and two inside the
# unit circle. They are arbitrary, so that a plant is unlikely to have a zero at them all.
FAR_POINTS, NEAR_POINTS = (1.1, -1.7), (0.0731, -0.6173)

# Weights, which people print with few digits or compute in float32.
WEIGHT_SLACK = {64: 1e-6, 32: 1e-5}  # the asymmetry or negative eigenvalue that is let pass, by the bits of a number
SMALLEST_ROW = {64: 1e8 * 2.0**-52, 32: 1e-2}  # of the largest entry: smaller rows are judged by its rounding
ROUNDINGS_FOR_DEFINITE = 4  # the least eigenvalue of a definite matrix whose diagonal is 1

# Peaks over frequency.
THIN_MARGIN = 0.25  # below this disk margin a gain that is 30% off, or 14 degrees of phase, may make the loop unstable
GRID = 128  # frequencies, spaced evenly; and as many more, spaced evenly in their logarithm
BESIDE_A_POLE = (-2, -1, -0.5, 0, 0.5, 1, 2)  # more frequencies, in units of its distance from the unit circle
PEAKS = 4  # the highest local maxima on the grid, which are refined: the grid may misjudge one by a tenth
PEAK_WIDTH = 1e-4  # of the grid's spacing, to which a peak is located; its height is then right to the square of that
BALANCING_SWEEPS = 20  # Osborne's iteration only has to give the search a start
FAINTEST_COUPLING = 1e-20  # of the largest entry, in place of 0: a triangular matrix has no best scaling
SCALING_RANGE = 20.0  # how far, in its logarithm, the search may take a scale from that start
