"""Personal PyTorch models from forward passes alone: `fit`, `tune` and `load`. They need the `torch` extra."""

import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

from fl_opzo.api.results import RoundReport
from fl_opzo.errors import InputError, listing
from fl_opzo.settings.lams import Lams
from fl_opzo.settings.options import AUTO, FOR_MODULES, Settings, layer_lams_of, parse
from fl_opzo.solvers.own import LocalStep
from fl_opzo.tasks.modules import require_torch

if TYPE_CHECKING:
    from torch import nn

require_torch()

from fl_opzo.api.modules import Lam, Result, lam_options, stored, trained  # noqa: E402 - it imports torch
from fl_opzo.tasks.modules.site import Given  # noqa: E402

__all__ = ["Result", "fit", "load", "tune"]


class Options(TypedDict, total=False):
    """Those that `fit` explains, and `minimize`'s of the same names."""

    test: Any
    collate: Callable[[list[Any]], Any] | None
    gradients: bool
    paired: bool
    noise: float
    schedule: str
    smoothing: float
    local_steps: int
    step: float
    local: LocalStep
    metrics: Mapping[str, Callable[[Any, Any], float]] | None
    method: str | None
    rounds: int | None
    fraction: float
    fraction_evaluate: float
    seed: int
    engine: str
    workers: int
    callback: Callable[[RoundReport], object] | None
    out: str | os.PathLike[str] | None
    force: bool
    ray_address: str
    round_timeout: float


def fit(
    model: "nn.Module",
    datasets: Any,
    loss: Callable[[Any, Any], Any] | None = None,
    lam: Lam | None = None,
    budget: int | None = None,
    batch: int = FOR_MODULES["batch"],
    holdout: float | None = None,
    perturb: str = AUTO,
    **options: Unpack[Options],
) -> Result:
    """Minimize the mean over clients of f_m(x_m) + λ/2·‖x_m - x̄‖², where f_m is the mean loss on m's examples.

    model: it is left as it was. Parameters with requires_grad=False stay frozen.
    datasets: a Dataset of (input, target) for each client: a list, a mapping by name, or a flwr-datasets Partitioner.
    loss: (outputs, targets) -> a value for each example, or one for the batch. By default it is the model's own, if
        its forward takes labels, and otherwise cross-entropy.
    lam: from 0, training alone, to inf, one shared model; or by glob over parameter names, first match first. By
        default 0.03.
    budget: forward passes of one batch for each client, at most: by default 2,000, or what `rounds` of `local_steps`
        take. Scoring held-out and test examples comes on top.
    batch: examples in a pass.
    holdout: the share of each client's examples that is scored, and not trained on: by default 0.2, or 0 with `test`.
    perturb: outputs, which learns faster and needs a loss for each example; weights; or auto.
    test: data sets like `datasets`, which give the final score and the verdict. Nothing is trained or chosen on them.
    collate: a DataLoader's collate_fn. A DataLoader in place of a data set brings its own.
    gradients: the reference: the same run with backpropagation. A step counts as two passes.
    method: "opzosa" or "admm"; or a baseline: "fedavg", "ditto", or by perturbed weights "fedzo" or "mirror-descent".
    fraction: the share of clients in a round. A run then costs what its cohorts cost, and the default budget follows.
    fraction_evaluate: the share that is scored in a round before the last; by default `fraction`.
    paired: False gives every pass a batch of its own.
    noise: add Gaussian noise of this deviation to each example's loss, in every pass that trains.
    metrics: functions (outputs, targets) -> float by name. The history and the callback get them on held-out examples.

    Raises ValueError for bad input, and RuntimeError for a run that failed.
    """
    if isinstance(lam, str) and lam.lower() == AUTO:
        raise InputError(
            "lam must be a number from 0 to inf, or a dict of them. To choose one, use fl_opzo.torch.tune."
        )
    holdout = 0 if holdout is None and options.get("test") is not None else holdout
    values = {"budget": budget, "batch": batch, "holdout": holdout, "perturb": perturb} | lam_options(lam)
    return trained(*_split(model, datasets, loss, values, options))


def tune(
    model: "nn.Module",
    datasets: Any,
    lams: Iterable[Lam] | None = None,
    loss: Callable[[Any, Any], Any] | None = None,
    budget: int | None = None,
    batch: int = FOR_MODULES["batch"],
    holdout: float = 0.2,
    perturb: str = AUTO,
    **options: Unpack[Options],
) -> Result:
    """Choose λ on held-out examples, and compare it with training alone and one shared model.

    The comparison is on `test`. Without that, it takes half of the held-out examples, and the choice the other half.

    lams: the candidates, each as `fit`'s lam. By default there are four, with 0 and inf, and each costs one fit.

    The other arguments are `fit`'s.
    """
    values = {"lam": AUTO, "budget": budget, "batch": batch, "holdout": holdout, "perturb": perturb}
    listed = [lams] if isinstance(lams, Mapping) else list(lams) if isinstance(lams, Iterable) else []
    if not any(isinstance(lam, Mapping) for lam in listed):
        plain = lams if isinstance(lams, str) or not listed else listed
        return trained(*_split(model, datasets, loss, values | {"lams": plain}, options))
    each = [parse(Settings, lam_options(lam), prefix="") for lam in listed]
    candidates = [Lams(one.fixed_lam, layer_lams_of(one.layer_lams)) for one in each]
    return trained(*_split(model, datasets, loss, values, options), candidates)


def load(
    run: str | os.PathLike[str],
    model: "nn.Module",
    loss: Callable[[Any, Any], Any] | None = None,
    collate: Callable[[list[Any]], Any] | None = None,
) -> Result:
    """The result of a finished run folder. The model must have the run's frozen parameters, which aren't stored.

    `loss` and `collate` are the run's, for `adapt`.
    """
    if not isinstance(run, str | os.PathLike):
        raise InputError(f"The run is a {type(run).__name__}. Give its folder first, and then the model.")
    return stored(Path(run), Given(model, None, loss, None, collate))


def _split(
    model: "nn.Module", datasets: Any, loss: Any, values: dict[str, Any], options: Options
) -> tuple[Given, dict[str, Any]]:
    if unknown := options.keys() - Options.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {listing(sorted(unknown))}")
    test, collate, metrics = options.pop("test", None), options.pop("collate", None), options.pop("metrics", None)
    return Given(model, datasets, loss, test, collate, metrics), values | options
