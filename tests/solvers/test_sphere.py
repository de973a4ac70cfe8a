import numpy as np
import pytest

from fl_opzo.algorithm import estimate_gradient
from fl_opzo.solvers.sphere import estimator


@pytest.mark.parametrize("guess", [np.zeros(4), np.array([3.0, 0.0, -1.0, 2.0])])
def test_the_estimator_is_unbiased_whatever_the_guess(guess):
    """A parabola's smoothed gradient is its gradient."""
    generator, stream = np.random.default_rng(0), np.array([1], np.uint64)
    curvatures, u, r = np.array([1.0, 2.0, 3.0, 4.0]), np.array([1.0, -1.0, 0.5, 0.0]), 0.3
    estimates, e = np.zeros((40_000, 4)), np.zeros(4)

    def f(client, x, compared):
        return 0.5 * curvatures @ x**2 + 0.2 * generator.normal()

    for d in estimates:
        estimate_gradient(f, None, stream, u, r, d, e, np.zeros(4))
        estimator.steadied(d, e, guess, np.inf)
    errors = estimates.std(axis=0) / np.sqrt(len(estimates))
    assert np.all(np.abs(estimates.mean(axis=0) - curvatures * u) < 4 * errors)
    assert errors.max() < 0.04
