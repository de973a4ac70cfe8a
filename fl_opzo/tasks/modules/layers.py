"""The kinds of layer whose outputs can be perturbed: what their weights multiply, and where their units lie."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from fl_opzo.solvers.descent.blocks import Kind


class Rule(NamedTuple):
    kind: Kind
    multiplied: Callable[[Any, Tensor], Tensor]  # from the input: examples first, and last what the weights multiply
    channels: bool = False  # the units are the outputs' second axis, not their last


def _patches(layer: Any, x: Tensor) -> Tensor:
    mode = "constant" if layer.padding_mode == "zeros" else layer.padding_mode
    x, axes = functional.pad(x, layer._reversed_padding_repeated_twice, mode), len(layer.kernel_size)
    for axis, (size, stride, gap) in enumerate(zip(layer.kernel_size, layer.stride, layer.dilation, strict=True)):
        x = x.unfold(2 + axis, gap * (size - 1) + 1, stride)[..., ::gap]
    return x.movedim(1, 1 + axes).flatten(1 + axes)


def _batch_normed(layer: Any, x: Tensor) -> Tensor:
    return functional.batch_norm(x, layer.running_mean, layer.running_var, eps=layer.eps).movedim(1, -1)


def _rows(layer: Any, x: Tensor) -> Tensor:
    return x if layer.padding_idx is None else x.masked_fill(x == layer.padding_idx, -1)


_CONVOLUTION = Rule(Kind.DENSE, _patches, channels=True)

# By the function that computes the outputs, so that a subclass counts unless it computes something else.
_RULES: dict[object, Rule] = {
    nn.Linear.forward: Rule(Kind.DENSE, lambda layer, x: x),
    nn.Conv1d.forward: _CONVOLUTION,
    nn.Conv2d.forward: _CONVOLUTION,
    nn.Conv3d.forward: _CONVOLUTION,
    nn.Embedding.forward: Rule(Kind.EMBEDDING, _rows),
    nn.LayerNorm.forward: Rule(Kind.SCALE, lambda m, x: functional.layer_norm(x, m.normalized_shape, eps=m.eps)),
    nn.RMSNorm.forward: Rule(Kind.SCALE, lambda m, x: functional.rms_norm(x, m.normalized_shape, eps=m.eps)),
    nn.GroupNorm.forward: Rule(
        Kind.SCALE, lambda m, x: functional.group_norm(x, m.num_groups, eps=m.eps).movedim(1, -1), channels=True
    ),
    nn.BatchNorm2d.forward: Rule(Kind.SCALE, _batch_normed, channels=True),
}


def rule_for(layer: nn.Module) -> Rule | None:
    grouped, renormed = getattr(layer, "groups", 1) != 1, getattr(layer, "max_norm", None) is not None
    unsteady = not getattr(layer, "track_running_stats", True) or len(getattr(layer, "normalized_shape", ())) > 1
    return None if grouped or renormed or unsteady else _RULES.get(getattr(layer.forward, "__func__", None))


def has_dropout(layer: nn.Module) -> bool:
    """Dropout layers, and modules that keep a rate of their own, as attention and recurrent layers do."""
    rates = (rate for name, rate in vars(layer).items() if "drop" in name and isinstance(rate, float))
    return isinstance(layer, nn.modules.dropout._DropoutNd | nn.RNNBase) or any(rates)


def inputs_of(layer: nn.Module, rule: Rule, x: Tensor, axis: int, examples: int) -> Tensor:
    """See `Seen.inputs`. There is a column for each trainable weight of a unit, then one for a trainable bias."""
    x = rule.multiplied(layer, x).movedim(axis, 0) if axis else rule.multiplied(layer, x)
    if rule.kind == Kind.EMBEDDING:
        return x.reshape(examples, -1).clone()
    x = x.reshape(examples, -1, x.shape[-1])
    if rule.kind == Kind.SCALE:  # each unit has an input of its own
        x = x[..., None]
    if not _trains(layer, "weight"):
        return x.new_ones(*x.shape[:-1], 1)
    return functional.pad(x, (0, 1), value=1.0) if _trains(layer, "bias") else x.clone()


def of_examples(outputs: Tensor, axis: int, examples: Tensor) -> Tensor:
    """A layer's outputs for the given examples, which are as many as in its batch. `axis` may also hold positions."""
    index = examples.to(outputs.device)
    if outputs.shape[axis] == len(index):
        return outputs.index_select(axis, index)
    return torch.unflatten(outputs, axis, (len(index), -1)).index_select(axis, index).flatten(axis, axis + 1)


def with_noise(rule: Rule, outputs: Tensor, axis: int, noise: Tensor) -> Tensor:
    """The noise has the shape (examples, positions, units)."""
    noise = noise.transpose(1, 2) if rule.channels else noise
    if not axis:
        return outputs + noise.to(outputs).reshape_as(outputs)
    return outputs + noise.to(outputs).reshape(outputs.movedim(axis, 0).shape).movedim(0, axis)


def _trains(layer: nn.Module, name: str) -> bool:
    return bool(getattr(getattr(layer, name, None), "requires_grad", False))


def trainable(layer: nn.Module) -> list[str]:
    return [name for name, parameter in layer.named_parameters(recurse=False) if parameter.requires_grad]
