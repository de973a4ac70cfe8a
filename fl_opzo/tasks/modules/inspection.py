"""What a few passes show of a module and its loss: whether they fit the data, and which layers can be probed."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fl_opzo.arrays import Floats, Ints
from fl_opzo.solvers.constants import OUTLYING
from fl_opzo.solvers.descent.blocks import Kind
from fl_opzo.tasks.modules import layers
from fl_opzo.tasks.modules.examples import Examples, leaves, mapped, taken
from fl_opzo.tasks.modules.losses import IGNORED_LABEL, classes_of, is_ambiguous
from fl_opzo.tasks.modules.network import Network, Watcher, shape_of
from fl_opzo.tasks.modules.records import Layer

_BATCHES = (5, 3)  # sizes. The second is tried if examples seem to mix, as another axis may have the length 5.
_CHECKED_LABELS, _AT_ONCE = 1024, 64  # of a data set that isn't in memory; the others are checked as they are drawn
_ROUNDING = 200  # machine epsilons by which the order of a batch may change a loss

_OUTPUTS, _TARGETS = frozenset({"outputs"}), frozenset({"targets"})


@dataclass(frozen=True)
class Inspection:
    layers: tuple[Layer, ...]
    obstacle: str  # why no layer can be probed, if none can
    each_example: bool  # the loss gives a value for each
    classes: int  # 0 unless the outputs are scores for whole-number labels
    mixing: bool = False  # it is known that an example's loss depends on more than that example
    reads_original: bool = False  # a pass read trainable parameters of the user's module, and not of its copy


def inspected(network: Network, client: Examples) -> Inspection:
    for count in _BATCHES:
        with _Reads(network.users_parameters) as reads:
            inspection = _inspected(network, client, count)
        if not inspection.mixing:
            break
    return replace(inspection, reads_original=reads.seen)


def check_labels(client: Examples, classes: int) -> None:
    rows = np.sort(np.concatenate([client.training, client.held_out]))
    rows = rows if client.in_memory else rows[:: -(-len(rows) // _CHECKED_LABELS)]
    for part in np.split(rows, range(_AT_ONCE, len(rows), _AT_ONCE)):
        _check_labels(client, part, client.batch(part)[1], classes)


def _check_labels(client: Examples, rows: Any, targets: Any, classes: int) -> None:
    labels = torch.as_tensor(targets).reshape(len(rows), -1).cpu().double()
    wrong = (labels >= classes) | ((labels < 0) & (labels != IGNORED_LABEL)) | (labels != labels.round())
    for place, position in wrong.nonzero()[:1].tolist():
        raise client.refusal(
            f"example {rows[place]} has the label {float(labels[place, position]):.10g}, but the model scores "
            f"{classes} classes. Number the labels from 0 to {classes - 1}, or give the model more outputs."
        )


def _inspected(network: Network, client: Examples, count: int) -> Inspection:
    rows = np.resize(client.training, count)
    batch = network.placed(*client.batch(rows))
    inputs, targets = taken(batch, np.arange(count))
    with ExitStack() as hooks, _Uses(network, hooks) as uses:
        outputs = network.outputs(client, inputs, targets)
    classes = classes_of(*(paired := network.pairing(outputs, targets)))
    if classes and not network.loss and is_ambiguous(*paired):
        raise client.refusal(
            f"the outputs are {shape_of(paired[0])}, so two axes could hold the classes. Give a loss of your own; "
            "if they are last, cross_entropy(outputs.movedim(-1, 1), targets, reduction='none').flatten(1).mean(1)."
        )
    if classes and not network.loss:
        _check_labels(client, rows, targets, classes)
    elif not network.loss:
        _check_distributions(client, *paired)
    losses = _checked_losses(network, client, outputs, targets, count)
    if len(losses) == 1:
        return Inspection((), "the loss gives one value for the whole batch", False, classes)
    probed = tuple(uses.layers(count))
    if not probed:
        return Inspection((), "no trainable layer is linear, a convolution, a norm or an embedding", True, classes)
    if _mixing(network, client, batch, probed, losses):
        return Inspection((), "an example's loss depends on the others in its batch", True, classes, mixing=True)
    return Inspection(probed, "", True, classes)


def _checked_losses(network: Network, client: Examples, outputs: Any, targets: Any, count: int) -> Floats:
    broadcasts = _Broadcasts(outputs, targets, count)
    try:
        with broadcasts:
            return network.losses(client, outputs, targets, count)
    finally:
        if broadcasts.shapes:
            ours, theirs = broadcasts.shapes
            raise client.refusal(
                f"the loss pairs outputs of the shape {ours} with targets of the shape {theirs}, and so every output "
                f"with every target. Take {'outputs' if len(ours) > 1 else 'targets'}[:, 0] in the loss."
            ) from None


def _check_distributions(client: Examples, logits: Any, targets: Any) -> None:
    """Under the default loss, targets that are no labels must be probabilities."""
    if not (
        isinstance(logits, Tensor)
        and isinstance(targets, Tensor)
        and (targets.shape == logits.shape and targets.ndim > 1 and targets.min() >= 0)
        and torch.allclose(targets.sum(1).cpu().double(), torch.tensor(1.0).double(), atol=0.01)
        and logits.shape[1] > 1
    ):
        raise client.refusal(
            f"the default loss, cross-entropy, needs a score for each class and whole-number labels, but the outputs "
            f"are {mapped(shape_of, logits)} and the targets {mapped(shape_of, targets)}. Give a loss of your own; for "
            "one logit, binary_cross_entropy_with_logits(outputs[:, 0], targets.float(), reduction='none')."
        )


def _mixing(network: Network, client: Examples, batch: Any, probed: tuple[Layer, ...], losses: Any) -> bool:
    """Whether an example's loss depends on the others in its batch.

    The examples move back by one place, and the one put in front is perturbed in every layer. That must change no other
    example's loss by more than its noise.
    """
    count, order = len(losses), np.maximum(np.arange(len(losses)) - 1, 0)

    def shake(layer: Layer, module: nn.Module, given: Any, outputs: Tensor) -> Tensor:
        shaken = outputs.movedim(layer.axis, 0).clone(memory_format=torch.contiguous_format)
        first = shaken.view(count, -1)[0]
        first += (first.abs().mean() + 0.1) * torch.arange(len(first), device=first.device).cos()
        return shaken.movedim(0, layer.axis)

    def losses_of(rows: Ints) -> Floats:
        inputs, targets = taken(batch, rows)
        return network.losses(client, network.outputs(client, inputs, targets), targets, count)

    with ExitStack() as hooks:
        for layer in probed:
            hooks.enter_context(network.module.get_submodule(layer.name).register_forward_hook(partial(shake, layer)))
        changes = np.abs(losses_of(order) - losses[order])[1:]
    precision = network.precision
    tolerance = min(_ROUNDING * precision, precision**0.5) * (1 + np.nan_to_num(np.abs(losses)).max())
    if not (changes > tolerance).any():
        return False
    noise = np.nan_to_num(np.abs(losses_of(np.arange(count)) - losses)).max()
    return bool((changes > tolerance + OUTLYING * noise).any())


class _Reads(Watcher):
    """Watches for a use of some tensors. Each is kept, so that its id stays its own."""

    def __init__(self, tensors: list[Tensor]) -> None:
        super().__init__()
        self._tensors, self.seen = {id(x): x for x in tensors}, False

    def see(self, name: str, arguments: Any, keywords: Mapping[str, Any], result: Any) -> None:
        self.seen |= isinstance(result, Tensor) and not self._tensors.keys().isdisjoint(
            map(id, leaves([arguments, keywords]))
        )


class _Uses(Watcher):
    """Watches one pass. A layer's outputs stand for its parameters if it runs once, and nothing else reads them."""

    def __init__(self, network: Network, hooks: ExitStack) -> None:
        super().__init__()
        self._names = {id(parameter): name for name, parameter in network.parameters.items()}
        modules = network.module.named_modules()
        self._modules = {
            name: module for name, module in modules if layers.trainable(module) and layers.rule_for(module)
        }
        self._inside: str | None = None
        self._readers: dict[int, set[str | None]] = {}
        self._calls: Counter[str] = Counter()
        self._shapes: dict[str, torch.Size] = {}
        for name, module in self._modules.items():
            hooks.enter_context(module.register_forward_pre_hook(partial(self._enter, name)))
            hooks.enter_context(module.register_forward_hook(partial(self._leave, name), prepend=True))

    def see(self, name: str, arguments: Any, keywords: Mapping[str, Any], result: Any) -> None:
        if isinstance(result, Tensor) or (isinstance(result, tuple) and any(isinstance(x, Tensor) for x in result)):
            mapped(lambda part: self._readers.setdefault(id(part), set()).add(self._inside), [arguments, keywords])

    def layers(self, examples: int) -> Iterator[Layer]:
        """Those that can be probed, in the order in which they ran."""
        for name in self._calls:
            module = self._modules[name]
            parameters = [module.get_parameter(part) for part in layers.trainable(module)]
            plain = layers.trainable(module) in (["weight"], ["bias"], ["weight", "bias"])
            if not plain or self._calls[name] != 1 or any(self._readers.get(id(p)) != {name} for p in parameters):
                continue
            rule, shape = layers.rule_for(module), self._shapes[name]
            assert rule is not None
            axes = [axis for axis, length in enumerate(shape[: 1 if rule.channels else -1]) if length == examples]
            flattened = len(shape) == 2 and shape[0] % examples == 0 and rule.kind != Kind.EMBEDDING
            if (axes or flattened) and all(id(p) in self._names for p in parameters):
                names = tuple(self._names[id(p)] for p in parameters)
                yield Layer(name, int(rule.kind), axes[0] if axes else 0, len(parameters[0]), names)

    def _enter(self, name: str, module: nn.Module, given: Any) -> None:
        self._inside = name

    def _leave(self, name: str, module: nn.Module, given: Any, outputs: Tensor) -> None:
        self._inside, self._shapes[name] = None, outputs.shape
        self._calls[name] += 1


class _Broadcasts(Watcher):
    """Finds a loss that pairs each example's output with every example's target, as shapes (n, 1) and (n,) do.

    It follows which tensors come from the outputs alone, or from the targets alone.
    """

    def __init__(self, outputs: Any, targets: Any, examples: int) -> None:
        super().__init__()
        self.shapes: tuple[tuple[int, ...], ...] = ()  # of the outputs and the targets, if they were paired so
        self._examples = examples
        given = ((outputs, _OUTPUTS), (targets, _TARGETS))
        # Each tensor is kept, so that its id stays its own.
        self._sources = {id(x): (x, source) for part, source in given for x in leaves(part)}

    def see(self, name: str, arguments: Any, keywords: Mapping[str, Any], result: Any) -> None:
        known = [self._sources[id(x)] for x in leaves([arguments, keywords]) if id(x) in self._sources]
        shapes = {source: tuple(x.shape) for x, source in known if isinstance(x, Tensor)}
        if not isinstance(result, Tensor) or not shapes:
            return
        self._sources[id(result)] = result, frozenset[str]().union(*shapes)
        pair, n = tuple(shapes.get(source, ()) for source in (_OUTPUTS, _TARGETS)), self._examples
        if set(pair) == {(n, 1), (n,)} and (result.shape == (n, n) or name.endswith("_loss")):
            self.shapes = self.shapes or pair
