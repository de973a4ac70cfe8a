"""Copies of the user's module, which itself is never changed.

A module's own `train` may merge an adapter into its frozen parameters, or take it out again, as loralib's does.
"""

import copy
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from fl_opzo.arrays import Array
from fl_opzo.tasks.modules.examples import digest_of


def unmerged_copy(model: nn.Module) -> nn.Module:
    """A copy in eval mode, whose adapters are not merged into the frozen parameters."""
    twin = _copied(model, _shared(model, [module for module in _switching(model) if not module.training]))
    for module in _switching(twin):
        if not module.training:
            module.train()
    return _in_eval_mode(twin)


def working_copy(model: nn.Module) -> nn.Module:
    """A copy of an unmerged copy. The two share their frozen parameters."""
    return _copied(model, _shared(model, []))


def trained_copy(model: nn.Module, values: Mapping[str, Array], *, whole: bool = True) -> nn.Module:
    """In eval mode, with new values for some tensors. A `whole` one shares nothing, so the user may change it."""
    twin = _copied(model, {} if whole else _shared(model, _switching(model)))
    assign(twin, values)
    return twin.eval()


def assign(model: nn.Module, values: Mapping[str, Array]) -> None:
    tensors = tensors_of(model)
    with torch.no_grad():
        for name, value in values.items():
            tensors[name].copy_(torch.tensor(value))


def tensors_of(model: nn.Module) -> dict[str, Tensor]:
    """Its parameters and buffers, under all their names."""
    return dict(model.named_parameters(remove_duplicate=False)) | dict(model.named_buffers(remove_duplicate=False))


def digest_without(model: nn.Module, names: Collection[str]) -> str:
    """A digest of the values of its tensors, but for the named ones."""
    tensors = tensors_of(model)
    left_out = {id(tensors[name]) for name in names}
    return digest_of(x for x in model.state_dict(keep_vars=True).values() if id(x) not in left_out)


def _switching(model: nn.Module) -> list[nn.Module]:
    """The modules whose `train` might change frozen parameters. That of transformers' models only picks kernels."""
    return [
        module
        for module in model.modules()
        if not type(module).train.__module__.startswith(("torch.", "transformers."))
        and len({p.requires_grad for p in module.parameters()}) == 2
    ]


def _shared(model: nn.Module, but: list[nn.Module]) -> dict[int, Any]:
    """A memo for `deepcopy`, with which a copy shares the frozen parameters outside the modules in `but`."""
    unshared = {p for module in but for p in module.parameters()}
    return {id(p): copy.copy(p) for p in model.parameters() if not p.requires_grad and p not in unshared}


def _in_eval_mode(model: nn.Module) -> nn.Module:
    switching = _switching(model)
    for module in switching:
        vars(module)["train"] = partial(nn.Module.train, module)
    model.eval()
    for module in switching:
        del vars(module)["train"]
    return model


def _copied(model: nn.Module, kept: dict[int, Any]) -> nn.Module:
    """Pruning and weight_norm leave computed tensors on a module, which can't be copied with their history."""
    attributes = (value for module in model.modules() for value in vars(module).values())
    computed = {id(x): x.detach().clone() for x in attributes if isinstance(x, Tensor) and not x.is_leaf}
    twin = copy.deepcopy(model, kept | computed)
    for parameter in twin.parameters():
        if parameter.is_leaf:
            parameter.grad = None
    return twin
