"""The descent solver's tuned numbers. Of a pair, the first is for layers and the second for weights, unless it says."""

# Calibration
LEAST_PASSES, USUAL_PASSES = 4, 12  # of a module without noise
LEAST_CALLS, MOST_CALLS, CALIBRATION_PART = 20, 200, 5  # otherwise, and the part of the budget within that range
FIRST_WIDTH = 1e-3  # of a function's probes, in units or as a share of the start
NARROW, WIDEST = 0.03, 100  # a function's probes against the width that was found: without noise, and at most
STEEPEST = 0.8  # the quantile of the clients' curvatures that sets the first step; the largest may be a fluke
CHANCE_RISE = 2  # over σ: what noise alone may make of a few probes' mean rise
FLATTEST = 1e-4  # of the mean curvature, up to which units are stretched
FAR = 8  # times the found width, where a function's noise is measured again
GROWING = 2.5  # times the noise at the start. Chance alone exceeds it once in a hundred times, with one client.
STEEP = 8  # times the median client's first slopes

# Steps
PROBES = 4  # in a step. They share its unperturbed pass, and more of them would leave too few steps.
SHARE = 0.2  # of the step that is best on its own batch, which overrates it for all others
MOST_SHARE = 1.5  # of the best step; at 2, a step gains nothing
MEMORY, NOISY_MEMORY = 0.7, 0.85  # the weight of earlier rounds' parabolas
CAP = 2.5  # times a client's usual step
ROOM = 0.1  # the share of a domain that one step may cross, since a loss needn't curve before the boundary
FIRST_REACH = 3  # a block's first steps go this many times as far as its probes
# Of a step, against its layer's outputs, and for the last layer. The others have plateaus, where parabolas allow any.
MOST_REACH = (0.12, 1.0)
UNHURRIED, MOST_HURRY = 1500, 2.5  # with fewer passes, hidden layers may reach farther by the ratio's root, up to this
GROWTH = (4, 2)  # the most that a step size grows in a round. The reach of weights has no limit.
LEAST_FOR_TWO = 24  # evaluations of a round that trains two models
RECOVERY = 1.05  # of the caution, with each cohort
TIGHTENING = 10  # the pull on hidden layers over λ, while the steps are long
SHRINKAGE = 0.2  # the most by which a round draws a model toward its centre, when what parts them is noise

# Probes without noise
# A step function's probes widen until this share of the losses changes: of examples for outputs, of passes for weights.
CHANGING = (0.2, 0.8)
ROUGH = (0.6, 0.95)  # while widened probes stay below this share, parabolas tell nothing,
ROUGH_REACH = (0.2, 0.5)  # and steps go this far against the probes
WIDENING, NARROWING = 2, 1.2
PROBE_TO_STEP = 0.3  # probes of the weights narrow with the steps, or else curvature would drown the slope

# Probes under noise, whose deviation is σ
FIRST_RISE, LEAST_RISE = 4, 0.8  # over σ
RISE = 0.6  # over √(σ·decrease)
CHANGE = 1.5  # the most that the smoothing changes in a round
NOISY_WIDEST = (4, 16)  # times a module's widest probes without noise; and for its last layer
SETTLED = 20  # steps, after which a loss whose curvature hasn't changed counts as a parabola
SAME_CURVATURE = 0.1  # the share by which it may differ from its mean, beside chance
WIDE_RISE, WIDEST_RISE = 100, 15  # on a parabola: over n²σ²/(budget·decrease), and at most over the decrease
STABLE_STEP = 1.0  # the longest η, times τ over the probes
WANDER = (0.6, 0.2)  # what the steps' noise may add, over the decrease; and where the noise grows as they wander
LEAST_SIGNAL = 0.02  # of the slopes' mean square
