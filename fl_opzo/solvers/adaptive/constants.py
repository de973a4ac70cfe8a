"""The adaptive solver's tuned numbers. σ is the noise, τ the curvature, q a second difference and δ its target."""

# Calibration's budget
LEAST_BUDGET = 30
CALIBRATION_SHARE = 0.15  # of the budget,
SMALL_CALIBRATION, SMALL_CALIBRATION_PART = 40, 3  # or so many calls, if that is more and a third of it at most
REPEATS_PART, FEWEST_REPEATS, MOST_REPEATS = 10, 4, 16  # at the start: a tenth of calibration's calls, within these
FLAT_REPEATS = 200  # more, if no axis shows a change
ENOUGH_TO_REPEAT = 60  # calls, from which the first change that is seen is checked for noise

# Calibration's search along an axis
NO_NOISE = 8  # a change of this many σ is no noise
NO_NOISE_AT_PROBES = 4  # the same for σ as it is measured at the probes, from few repeats
TRIES, BLIND_TRIES = 12, 9  # the latter while nothing has changed at all
SAME_CURVATURE, SIMILAR_CURVATURE = 0.35, 1.4  # differences of logarithms: between two lengths, and between axes
RECENT_AXES = 15  # that an axis is compared with
QUANTUM_TRIALS: tuple[float, ...] = (1e-6, 1e-4, 1e-3, 1e-2, 0.1, 0.3)  # shares of a probe, to find a step function
SIMPLEX_FREEDOM = 10  # the most weights that can gain independently, since they compete for one unit of mass
WALL = 100  # a rise of this many times what was expected is no slope

# Pooling the clients' calibrations
NOISELESS, NOISELESS_LEAST_N = 1e-2, 10  # σ·max(n, 10)/δ, below which there is no noise to speak of
LARGE_SIMPLEX = 20  # weights, from which a noisy simplex is probed two at a time

# Stages and rounds
NOISELESS_STAGES = 6  # of equal length, since with no noise to average, restarts cost nothing
LEAST_ROUNDS = 15
ROUNDS_FACTOR = 6  # over √(L/μ), to gain an order of magnitude between restarts
SCARCE_ROUNDS = 0.75  # the rounds that a stage may ask for, over the steps in the whole budget
COUPLING = 0.5  # ADMM's ρ for a large λ, over the curvature

# Probes. ℓ is a probe's squared length, over r². Two sizes show how far the loss is from a parabola; one is more exact.
WIDE, NARROW, EVEN, ALONG_PATH = 2.0, 0.5, 1.25, 0.25
PAIRS, FEW_PAIRS, FREEDOM_FOR_PAIRS = 4, 2, 5  # random directions in a step, and the dimension from which it has more
STAGES_WITH_PATH = 2
DEPTH_IN_NOISE, DEPTH_IN_QUANTA, DEPTH_IN_VALUE = 0.3, 10, 1e-13  # the least δ: in σ, quantization steps and |f|

# Sizing δ at a restart
HELD = 0.7  # q over δ: below it the reach holds the probes back along some directions
DEPTH_IN_GAIN, AMPLE_DEPTH = 0.5, 1000  # the largest δ of any use then: over the last stage's gain, or over σ
SHARPEST_FOCUSING = 1e-3  # the least factor for δ from that, since a stage may gain nothing by chance
SKEW_TO_VARIANCE = 6.25  # D's variance over the estimate's
SHIFT_BIAS = 0.2  # the share of a shifted centre's rise that the parabola leaves uncorrected

# Steps
DAMPING, LAST_DAMPING, DAMPED_FREEDOM = 1.5, 4.5, 10  # inertia against noise, up to so many dimensions
LEAST_CURVATURE_SHARE = 0.02
CURVATURE_ERRORS, SECOND_DIFFERENCE_NOISE = 1.5, 2.8  # standard errors by which q must show, and q's deviation in σ
STEEPEST = 4.0  # the most that a pair's slope may differ from g's, in units of τ·length + σ/length
GRADIENT_RATE = 0.1
LAZINESS = 0.5  # the boundary's force is remembered for this share of the steps so far
NOISE_RATE = 0.1  # the least weight of a new measurement of σ
LEAST_WEIGHT, ENTROPY_INERTIA = 1e-3, 0.4  # in the entropy geometry: times n; and over the metric's

# Following the curvature, from each pair's ε = q/(ℓδ) - 1
ERROR_VARIANCE = 4.5  # of ε, over (σ/δ)²
RATIO_LIMIT = 4  # q/(ℓδ) is clipped to this, plus what is clearly no noise
FAILED_RATIO = 3  # what a failed pair counts as
MOST_RESTRAINT = 4  # what a probe beyond the reach adds to ε
CURVATURE_RATE, CURVATURE_PATIENCE = 0.3, 15  # τ's step in logarithms, which slows by this many times ε's variance
LARGEST_FULL = 64  # parameters, beyond which the metric is diagonal
METRIC_RATE, METRIC_CORRECTION = 1.5, 0.35  # the largest rate, and half the most of the error that a round corrects
DIAGONAL_SPREAD = 8  # stands in for n: a diagonal has far fewer entries for the scatter to spoil

# What is left
FAINT = 1e-3  # the share of δ below which a change is none, if there is no noise
