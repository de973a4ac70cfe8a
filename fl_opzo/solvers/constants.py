"""The numbers that all solvers and methods share."""

import sys

CLEAR = 3  # standard errors, from which a difference is significant
LEAST_REPEATS = 3  # the fewest calls at one point among which an outlier stands out
OUTLYING = 10  # times the usual
SHARE_OF_NOTE = 0.1  # less than this share of anything changes no decision
USUAL_ROUND = 40  # evaluations, of steps that are sized as they go
STRIDE = 4  # the factor by which a length is corrected in one go
STAGES = tuple(2.0**-halvings for halvings in range(6))[::-1]  # shares of the budget at their ends

# Floating point
ROUNDING = 4e-16  # of a value
SINGULAR = 1e-14  # of a matrix's largest eigenvalue
NEGLIGIBLE = 1e-9  # a smaller share of a sum may be its rounding
SMALL = 1e-30  # its inverse still fits in single precision,
TINY = 1e-100  # and this one's square in double precision
LEAST = sys.float_info.min


def latest_weight(count: float) -> float:
    """Of the latest of so many terms, in a running mean whose weights grow as the square."""
    return 3 / (count + 2)
