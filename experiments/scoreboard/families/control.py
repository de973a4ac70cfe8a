"""Linear policies for Gymnasium's control tasks, at four sites whose physics differ. An evaluation is one episode.

The score is the mean return on fresh episodes. The gap is its distance from the highest return that the rewards allow,
as a share of the zero policy's.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

import fl_opzo
from experiments.common.curves import Options
from experiments.common.outcomes import Outcome
from experiments.common.problems import Loss
from experiments.scoreboard.cases import DEFAULTS, Case, Contestant, Family, tuned_peer
from experiments.scoreboard.peers import Job, cma_es
from fl_opzo.arrays import Floats

_LOADS = np.linspace(0.75, 1.3, 4)  # for each site, the factor on a length or a mass
_TRAINING_STARTS = 10**6  # seeds of episodes; those of the score come after them
_SCORED_EPISODES = 8
_STEPS = {"step": (0.3, 1.0), "probe": (0.5,)}


@dataclass(frozen=True)
class Task:
    environment: str
    physics: Callable[[float], dict[str, float]]  # from a site's load to the environment's attributes
    policy: Callable[[Floats, Floats], Any]  # from the parameters and an observation to an action
    n: int
    steps: int  # of an episode, at most
    highest: float

    @cached_property
    def sites(self) -> list[Any]:
        import gymnasium

        sites = [gymnasium.make(self.environment).unwrapped for _ in _LOADS]
        for site, load in zip(sites, _LOADS, strict=True):
            vars(site).update(self.physics(float(load)))
        return sites

    def episode(self, site: Any, x: Floats, start: int) -> float:
        seen, total = site.reset(seed=start)[0], 0.0
        for _ in range(self.steps):
            seen, reward, ended = site.step(self.policy(x, seen))[:3]
            total += float(reward)
            if ended:
                break
        return total

    def losses(self, seed: int) -> list[Loss]:
        def loss(site: Any, rng: np.random.Generator, x: Floats) -> float:
            return -self.episode(site, x, int(rng.integers(_TRAINING_STARTS)))

        return [partial(loss, site, np.random.default_rng([seed, m])) for m, site in enumerate(self.sites)]

    def mean_return(self, models: Floats) -> float:
        starts, sites = range(_TRAINING_STARTS, _TRAINING_STARTS + _SCORED_EPISODES), self.sites
        return float(np.mean([self.episode(site, x, s) for site, x in zip(sites, models, strict=True) for s in starts]))

    @cached_property
    def at_zero(self) -> float:
        return self.mean_return(np.zeros((len(_LOADS), self.n)))

    def scored(self, models: Floats, budget: int) -> Outcome:
        score = self.mean_return(models)
        return Outcome((self.highest - score) / (self.highest - self.at_zero), score, evaluations=budget)


def _long_pole(load: float) -> dict[str, float]:
    return {"length": 0.5 * load, "polemass_length": 0.05 * load, "force_mag": 10 / load}


def _throttle(x: Floats, seen: Floats) -> list[float]:
    """From the position about the valley's floor, and the speed in units of 0.03."""
    return [min(max(x[0] * (seen[0] + 0.5) + x[1] * seen[1] / 0.03 + x[2], -1.0), 1.0)]


CART_POLE = Task("CartPole-v1", _long_pole, lambda x, seen: int(x @ seen > 0), 4, 200, 200)
MOUNTAIN_CAR = Task("MountainCarContinuous-v0", lambda load: {"power": 0.0015 / load}, _throttle, 3, 200, 100)
ACROBOT = Task("Acrobot-v1", lambda load: {"LINK_MASS_2": load}, lambda x, seen: 2 * int(x @ seen > 0), 6, 150, 0)
PENDULUM = Task("Pendulum-v1", lambda load: {"m": load}, lambda x, seen: x[:3] @ seen + x[3:], 4, 100, 0)


def _ours(task: Task, budget: int, lam: float | str, seed: int) -> Outcome:
    result = fl_opzo.minimize(task.losses(seed), np.zeros(task.n), lam, budget, seed=seed)
    found = task.scored(result.models, budget)
    return replace(Outcome.of_result(result, found.gap), score=found.score)


@dataclass(frozen=True)
class _Ars:
    """Augmented random search (Mania, Guy and Recht)."""

    directions: int = 2
    pull: float = 0.5  # the share of the way to the mean that a site moves after each step
    own_probes: bool = True  # or all sites draw the same
    divided: bool = True  # steps are, by the deviation of their values

    def run(self, task: Task, budget: int, seed: int, setting: Options) -> Outcome:
        rng, losses, models = np.random.default_rng(seed), task.losses(seed), np.zeros((len(_LOADS), task.n))
        for _ in range(budget // (2 * self.directions)):
            for site, (loss, x) in enumerate(zip(losses, models, strict=True)):
                if self.own_probes or not site:
                    ways = rng.standard_normal((self.directions, task.n))
                up, down = np.array([[loss(x + side * setting["probe"] * way) for way in ways] for side in (1, -1)])
                if spread := np.std([up, down]) if self.divided else 1:
                    x -= setting["step"] / (self.directions * spread) * (up - down) @ ways
            models += self.pull * (models.mean(axis=0) - models)
        return task.scored(models, budget)


def _cma_es(task: Task, budget: int, seed: int, setting: Options) -> Outcome:
    jobs = (Job(f, np.zeros(task.n), setting["step"], budget, 8 * seed + m) for m, f in enumerate(task.losses(seed)))
    return task.scored(np.array([cma_es(job, setting) for job in jobs]), budget)


def _case(name: str, task: Task, budget: int, seeds: int, bound: float, quick: int = 0) -> Case:
    """The peers are tuned on the first of the seeds that they are scored on, which favours them."""
    first = range((seeds + 2) // 3)
    contestants = [
        Contestant(DEFAULTS, partial(_ours, task, budget, 1.0), bound),
        Contestant(f"{DEFAULTS}, learned, half the episodes", partial(_ours, task, budget // 2, "learn")),
        tuned_peer("ARS", partial(_Ars(4, 0.0).run, task, budget), _STEPS, first),
        tuned_peer("ARS, pulled", partial(_Ars().run, task, budget), _STEPS, first),
        tuned_peer("CMA-ES", partial(_cma_es, task, budget), {"step": (0.5, 1.0)}, first),
    ]
    return Case(name, contestants, range(seeds), quick)


def _cases(folder: Path) -> Iterator[Case]:
    yield _case("MountainCar", MOUNTAIN_CAR, 100, seeds=8, bound=0.15, quick=2)
    yield _case("CartPole", CART_POLE, 200, seeds=5, bound=0.03, quick=2)
    yield _case("Acrobot", ACROBOT, 64, seeds=5, bound=0.65)
    yield _case("Pendulum", PENDULUM, 100, seeds=5, bound=1.05)


def _ablation(name: str, task: Task, budget: int, seeds: int) -> Case:
    """Pulled ARS, and the same less one ingredient at a time."""
    variants = {
        "ARS, pulled": (_Ars(), _STEPS),
        "no pull": (_Ars(pull=0.0), _STEPS),
        "the same probes": (_Ars(own_probes=False), _STEPS),
        "narrow probes": (_Ars(), _STEPS | {"probe": (0.05,)}),
        "undivided steps": (_Ars(divided=False), _STEPS | {"step": (0.003, 0.03, 0.3)}),
    }
    contestants = [
        Contestant(DEFAULTS, partial(_ours, task, budget, 1.0)),
        Contestant(f"{DEFAULTS}, λ = 0", partial(_ours, task, budget, 0.0)),
        *(
            tuned_peer(label, partial(ars.run, task, budget), grid, range(seeds // 2))
            for label, (ars, grid) in variants.items()
        ),
    ]
    return Case(name, contestants, range(seeds))


def _ablations(folder: Path) -> Iterator[Case]:
    yield _ablation("MountainCar", MOUNTAIN_CAR, 48, 8)
    yield _ablation("CartPole", CART_POLE, 48, 8)


_SHORT_POLE = replace(CART_POLE, steps=50, highest=50)
FAMILY = Family("control", _cases, _case("tiny", _SHORT_POLE, 32, 1, 1.0), False, floor=0.02)
ABLATION = Family("scouting", _ablations, _ablation("tiny", _SHORT_POLE, 16, 2), False, floor=0.02)
