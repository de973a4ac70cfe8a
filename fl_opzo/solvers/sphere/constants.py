"""The sphere solver's tuned numbers. Lengths are in the units of a standardized table."""

# Calibration
LEAST_BUDGET = 100
MOST_CALIBRATION_STEPS = 16  # of four evaluations each
BUDGET_FOR_A_CALIBRATION_STEP = 20
STEEP_CALIBRATION = 0.1  # a distance: at 1, one row that is 10 deviations out would set τ and C for the whole run

# Stages and rounds
LEAST_ALLOWANCE = 6  # a step that measures, and one that doesn't
LEAST_ROUNDS, LEAST_COUPLED_ROUNDS = 8, 16  # of a stage: against the penalty's L, and against ADMM's ρ
ROUNDS_FACTOR = 4  # over the N at which the outer loop's N²/L equals the local steps' ηS
FAST_CONTRACTION = 0.3  # a stage that moved this share of the one before had rounds enough
COUPLING = 0.5  # ρ for a large λ, over the curvature
LEAST_COUPLING = 0.5  # ρ, times the distance that a round's steps go at a slope of 1

# Steps
STABLE_STEP = 0.9  # the longest η, times τ
NOISY_STEP = 2  # η, over D/√(C·S)
FLAT_STEP = 1e-8  # the least 1/η, over Δf
STEP_LIMIT, LEAST_LIMIT_RADIUS = 0.5, 0.3  # no step is longer than this share of r, or of that radius
REACH = 10  # the radius of the ball that steps stay in, over the distance from x₀
MEAN_WEIGHT = 3  # the most clients' worth that the mean model's movement counts for, under a small λ

# Smoothing
SMOOTHING, KINKED_SMOOTHING = 1.3, 0.55  # r, over (nσ/(Δf·√S))^¼
LAST_SMOOTHING, SMOOTHING_RATIO = 0.003, 2.5  # without noise: the last stage's most r, and from stage to stage
LEAST_SMOOTHING = 1e-6  # below it, rounding swamps the second differences

# Running means
CHECK_EVERY = 24  # steps between two measurements of τ and σ
REMEMBERED = 48  # of those measurements
CURVATURE_KEPT = 0.7  # the least share of τ that a round leaves
SPREAD_MEMORY, SPREAD_LEAST_STEPS = 3, 10  # C remembers this many rounds, of at least so many steps
GUESS_MEMORY = 4  # steps for each parameter

# What is left
GAIN_TO_GAP = 2  # without noise: F - F* over a stage's gain, where that equals the one before
LEAST_RATIO, MOST_KEPT = 0.25, 0.99  # the extremes that are accepted: of two gains, and of the gap that a stage leaves
MOVEMENT_KEPT = 1e-3  # the share of a stage's movement that forbids a stop, should its gain be nil by chance

# Fixed steps
BASELINE_ROUNDS, PAPER_ROUNDS = (
    500,
    10,
)  # the paper's steps lengthen with each round. Both hold unless the user sets them, or the local steps
LEAST_BASELINE_SMOOTHING = 0.01  # over the scale
PROBE_BIAS, PAPER_PROBE_BIAS = 0.12, 25  # how far the probes' values may be from the result's, over those at the start
