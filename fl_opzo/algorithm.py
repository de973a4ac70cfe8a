"""Algorithm 1 of the paper, OPZOSA, in the paper's order. This is the code that runs.

It minimizes f + g, where f has only noisy values, and g is L-smooth with a known gradient. Here f is the sum of the
clients' losses and g is the penalty, so one gradient of g costs one round of communication.

     1  average = x = x₀
     2  for k = 1 … N:                                                        on the server
     3      γ = 2/(k + 1),  β = 2L/k
     4      query = (1 - γ)·average + γ·x                                     the paper's x̲
     5      (x, x̃) = PS(h = ∇g(query), centre = x, β)
     6      average = (1 - γ)·average + γ·x̃                                   the paper's x̄, and the result

     7  PS:  u = ũ = centre                                                   on each client
     8  for t = 1 … T:
     9      p = t/2,  θ = 2(t + 1)/(t(t + 3))
    10      d = n/(2r)·(f(u + re) - f(u - re))·e                              e is uniform on the unit sphere
    11      u = argmin over y of ⟨h + d, y⟩ + β/2·‖y - centre‖² + βp/2·‖y - u‖²
    12      ũ = (1 - θ)·ũ + θ·u
    13  return (u, ũ)

`--schedule paper` runs exactly this, with a given r and T. By default, r, T and a `damping` of the steps follow from
measurements, and the loop restarts now and then: see solvers/sphere and methods/stages.py.

`Opzosa` in methods/outer.py keeps x and the average between rounds. The client's half is compiled into the tables'
kernel, where nothing can be allocated. So it loops over coordinates, and writes into arrays that it is given.
"""

from collections.abc import Callable
from typing import TypeVar

from fl_opzo.arrays import Floats, Words
from fl_opzo.compiled import inlined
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
    domain. The paper's `damping` is 0. Any other is added to βp, so that no step is longer than its inverse times d.
    """
    for j in range(u.size):
        u_tilde[j] = u[j]
    t = 0
    while estimate(client, u, d):
        t += 1
        p = t / 2
        for j in range(u.size):
            u[j] = prox_step(u[j], centre[j], h[j] + d[j], beta[j], beta[j] * p + damping)
        project(client, u)
        # Without damping β cancels, which leaves line 9's θ.
        theta = (2 * (t + 1) * beta[-1] + 4 * damping) / (t * ((t + 3) * beta[-1] + 4 * damping))
        for j in range(u.size):
            u_tilde[j] += theta * (u[j] - u_tilde[j])


Numbers = TypeVar("Numbers", float, Floats)


@inlined
def prox_step(u: Numbers, centre: Numbers, slope: Numbers, beta: Numbers, inertia: float) -> Numbers:
    """Line 11 without a domain, where the slope is h + d and the inertia is βp."""
    return (beta * centre + inertia * u - slope) / (beta + inertia)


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

    The last argument of `f` says that a value is compared with the one before. One-point feedback ignores it.
    """
    n = u.size
    draw_direction(stream, e)
    plus = f(client, shifted(point, u, e, r), False)
    minus = f(client, shifted(point, u, e, -r), True)
    length = n / (2 * r) * (plus - minus)
    for j in range(n):
        d[j] = length * e[j]
    return plus, minus


@inlined
def shifted(point: Floats, u: Floats, e: Floats, distance: float) -> Floats:
    """u + distance·e, written into `point`."""
    for j in range(point.size):
        point[j] = u[j] + distance * e[j]
    return point
