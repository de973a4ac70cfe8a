import numpy as np
import pytest

import fl_opzo
from fl_opzo.draws import DIRECTIONS, draw_direction, streams
from fl_opzo.problem.names import random_keys

CENTRES = np.array([[1.0, 0.0, 2.0], [0.0, -1.0, 1.0], [2.0, 1.0, 0.0], [0.5, 0.5, 0.5]])
CHAIN = np.array([[1.0, -1, 0, 0], [-1, 2, -1, 0], [0, -1, 2, -1], [0, 0, -1, 1]])


def noisy_distances():
    def loss(centre, generator):
        return lambda x: np.linalg.norm(x - centre) + 0.01 * generator.normal()

    return [loss(centre, np.random.default_rng(m)) for m, centre in enumerate(CENTRES)]


def algorithm_1(losses, x0, lam, laplacian, rounds, steps, r, seed):
    n, smoothness = len(x0), lam * np.linalg.eigvalsh(laplacian)[-1]
    x = np.tile(x0, (len(losses), 1))
    average = x.copy()
    for k in range(1, rounds + 1):
        gamma, beta = 2 / (k + 1), 2 * smoothness / k
        h = lam * laplacian @ ((1 - gamma) * average + gamma * x)
        for m, f in enumerate(losses):
            stream, e = streams(random_keys(seed, [str(m)]), k, DIRECTIONS)[0], np.zeros(n)
            u = u_tilde = x[m].copy()
            for t in range(1, steps + 1):
                p, theta = t / 2, 2 * (t + 1) / (t * (t + 3))
                draw_direction(stream, e)
                d = n / (2 * r) * (f(u + r * e) - f(u - r * e)) * e
                u = (beta * x[m] + beta * p * u - h[m] - d) / (beta * (1 + p))
                u_tilde = (1 - theta) * u_tilde + theta * u
            x[m], average[m] = u, (1 - gamma) * average[m] + gamma * u_tilde
    return average


@pytest.mark.parametrize(("graph", "laplacian"), [(None, np.eye(4) - 1 / 4), ("chain", CHAIN)])
def test_the_paper_schedule_is_algorithm_1(graph, laplacian):
    x0 = np.array([0.3, 0.0, -0.2])
    result = fl_opzo.minimize(
        noisy_distances(), x0, lam=5, rounds=12, graph=graph, seed=3, schedule="paper", smoothing=0.1, local_steps=15
    )
    expected = algorithm_1(noisy_distances(), x0, 5, laplacian, rounds=12, steps=15, r=0.1, seed=3)
    np.testing.assert_allclose(result.models, expected, rtol=0, atol=1e-10)
    assert (result.rounds, result.evaluations) == (12, 12 * 15 * 2)
