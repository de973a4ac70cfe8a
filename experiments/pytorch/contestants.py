"""Each trains a federation's models with so many forward passes for each client. The peers also take a step size."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.utils.data import TensorDataset

import fl_opzo
import fl_opzo.torch
from experiments.pytorch.images import BATCH, LAM, Examples, Federation
from fl_opzo.arrays import Floats

_ROUNDS, _SMOOTHING = 50, 1e-3
_DITTO_PULL = 0.5

# From a module, the vector that its parameters are views of, and a batch, at the cost of two passes.
Slope = Callable[[nn.Module, Tensor, Examples], Tensor]
Training = Callable[[Federation, int, int], list[nn.Module]]  # with a budget and a seed


def ours(perturb: str, federation: Federation, budget: int, seed: int) -> list[nn.Module]:
    datasets = [TensorDataset(*examples) for examples in federation.training]
    result = fl_opzo.torch.fit(federation.model, datasets, budget=budget, holdout=0, perturb=perturb, seed=seed)
    return [result.model(m) for m in range(len(datasets))]


def paired(federation: Federation, budget: int, seed: int) -> list[nn.Module]:
    """`minimize`, which sees a function of a vector and a seed."""
    module, x = _flattened(federation.model)

    def loss(examples: Examples, point: Floats, seed: int) -> float:
        rows = torch.from_numpy(np.random.default_rng(seed).integers(len(examples[1]), size=BATCH))
        with torch.no_grad():
            x.copy_(torch.from_numpy(point))
            return float(cross_entropy(module(examples[0][rows]), examples[1][rows]))

    losses = [partial(loss, examples) for examples in federation.training]
    result = fl_opzo.minimize(losses, x.numpy().astype(float), lam=LAM, budget=budget, seed=seed, paired=True)
    return [_flattened(module, torch.tensor(row).float())[0] for row in result.models]


def mezo_slope(module: nn.Module, x: Tensor, batch: Examples) -> Tensor:
    z = torch.randn_like(x)
    x.add_(z, alpha=_SMOOTHING)
    up = cross_entropy(module(batch[0]), batch[1])
    x.sub_(z, alpha=2 * _SMOOTHING)
    down = cross_entropy(module(batch[0]), batch[1])
    x.add_(z, alpha=_SMOOTHING)
    return z.mul_((up - down) / (2 * _SMOOTHING))


def gradient(module: nn.Module, x: Tensor, batch: Examples) -> Tensor:
    with torch.enable_grad():
        return parameters_to_vector(
            torch.autograd.grad(cross_entropy(module(batch[0]), batch[1]), [*module.parameters()])
        )


def local_steps(slope: Slope, step: float, federation: Federation, budget: int, seed: int) -> list[nn.Module]:
    """Steps under an implicit pull to the round's mean. They fall to 0 in the second half."""
    torch.manual_seed(seed)
    module, x = _flattened(federation.model)
    models, rounds = x.repeat(len(federation.training), 1), min(_ROUNDS, budget // 2)
    with torch.no_grad():
        for done in range(rounds):
            rate, mean = step * min(1, 2 * (1 - done / rounds)), models.mean(0)
            for own, (inputs, labels) in zip(models, federation.training, strict=True):
                x.copy_(own)
                for rows in torch.randint(len(labels), (budget // 2 // rounds, BATCH)):
                    x.sub_(slope(module, x, (inputs[rows], labels[rows])), alpha=rate)
                    x.lerp_(mean, rate * LAM / (1 + rate * LAM))
                own.copy_(x)
    return [_flattened(module, own)[0] for own in models]


def ditto(step: float, federation: Federation, budget: int, seed: int) -> list[nn.Module]:
    """The product's, with gradients and plain steps of a given size."""
    options: Any = {"method": "ditto", "gradients": True, "step": step, "lam": _DITTO_PULL}
    result = fl_opzo.torch.fit(federation.model, federation.training, budget=budget, holdout=0, seed=seed, **options)
    return [result.model(m) for m in range(len(federation.training))]


def _flattened(model: nn.Module, values: Tensor | None = None) -> tuple[nn.Module, Tensor]:
    module = copy.deepcopy(model)
    x = (parameters_to_vector(module.parameters()) if values is None else values).detach().clone()
    vector_to_parameters(x, module.parameters())
    return module, x


OURS: dict[str, Training] = {
    "outputs": partial(ours, "outputs"),
    "weights": partial(ours, "weights"),
    "`paired=True`": paired,
}
# With the step at which the search for the best begins.
PEERS: dict[str, tuple[Callable[[float, Federation, int, int], list[nn.Module]], float]] = {
    "MeZO": (partial(local_steps, mezo_slope), 0.004),
    "backpropagation": (partial(local_steps, gradient), 0.5),
    "Ditto": (ditto, 0.1),
}
