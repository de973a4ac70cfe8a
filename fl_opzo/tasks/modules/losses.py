"""The default loss: cross-entropy for each example, in the form that the model's own loss has, if it has one."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

IGNORED_LABEL = -100  # cross-entropy's
_ROUNDING = 1e-5  # of a mean loss in single precision

# From the outputs and targets, the scores and the labels that belong to them.
Pairing = Callable[[Any, Any], tuple[Any, Any]]


def part_of(outputs: Any, name: str) -> Any:
    return outputs.get(name) if isinstance(outputs, Mapping) else getattr(outputs, name, None)


def as_given(outputs: Any, targets: Any) -> tuple[Any, Any]:
    logits = part_of(outputs, "logits")
    return outputs if logits is None else logits, targets


def as_labels(outputs: Any, targets: Any) -> tuple[Any, Any]:
    """One label for each example may also come in a column, as a real number, or as a row of zeros and a one."""
    logits, targets = as_given(outputs, targets)
    if not (isinstance(logits, Tensor) and isinstance(targets, Tensor) and logits.ndim == 2 and logits.shape[1] > 1):
        return logits, targets
    if targets.shape == logits.shape:
        return logits, targets if targets.is_floating_point() else targets.float()
    return logits, targets.reshape(-1).long() if targets.numel() == len(logits) else targets


def next_token(outputs: Any, targets: Any) -> tuple[Any, Any]:
    return as_given(outputs, targets)[0][:, :-1], targets[:, 1:]


def are_shifted(inputs: Any, targets: Tensor) -> bool:
    """Whether each label is the next token already, so that shifting it again would skip one."""
    tokens = inputs.get("input_ids") if isinstance(inputs, Mapping) else inputs
    if not isinstance(tokens, Tensor) or tokens.shape != targets.shape:
        return False
    ignored = targets == IGNORED_LABEL
    same, ahead = (targets == tokens) | ignored, (targets == tokens.roll(-1, 1)) | ignored
    return bool(ahead[:, :-1].float().mean() > same[:, :-1].float().mean())


def class_axis(logits: Tensor, targets: Tensor) -> int:
    """torch has the classes second, and language models have them last."""
    return -1 if logits.shape[:-1] == targets.shape and logits.shape[2:] != targets.shape[1:] else 1


def is_ambiguous(logits: Tensor, targets: Tensor) -> bool:
    """Whether the classes could be second or last, since there are as many positions."""
    return logits.ndim > 2 and logits.shape[:-1] == targets.shape and logits.shape[2:] == targets.shape[1:]


def classes_of(logits: Any, targets: Any) -> int:
    """0 unless these are scores for whole-number labels."""
    if not (isinstance(logits, Tensor) and isinstance(targets, Tensor)) or targets.is_floating_point():
        return 0
    classes = logits.shape[class_axis(logits, targets)] if logits.ndim == targets.ndim + 1 else 0
    return classes if classes > 1 else 0


def cross_entropy(logits: Tensor, targets: Tensor) -> Tensor:
    """For each example; the mean over its labelled positions, if it has several."""
    logits = logits.float() if logits.itemsize < 4 else logits
    if targets.is_floating_point():
        losses = functional.cross_entropy(logits, targets, reduction="none")
        return losses.reshape(len(losses), -1).mean(1)
    if targets.ndim == 1:
        return functional.cross_entropy(logits, targets.long(), reduction="none")
    losses = functional.cross_entropy(logits.movedim(class_axis(logits, targets), 1), targets.long(), reduction="none")
    return losses.flatten(1).sum(1) / labelled(targets).clamp(min=1)


def accuracies(logits: Tensor, targets: Tensor) -> Tensor:
    """For each example, over its labelled positions."""
    right = (logits.argmax(class_axis(logits, targets)) == targets).reshape(len(targets), -1).sum(1)
    return right / labelled(targets).clamp(min=1)


def own_loss(outputs: Any, targets: Any) -> Any:
    return part_of(outputs, "loss")


def pairing_of(outputs: Any, targets: Tensor) -> Pairing | None:
    """The pairing whose cross-entropy equals the model's own loss. None if both do, as when all scores are equal."""
    own, logits = own_loss(outputs, targets), as_given(outputs, targets)[0]
    if not isinstance(logits, Tensor) or own.numel() != 1:
        return None
    rounding, errors = max(_ROUNDING, 2 * torch.finfo(own.dtype).eps) * float(own.abs()), dict[Pairing, float]()
    for pairing in (as_labels, next_token) if logits.ndim == 3 and targets.ndim == 2 else (as_labels,):
        if classes_of(*(paired := pairing(outputs, targets))):
            counts = labelled(paired[1])
            errors[pairing] = float(((cross_entropy(*paired) * counts).sum() / counts.sum() - own).abs())
    matching = [pairing for pairing, error in errors.items() if error <= rounding]
    return matching[0] if len(matching) == 1 else None


def labelled(targets: Tensor) -> Tensor:
    return (targets != IGNORED_LABEL).reshape(len(targets), -1).sum(1)
