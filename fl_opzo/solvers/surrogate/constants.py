"""The surrogate solver's tuned numbers. Lengths are in the frame's units, and values in units of a client's size."""

from fl_opzo.solvers.constants import SINGULAR

# Calibration
SPARE_CALLS = 8  # the least budget is one call for each parameter, and so many more
CALIBRATION_CALLS = 12  # at most, for each parameter and for the start, and never above half the budget
REPEATS = 4  # calls at one point, at most
NUDGE = 1e-6  # of the scale. A smooth loss barely changes over it; a noisy one jumps, and a stepped one ties.
LONGER_NUDGE = 3000  # times that, after a tie
JUMP = 100  # times what a smooth loss would change by
TRIES, STRIDE = 10, 8  # lengths along an axis, and the factor between them
NO_NOISE = 4  # a change of this many σ is no noise
STRAIGHT = 0.02  # a second difference below this share of the slope's change shows that a length is too short
ALIKE = 30  # an axis whose first rise is within this factor of the others' needs no second look
DEEP = 10  # one above the slope's change, and so many times the loss itself, shows that it is too long
WALL = 1e4  # a rise of so many times the other side's is no slope
QUIET = 0.25  # the quantile of the clients' noises that a gain is held against; a lucky episode inflates the others
LOOKS = 3  # random lines through a start that may lie on a plateau

# The model. Its variances: of the pooled curvature's factor, of the radial, quadratic, cubic and quartic terms,
# of the drift, of the round bowl, of the remainder, of the noise that grows with the loss, and of the constant noise,
# which is measured.
FIRST_LOG_VARIANCES = (-1.0, -4.0, -1.0, -4.0, -8.0, -6.0, -1.0, -7.0, -6.0)
PRIOR_SPREADS = (*[4.0] * 9, 1.5)  # the deviation of each logarithm about the clients' mean
DAMPING = 0.3  # degrees of freedom. A variance that explains fewer hardly moves.
FASTEST_FALL, FASTEST_RISE = 3.0, 8.0  # of a logarithm in one fit
LOG_LIMITS = (-200.0, 100.0)
REFIT, MOST_FITS = 1.5, 4  # a rise of a logarithm that calls for another fit at once
POINTS, POINTS_A_PARAMETER = 70, 6  # that a fit uses without noise
NEAR_POINTS, NEAR_SCATTER = 12, 2  # whose mean square, times the second number, is no rise yet
TIED_NOISE = 0.1  # where noisy values tie, the least variance, over that of all repeats
SENT_POINTS = 500  # the latest, from which it picks them
FLAT_PRIOR = 1e-4  # the precision's root for the value and the slope, which matters only with too few points

# Scouting
SCOUTED_SHARE, SCOUTED_CALLS = 0.8, 40  # of the budget, and at most for each parameter and one more
GOOD_VALUES = 0.25  # the quantile of all values that a model should reach, where no fit can tell what is left

# Steps
CAUTION = 0.3  # deviations that are added to a step's predicted change when steps are compared
CLEAR_GAIN = 0.5  # deviations by which a step must gain, to be tried
WORTH_A_STEP = 0.03  # of what the slope's error costs; a smaller gain isn't worth an evaluation
ROUGH_GAIN = 0.3  # of the roughness. A lucky value of a loss without noise can be kept, so small gains are tried too.
GOOD_RATIO, POOR_RATIO = 0.6, 0.1  # of the gain to the predicted one
GROWTH, SHRINKING, FASTEST_SHRINKING = 2.5, 0.5, 0.3  # of the trust radius
RADIUS_LIMITS = (SINGULAR, 1e12)
NEIGHBOUR_CHANCE = 0.3  # that a probe tries other whole numbers, while they might be better
WALL_SHARE = 0.3  # how far a step may go from the last good points toward the failed ones
WALL_GAP = 0.01  # of the trust radius, which is left between them
WALL_SUPPORT = 6  # the square of a wall's failed points, at which steps heed it half of the time
MANY_FAILED = 0.3  # failed points over good ones
FAILURES = 3  # points in a row, after which a safe one is tried
WALL_POINTS = 16  # failed ones for each parameter, at most

# Probes
CANDIDATES = 60
SHORTEST, LONGEST = 0.01, 1.2  # of the trust radius
NARROW, WIDTHS = 0.3, 3  # a noisy loss gets probes of so many widths, or the model would never see that it is wrong
NARROWING = 0.7  # the width's factor, when the best of the wide probes is a narrow one
AFTER_FAILURE = 0.8  # the radius's factor
WIDEST = 8  # times the way from the start, or the unit
FLATTEST = 1e-3  # of the largest curvature, when the slope's error is priced
# A noisy point is evaluated once for every so many evaluations so far, so fits grow as a logarithm: the least and most.
REPEATS_PART, MOST_DISTINCT = 40, 150

# The server
STIFFEST = 1e6  # the pull, over the curvature, that stands for any larger λ
CONDITION = 1e4  # the most that the frame evens out
ROUNDS_A_STAGE, STAGE_GROWTH, LAST_STAGE = 8, 2**0.5, 0.15  # so a round adds a twentieth to the evaluations
WORK_FOR_A_CHECK = 9  # times its calls. A shorter stage isn't checked.
LEAST_NOISE = 1e-6  # of the value; repeats that differ by less may only be rounded differently

# Restarts, of a loss without noise
STILL = 1e-7  # or this share of the decrease, if the models moved by no larger a share
STATIONARY = 1e-6  # the gain left for each unit of the trust radius. At a kink it stays near 1.
COLLAPSED = 3e-3  # the trust radius, over that at the last restart
STEP_ROUGHNESS = 0.1  # the first guess of a stair's deviation from a smooth loss
ROUGH_RADIUS, LEAST_ROUGHNESS = 1.5, 0.03  # in a rough phase, the least trust radius and deviation, over its span
ROUGH_CALLS = 40  # for each parameter and two more, before a rough phase may end
NEXT_SPAN, FIRST_SPAN = 0.25, 0.03  # the least span of a rough phase: over the last one's, and of the first

# What is left
UNSEEN = 2  # the gap, over the gain that the models expect
SIGNAL = 4  # deviations by which the values must vary more than their noise
SURE = 0.3  # the gain left, over the decrease's standard error, below which the models are sure of their minimum
KINKED = 0.6  # the share of a parabola's rise, below which the loss counts as a cone
KINK_GAP = 0.5  # the gap that is then left, over the root of a parabola's
