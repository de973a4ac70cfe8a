"""The Gaussian mechanism: the one way out of a site for anything that depends on its rows, and its privacy cost.

The release clips each row's vector, sums the vectors, and adds noise. Sums and noise are whole numbers, so the last
bits of a floating-point result leak nothing. Whole-number Gaussian noise is, up to far less than any δ, a random
rounding of slightly narrower continuous noise (Peikert, 2010). So it gets one unit more than the accounts ask for, and
they hold.

The accounts are exact (Balle and Wang, 2018; Dong, Roth and Su, 2022). A release whose noise is 1/μ of its sensitivity
costs μ². Costs add up, however each release was chosen, and their sum μ² gives (ε, δ)-differential privacy for

    δ = Φ(μ/2 - ε/μ) - e^ε·Φ(-μ/2 - ε/μ)

The noise is drawn exactly from the system's random bytes, by Karney's method (2016). That uses only coins and
comparisons of whole numbers, so nothing is rounded and no tail is cut off.
"""

import math
from collections.abc import Callable, Iterable
from os import urandom

import numpy as np
import scipy  # it loads a subpackage at first use

from fl_opzo.arrays import Bools, Floats, Ints, Words
from fl_opzo.problem.names import GOLDEN, mixed

_UNITS = 2**24  # whole-number units in a clip
_WITHIN = 1 - 1e-9  # so that no rounding takes a vector past that length

Noise = Callable[[int, tuple[int, int]], Ints]  # from the deviation, and the numbers of clients and of sums
_Coin = Callable[[Ints], Bools]  # tosses for the draws at some places


def release(rows: Iterable[tuple[Floats, Ints, Ints]], clips: Floats, length: int, cost: float, noise: Noise) -> Floats:
    """For each client, the sum of its rows' vectors. Every sum gets its own noise, of the deviation clip/√cost.

    `rows` gives blocks of vectors, each one's client, and how many rows its person has. A clipped vector is divided by
    that, so all of a person's together are no longer than one.
    """
    sums = np.zeros((len(clips), length), np.int64)
    with np.errstate(all="ignore"):
        for vectors, owners, shares in rows:
            clipped = _clipped(vectors.reshape(len(owners), length) / clips[owners, None])
            np.add.at(sums, owners, np.sign(clipped) * (np.abs(clipped) // shares[:, None]))
    deviation = math.ceil(_UNITS / math.sqrt(cost)) + 1
    return np.asarray((sums + noise(deviation, (len(clips), length))) * (clips[:, None] / _UNITS))


def _clipped(vectors: Floats) -> Ints:
    """The vectors in whole units, and no longer than _UNITS. One with a NaN or an infinity counts as zero."""
    lengths = np.sqrt((vectors * vectors).sum(axis=1, keepdims=True))
    return np.where(np.isfinite(lengths), vectors * (_WITHIN * _UNITS / np.maximum(lengths, 1)), 0).astype(np.int64)


def delta_of(cost: float, epsilon: float) -> float:
    mu, log_ndtr = math.sqrt(cost), scipy.special.log_ndtr
    first, second = float(log_ndtr(mu / 2 - epsilon / mu)), epsilon + float(log_ndtr(-mu / 2 - epsilon / mu))
    return -math.exp(first) * math.expm1(min(second - first, 0.0))


def cost_of(epsilon: float, delta: float) -> float:
    """The largest total cost μ² that is (ε, δ)-private."""
    return math.exp(scipy.optimize.brentq(lambda log: delta_of(math.exp(log), epsilon) - delta, -25, 12, xtol=1e-13))


def epsilon_of(cost: float, delta: float) -> float:
    if not cost or delta_of(cost, 0.0) <= delta:
        return 0.0
    return float(scipy.optimize.brentq(lambda epsilon: delta_of(cost, epsilon) - delta, 0, cost + 10 * cost**0.5))


def exact_noise(deviation: int, shape: tuple[int, int]) -> Ints:
    """Each whole number z has a chance proportional to exp(-z²/2σ²), where σ is the deviation."""
    wanted, draws = shape[0] * shape[1], np.zeros(0, np.int64)
    while len(draws) < wanted:
        draws = np.append(draws, _accepted(deviation, min(16 + 3 * (wanted - len(draws)), 2**20)))
    return draws[:wanted].reshape(shape)


def seeded_noise(keys: Words) -> Noise:
    """Repeatable noise for studies, with a key for each client. It protects nothing."""

    def noise(deviation: int, shape: tuple[int, int]) -> Ints:
        words = mixed(keys[:, None] + np.arange(1, shape[1] + 1, dtype=np.uint64) * GOLDEN)
        uniform = ((words >> np.uint64(12)) + 0.5) / 2.0**52
        return np.asarray(np.rint(deviation * scipy.special.ndtri(uniform)), np.int64)

    return noise


def _accepted(deviation: int, proposals: int) -> Ints:
    """Rejection sampling: the draws that are accepted, which are about half of the proposals.

    A size is σ·(k + x), with k whole and x below 1. It needs the chance exp(-k/2)·exp(-k(k-1)/2)·exp(-k·x)·exp(-x²/2).
    """

    def half(places: Ints) -> Bools:
        return np.asarray(_below(2, len(places)) == 0)

    def x(places: Ints) -> Bools:
        return _below(deviation, len(places)) < part[places]

    k, going = np.zeros(proposals, np.int64), np.arange(proposals)
    while len(going := going[_exp_coin(half, going)]):
        k[going] += 1
    part = _below(deviation, proposals)
    kept = _all_heads(half, k * (k - 1), np.arange(proposals))
    kept = _all_heads(x, k, kept)
    kept = kept[_exp_coin(lambda places: x(places) & x(places) & half(places), kept)]
    sizes, negative = deviation * k[kept] + part[kept], half(kept)
    return np.asarray(np.where(negative, -sizes, sizes)[(sizes > 0) | ~negative])  # 0 has one sign only


def _all_heads(coin: _Coin, tosses: Ints, places: Ints) -> Ints:
    """Keeps each place with the chance exp(-p·tosses), where p is the coin's chance."""
    alive, toss = np.ones(len(places), bool), 0
    while len(due := np.flatnonzero(alive & (tosses[places] > toss))):
        alive[due] = _exp_coin(coin, places[due])
        toss += 1
    return places[alive]


def _exp_coin(coin: _Coin, places: Ints) -> Bools:
    """True with the chance exp(-p), from a coin of the chance p: the n-th toss goes on with p/n, until one fails."""
    odd, going, n = np.zeros(len(places), bool), np.arange(len(places)), 1
    while len(going):
        odd[going] = n % 2 == 1
        going = going[coin(places[going])]
        if n > 1:
            going = going[_below(n, len(going)) == 0]
        n += 1
    return odd


def _below(bound: int, count: int) -> Ints:
    """Uniform whole numbers from 0 to below the bound. Those that come out too large are drawn again."""
    kind, mask = np.min_scalar_type(bound), (1 << (bound - 1).bit_length()) - 1
    numbers: Ints = (np.frombuffer(urandom(count * kind.itemsize), kind) & mask).astype(np.int64)
    if len(again := np.flatnonzero(numbers >= bound)):
        numbers[again] = _below(bound, len(again))
    return numbers
