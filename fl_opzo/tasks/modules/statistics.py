"""The running means and variances of norm layers that have none yet.

Each client estimates its own, from passes in which those layers alone are in training mode.
"""

from collections.abc import Callable, Collection
from contextlib import ExitStack
from typing import Any

import numpy as np
from torch import Tensor, nn

from fl_opzo.arrays import Floats

_MOMENTUM = 0.1  # for an instance norm without one, which would never move


def unset_norms(module: nn.Module) -> dict[str, int]:
    """Those whose statistics are still the initial ones, with their numbers of features."""
    return {
        name: len(variances)
        for name, part in module.named_modules()
        if isinstance(variances := getattr(part, "running_var", None), Tensor)
        and hasattr(part, "momentum")
        and (variances == 1).all()
    }


def buffers_of(module: nn.Module) -> list[str]:
    """The names of those norms' statistics."""
    return [f"{name}.running_{kind}".lstrip(".") for name in unset_norms(module) for kind in ("mean", "var")]


def measured(module: nn.Module, names: Collection[str], passes: Callable[[], object]) -> Floats:
    """The means and the variances of the norms' inputs in those passes, as two rows. 0 where nothing is known."""
    norms: list[Any] = [part for name, part in module.named_modules() if name in names]
    with ExitStack() as undo:
        for norm in norms:
            undo.callback(norm.num_batches_tracked.copy_, norm.num_batches_tracked.clone())
            undo.callback(setattr, norm, "training", False)
            for buffer in norm.buffers():
                buffer.zero_()
            norm.training = True
            if isinstance(norm, nn.modules.instancenorm._InstanceNorm):  # which doesn't count its calls itself
                undo.callback(setattr, norm, "momentum", norm.momentum)
                norm.momentum = norm.momentum or _MOMENTUM
                undo.enter_context(norm.register_forward_hook(_count))
        passes()
        averages = np.hstack([_averages(norm, int(norm.num_batches_tracked)) for norm in norms])
    return np.where(np.isfinite(averages).all(axis=0), averages, 0)


def blended(stored: Floats, new: Floats, share: float) -> Floats:
    """The stored statistics, moved by a share toward the new ones. A constant feature keeps its variance.

    `stored` has the means, and then the logarithms of the variances.
    """
    (means, logs), (new_means, variances) = stored.reshape(2, -1), new
    varied = variances > np.finfo(np.float32).eps ** 1.5 * new_means**2
    variances = variances + (share < 1) * (new_means - means) ** 2  # shared means lie between the clients'
    variances = np.where(varied, (1 - share) * np.exp(logs) + share * variances, np.exp(logs))
    return np.concatenate([np.where(new.any(axis=0), means + share * (new_means - means), means), np.log(variances)])


def _count(norm: Any, *_: object) -> None:
    norm.num_batches_tracked += 1


def _averages(norm: Any, calls: int) -> Floats:
    """A norm's running mean and variance, corrected for having begun at zero."""
    weight = 1 - (1 - norm.momentum) ** max(calls, 1) if norm.momentum else 1.0
    return np.array([x.cpu().double().numpy() / weight for x in (norm.running_mean, norm.running_var)])
