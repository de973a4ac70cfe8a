"""A network of 2,410 parameters whose every loss value has its own noise. Scores and gaps are those of `networks`."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import log_softmax

import fl_opzo
from experiments.common.curves import Options
from experiments.common.outcomes import Outcome
from experiments.scoreboard.cases import DEFAULTS, Case, Contestant, Family, Unavailable, tuned_peer
from fl_opzo.arrays import Floats, Ints

_LAM, _STEPS_A_ROUND = 0.03, 20
_SHAPES = ((32, 64), (32,), (10, 32), (10,))
_GRID = {"radius": (1, 2, 4, 8), "step": (0.01, 0.02, 0.04)}


@cache
def _federation(seed: int) -> Any:
    if not find_spec("torch"):
        raise Unavailable("torch isn't installed")
    from experiments.pytorch import images

    return images.Problem("", images.digits, images.narrow_layer, most_degrees=0).federation(seed)


def _scores(x: Floats, images: Floats) -> Floats:
    parts = np.split(x, np.cumsum([np.prod(shape) for shape in _SHAPES])[:-1])
    first, first_bias, second, second_bias = map(np.reshape, parts, _SHAPES)
    return np.asarray(np.maximum(images @ first.T + first_bias, 0) @ second.T + second_bias)


def _arrays(examples: Any) -> list[tuple[Floats, Ints]]:
    return [(images.flatten(1).double().numpy(), labels.numpy()) for images, labels in examples]


def _black_boxes(seed: int) -> tuple[list[Callable[[Floats], float]], Floats]:
    """Each client's loss on all of its images, and the start."""

    def loss(images: Floats, labels: Ints, x: Floats) -> float:
        return -float(log_softmax(_scores(x, images), axis=1)[np.arange(len(labels)), labels].mean())

    sites = _federation(seed)
    start = np.concatenate([part.detach().double().numpy().ravel() for part in sites.model.parameters()])
    return [partial(loss, *own) for own in _arrays(sites.training)], start


def _accuracy(seed: int, models: Floats) -> float:
    pairs = zip(models, _arrays(_federation(seed).test), strict=True)
    return 100 * float(np.mean([np.mean(_scores(x, images).argmax(axis=1) == labels) for x, (images, labels) in pairs]))


def _as_black_boxes(sigma: float, budget: int, seed: int) -> Outcome:
    result = fl_opzo.minimize(*_black_boxes(seed), _LAM, budget, seed=seed, noise=sigma)
    accuracy = _accuracy(seed, result.models)
    return replace(Outcome.of_result(result, 1 - accuracy / 100), score=accuracy)


def _plain_steps(sigma: float, budget: int, seed: int, setting: Options) -> Outcome:
    """The paper's estimator, with a constant radius and step, under a pull to the round's mean."""
    (losses, start), rng, radius = _black_boxes(seed), np.random.default_rng(seed), setting["radius"]
    models = np.tile(start, (len(losses), 1))
    for _ in range(budget // 2 // _STEPS_A_ROUND):
        mean = models.mean(axis=0)
        for loss, x in zip(losses, models, strict=True):
            for e in rng.standard_normal((_STEPS_A_ROUND, x.size)):
                e /= np.linalg.norm(e)
                difference = loss(x + radius * e) - loss(x - radius * e) + sigma * rng.normal(0, 2**0.5)
                x -= setting["step"] * (x.size * difference / (2 * radius) * e + _LAM * (x - mean))
    accuracy = _accuracy(seed, models)
    return Outcome(1 - accuracy / 100, accuracy, evaluations=budget)


def _as_a_module(budget: int, seed: int, **options: Any) -> Outcome:
    sites = _federation(seed)
    import fl_opzo.torch

    result = fl_opzo.torch.fit(sites.model, sites.training, budget=budget, holdout=0, seed=seed, **options)
    accuracy = sites.accuracy([result.model(m) for m in range(len(sites.test))])
    return replace(Outcome.of_result(result, 1 - accuracy / 100), score=accuracy)


def _cases(folder: Path) -> Iterator[Case]:
    for sigma, bound in (0, 0.11), (0.001, 0.12), (0.1, 0.14), (1, 0.2):
        ours = Contestant(DEFAULTS, partial(_as_a_module, 300, noise=sigma), bound)
        yield Case(f"PyTorch, σ = {sigma}", [ours], range(3), quick=1)
    fresh = Contestant(DEFAULTS, partial(_as_a_module, 300, paired=False), 0.15)
    yield Case("PyTorch, a fresh batch for every pass", [fresh], range(3), quick=1)
    for sigma, bound in (0, 0.2), (0.01, 0.2), (0.1, 0.3):
        ours = Contestant(DEFAULTS, partial(_as_black_boxes, sigma, 1000), bound)
        peer = tuned_peer("plain steps", partial(_plain_steps, sigma, 1000), _GRID)
        yield Case(f"black box, σ = {sigma}", [ours, peer], range(3), quick=1)


_TINY = Case("tiny", [Contestant(DEFAULTS, partial(_as_a_module, 300, noise=0.1), 0.2)], range(1))
FAMILY = Family("one-point", _cases, _TINY, exact=False, floor=0.01)
