"""Algorithm 1 of the paper, OPZOSA, in the paper's order. This is the code that runs.

It minimizes f + g, where f has only noisy values, and g is L-smooth with a known gradient. Here f is the sum of the
clients' losses and g is the penalty, so one gradient of g costs one round of communication.

     1  average = x = x₀
     2  for k = 1 … N:                                                        on the server
     3      γ = 2/(k + 1),  β = 2L/k
     4      query = (1 - γ)·average + γ·x                                     the paper's x̲
     5      (x, x̃) = PS(h = ∇g(query), centre = x, β)
     6      average = (1 - γ)·average + γ·x̃                                   the result: a mean over rounds

     7  PS:  u = ũ = centre                                                   on each client
     8  for t = 1 … T:
     9      p = t/2,  θ = 2(t + 1)/(t(t + 3))
    10      d = n/(2r)·(f(u + re) - f(u - re))·e                              e is uniform on the unit sphere
    11      u = argmin over y of ⟨h + d, y⟩ + β/2·‖y - centre‖² + βp/2·‖y - u‖²
    12      ũ = (1 - θ)·ũ + θ·u
    13  return (u, ũ)

`--schedule paper` runs this with a given r and T, and projects onto the domain if there is one. A test in
tests/methods/test_opzosa.py holds it against an independent transcription. The default departs from the paper, and from
its theorem: r, T and a `damping` of the steps follow from measurements, and the loop restarts now and then. For tables,
d also gets a control variate and is clipped, and u stays in a ball. See solvers/sphere and methods/stages.py.

`Opzosa` in methods/outer.py keeps x and the average between rounds. The client's half is compiled into the tables'
kernel, where nothing can be allocated. So it loops over coordinates, and writes into arrays that it is given.
"""

from collections.abc import Callable
from typing import TypeVar

from fl_opzo.arrays import Floats, Words
from fl_opzo.compiled import compiled, inlined
from fl_opzo.draws import draw_direction

Client = TypeVar("Client")  # whatever the loss and the estimator need to know of a client


def subproblem(
    k: int, x: Floats, average: Floats, gradient: Callable[[Floats], Floats], smoothness: Floats
) -> tuple[Floats, Floats]:
    """Lines 3 to 5: h and β for round k. `gradient` is ∇g, and `smoothness` is L, for each parameter."""
    gamma, beta = 2 / (k + 1), 2 * smoothness / k
    query = average + gamma * (x - average)
    return gradient(query), beta


def next_average(k: int, average: Floats, x_tilde: Floats) -> Floats:
    """Line 6."""
    gamma = 2 / (k + 1)
    return average + gamma * (x_tilde - average)


@inlined
def prox_sliding(
    estimate: Callable[[Client, Floats, Floats], bool],
    project: Callable[[Client, Floats], None],
    client: Client,
    h: Floats,
    centre: Floats,
    beta: Floats,
    damping: float,
    u: Floats,
    u_tilde: Floats,
    d: Floats,
) -> None:
    """Lines 7 to 13, from the given u. It leaves its results in `u` and `u_tilde`.

    `estimate` sets d by line 10, and returns False once the client's T steps are used up. `project` moves u into the
    domain. The paper's `damping` is 0. A positive one is added to βp, which keeps the step size below 1/damping.
    """
    shift(u_tilde, u, u, 0.0)
    t = 0
    while estimate(client, u, d):
        t += 1
        _step(u, centre, h, d, beta, t / 2, damping)
        project(client, u)
        # The θ that belongs to p = t/2 + damping/β. Without damping β cancels, which leaves line 9's. All parameters
        # share one θ, so it takes the last one's β: in a table, that of a slope.
        theta = (2 * (t + 1) * beta[-1] + 4 * damping) / (t * ((t + 3) * beta[-1] + 4 * damping))
        _average(u_tilde, u, theta)


Numbers = TypeVar("Numbers", float, Floats)


@inlined
def prox_step(u: Numbers, centre: Numbers, slope: Numbers, beta: Numbers, inertia: float) -> Numbers:
    """Line 11 without a domain, where the slope is h + d and the inertia is βp."""
    return (beta * centre + inertia * u - slope) / (beta + inertia)


@compiled
def _step(u: Floats, centre: Floats, h: Floats, d: Floats, beta: Floats, p: float, damping: float) -> None:
    """Line 11, in place."""
    for j in range(u.size):
        u[j] = prox_step(u[j], centre[j], h[j] + d[j], beta[j], beta[j] * p + damping)


@compiled
def _average(u_tilde: Floats, u: Floats, theta: float) -> None:
    """Line 12, in place."""
    for j in range(u.size):
        u_tilde[j] += theta * (u[j] - u_tilde[j])


@inlined
def estimate_gradient(
    f: Callable[[Client, Floats, bool], float],
    client: Client,
    stream: Words,
    u: Floats,
    r: float,
    d: Floats,
    e: Floats,
    point: Floats,
) -> tuple[float, float]:
    """Line 10. It sets `e` and `d`, and returns the two values, each of which has its own noise.

    The third argument of `f` is True for the second probe, so that a loss may keep its batch. The paper's don't.
    """
    n = u.size
    draw_direction(stream, e)
    shift(point, u, e, r)
    plus = f(client, point, False)
    shift(point, u, e, -r)
    minus = f(client, point, True)
    _scale(d, e, n / (2 * r) * (plus - minus))
    return plus, minus


@compiled
def shift(point: Floats, u: Floats, e: Floats, distance: float) -> None:
    """point = u + distance·e"""
    for j in range(point.size):
        point[j] = u[j] + distance * e[j]


@compiled
def _scale(d: Floats, e: Floats, length: float) -> None:
    """d = length·e"""
    for j in range(d.size):
        d[j] = length * e[j]
