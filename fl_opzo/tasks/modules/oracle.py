"""One client's loss as the solver sees it: counted forward passes on a batch that it draws."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from fl_opzo.arrays import Floats, Ints
from fl_opzo.errors import InputError
from fl_opzo.solvers.descent.blocks import Seen
from fl_opzo.tasks.modules import layers
from fl_opzo.tasks.modules.bodies import BodyOutputs, Memory
from fl_opzo.tasks.modules.examples import Examples, mapped, taken
from fl_opzo.tasks.modules.network import Network, intercepted
from fl_opzo.tasks.modules.records import ModuleSetup
from fl_opzo.tasks.modules.statistics import blended, measured

# Stands in for each layer of a pass. From the layer's place, its input and its `forward`, it gives the outputs.
Listener = Callable[[int, Tensor, Callable[[], Tensor]], Tensor]

_MOST_KEPT = 2**26  # bytes of layers' outputs, which spare a step's probes computing them again


class Wired:
    """The network, with its parameters set from a vector, and a hook on each of the setup's layers."""

    def __init__(self, network: Network, setup: ModuleSetup, memory: Memory | None = None) -> None:
        self.network, self.setup, self.memory = network, setup, memory or Memory()
        self.modules = [network.module.get_submodule(layer.name) for layer in setup.layers]
        self.rules = [rule for module in self.modules if (rule := layers.rule_for(module))]
        self.listener: Listener | None = None
        self._x, self._statistics = np.empty_like(network.start), np.zeros(0)
        shapes, parts = setup.shapes, setup.parts(self._x).items()
        self._copies = [(network.parameters[name], torch.from_numpy(x).view(shapes[name])) for name, x in parts]
        self._padding, self._padded = _padding_rows(network, setup)

    @contextmanager
    def hooked(self) -> Iterator[None]:
        compiled = any(hasattr(module, "_orig_mod") for module in self.network.module.modules())
        heard = cast(Any, torch.compiler).disable(self._heard) if compiled else self._heard  # or it would recompile
        wrappers = {layer.name: partial(heard, place) for place, layer in enumerate(self.setup.layers)}
        with intercepted(self.network.module, "forward", wrappers), self.memory.installed(self.network.module):
            yield

    def load(self, x: Floats) -> None:
        self._x[:] = x[: len(self._x)]
        self.keep_padding(self._x)
        for parameter, part in self._copies:
            parameter.copy_(part)
        if self.setup.norms and not np.array_equal(statistics := x[len(self._x) :], self._statistics):
            self._statistics = statistics.copy()
            self.network.set(self.setup.statistics(x))

    def keep_padding(self, x: Floats) -> None:
        """An embedding's padding row stays as it was, as under backpropagation."""
        x[self._padding] = self._padded

    @contextmanager
    def dropping(self) -> Iterator[None]:
        """With dropout on, as in training by gradients. Frozen bodies' outputs are remembered, so they have none."""
        for part in self._droppers:
            part.training = True
        try:
            yield
        finally:
            for part in self._droppers:
                part.training = False

    @cached_property
    def _droppers(self) -> list[torch.nn.Module]:
        frozen = {part for body in self.setup.bodies for part in self.network.module.get_submodule(body.name).modules()}
        return [part for part in self.network.module.modules() if layers.has_dropout(part) and part not in frozen]

    def restated(self, x: Floats, share: float, passes: Callable[[], object]) -> Floats:
        """The statistics in x, moved by a share toward those that the passes show."""
        self.load(x)
        self._statistics = np.zeros(0)
        return blended(x[len(self._x) :], measured(self.network.module, self.setup.norms, passes), share)

    def entries(self, client: Examples, batch: Any, count: int) -> list[BodyOutputs]:
        lasting = self.memory.by_example and client.is_steady
        return self.memory.entries(self.network.given(*batch), count, lasting=lasting)

    def outputs(self, client: Examples, batch: Any, entries: Sequence[BodyOutputs]) -> Any:
        """If the module fails on remembered outputs, as it may if their form varies, it goes on without any."""
        if entries and self.memory.bodies:
            try:
                with self.memory.serving(entries):
                    return self.network.outputs(client, *batch)
            except InputError:
                self.memory.bodies = ()
        return self.network.outputs(client, *batch)

    def _heard(self, place: int, forward: Callable[..., Tensor], /, *arguments: Any, **keywords: Any) -> Tensor:
        if self.listener is None:
            return forward(*arguments, **keywords)
        return self.listener(place, (*arguments, *keywords.values())[0], partial(forward, *arguments, **keywords))


def _padding_rows(network: Network, setup: ModuleSetup) -> tuple[Ints, Floats]:
    """Their places in the vector, and their values. A row that an output layer shares is trained through that."""
    places, values = [np.zeros(0, np.int64)], [np.zeros(0)]
    for prefix, part in network.original.named_modules():
        name, row = f"{prefix}.weight".lstrip("."), getattr(part, "padding_idx", None)
        if isinstance(row, int) and name in setup.shapes and name not in network.aliases.values():
            places.append(setup.parts(np.arange(setup.size))[name].reshape(setup.shapes[name])[row].ravel())
            values.append(part.get_parameter("weight")[row].detach().cpu().double().numpy().ravel())
    return np.concatenate(places), np.concatenate(values)


class Passes:
    """A `LayerOracle`. Whatever is random in the module, the loss or the data set draws anew in every pass."""

    def __init__(
        self, wired: Wired, client: Examples, allowance: int, rng: np.random.Generator, key: int = 0, drawn: int = 0
    ) -> None:
        """`rng` seeds torch and the setup's noise, and `key` the examples' order. It has had `drawn` batches."""
        self._wired, self._network, self._client = wired, wired.network, client
        self._size = min(wired.setup.batch, len(client.training))
        self._rng, self._key, self._drawn, self._epoch = rng, key, drawn, -1
        self._outputs: dict[int, Tensor] = {}  # of the last look's layers, in their order
        self._used = True  # the batch has had a pass, or there is none yet
        self._batch: Any = None
        self.noisy = False
        self.held: Floats = np.zeros(0)  # the norms' statistics, whatever a point says of them
        self.paired, self.allowance, self.calls, self.failures = wired.setup.paired, allowance, 0, 0
        self._network.reseed(int(rng.integers(2**63)))

    def draw(self, rng: np.random.Generator) -> None:
        self.batch(None)

    def batch(self, seed: int | None) -> None:
        """The next one, or the one that a seed names."""
        if seed is None:
            rows = self._next()
        else:
            rows = np.random.default_rng([self._key, seed]).choice(self._client.training, self._size, replace=False)
        self._batch, self._used = self._network.placed(*self._client.batch(rows)), False
        self._entries = self._wired.entries(self._client, self._batch, self._size)

    def statistics(self, x: Floats, share: float, rng: np.random.Generator, count: int) -> Floats:
        """See `Wired.restated`. A batch of one example has no variance, so it gets a second."""

        def passes() -> None:
            for _ in range(count):
                self.draw(rng)
                if self._size == 1:
                    rows = np.append(self._next(), rng.choice(self._client.training))
                    self._batch, self._entries = self._network.placed(*self._client.batch(rows)), []
                self._wired.outputs(self._client, self._batch, self._entries)
                self.calls += 1

        return self._wired.restated(x, share, passes)

    def expect(self, size: float, *, strictly: bool = False) -> None:
        """Does nothing, since a module's loss doesn't signal a failure by a huge number."""

    def __call__(self, x: Floats) -> float:
        losses = self.look(x, ())[0]
        return float(losses.sum()) / len(losses)

    def look(
        self, x: Floats, blocks: Collection[int], noise_for: Callable[[Seen], Floats] | None = None
    ) -> tuple[Floats, dict[int, Seen]]:
        if self._batch is None or (self._used and not self.paired):
            self.draw(self._rng)
        wired, seen, room = self._wired, dict[int, Seen](), _MOST_KEPT if self.paired and not self.noisy else 0
        self._outputs, self._used = {}, True

        def note(place: int, given: Tensor, forward: Callable[[], Tensor]) -> Tensor:
            nonlocal room
            outputs = forward()
            if len(seen) < len(blocks) and (room := room - outputs.numel() * outputs.itemsize) > 0:
                self._outputs[place] = outputs.clone()
            if place in blocks:
                axis, dtype = wired.setup.layers[place].axis, self._network.dtype
                inputs = layers.inputs_of(wired.modules[place], wired.rules[place], given, axis, self._size)
                magnitude = float(torch.linalg.vector_norm(outputs.to(dtype))) / math.sqrt(outputs.numel()) or 1.0
                seen[place] = Seen(inputs.to("cpu", dtype if inputs.is_floating_point() else None).numpy(), magnitude)
                if noise_for:
                    return self._shaken(place, given, outputs, noise_for(seen[place]))
            return outputs

        wired.load(np.concatenate([x[: wired.setup.size], self.held]) if self.held.size else x)
        # The module may change its inputs in place.
        fresh = mapped(lambda part: part.clone() if isinstance(part, Tensor) else part, self._batch)
        if blocks and wired.setup.gradients:
            return self._backpropagated(fresh)
        return self._pass(fresh, self._entries, note if blocks else None), seen

    def shake(self, examples: Ints, block: int, noise: Floats) -> Floats:
        every, index, known = self._wired.setup.layers, torch.from_numpy(examples), self._outputs

        def add(place: int, given: Tensor, forward: Callable[[], Tensor]) -> Tensor:
            nonlocal known
            outputs = layers.of_examples(known[place], every[place].axis, index) if place in known else forward()
            if place != block:
                return outputs
            known = {}
            return self._shaken(block, given, outputs, noise)

        if self._wired.memory.by_example:
            return self._pass(
                taken(self._batch, examples), [self._entries[row] for row in examples if self._entries], add
            )
        for entry in self._entries:  # what the bodies leave on the module will be another batch's
            entry.clear()
        return self._pass(taken(self._batch, examples), (), add)

    def _shaken(self, block: int, given: Tensor, outputs: Tensor, noise: Floats) -> Tensor:
        if outputs.numel() != noise.size:
            return outputs
        rule, axis = self._wired.rules[block], self._wired.setup.layers[block].axis
        padding = getattr(self._wired.modules[block], "padding_idx", None)
        shaken = layers.with_noise(rule, outputs, axis, torch.from_numpy(noise))
        return shaken if padding is None else torch.where((given == padding)[..., None], outputs, shaken)

    def _noisy(self, losses: Floats) -> Floats:
        """One loss for the whole batch gets the mean of its examples' noise."""
        if not (noise := self._wired.setup.noise):
            return losses
        return losses + noise * math.sqrt(len(losses) / self._size) * self._rng.standard_normal(len(losses))

    def _backpropagated(self, batch: Any) -> tuple[Floats, dict[int, Seen]]:
        network, parameters = self._network, list(self._network.parameters.values())
        if self.calls + 2 > self.allowance:
            return np.full(1, math.nan), {}
        self.calls += 2
        with torch.enable_grad(), self._wired.dropping():
            outputs = self._wired.outputs(self._client, batch, self._entries)
            try:
                value = network.value(outputs, batch[1]).mean()
                slopes = torch.autograd.grad(value, parameters, materialize_grads=True)
            except Exception as error:
                cause = f"its loss can't be backpropagated: {type(error).__name__}: {error}."
                raise self._client.refusal(f"{cause} Leave out gradients or inference_mode.") from error
        gradient = torch.cat([slope.to_dense().to("cpu", network.dtype).ravel() for slope in slopes]).numpy()
        if math.isfinite(value.item() + gradient.sum()):
            return self._noisy(np.array([value.item()])), {0: Seen(gradient[None], 1.0)}
        self.failures += 2
        return np.full(1, math.nan), {}

    def _next(self) -> Ints:
        """The next batch's rows. Each epoch shuffles the examples, and leaves out the few that don't fill a batch."""
        epoch, place = divmod(self._drawn, len(self._client.training) // self._size)
        if epoch != self._epoch:
            order = np.random.default_rng([self._key, epoch]).permutation(self._client.training)
            self._epoch, self._order = epoch, order
        self._drawn += 1
        return self._order[place * self._size : (place + 1) * self._size]

    def _pass(self, batch: Any, entries: Sequence[BodyOutputs], listener: Listener | None) -> Floats:
        if self.calls >= self.allowance:
            return np.full(self._size, math.nan)
        self.calls += 1
        self._wired.listener = listener
        outputs = self._wired.outputs(self._client, batch, entries)
        self._wired.listener = None
        losses = self._network.losses(self._client, outputs, batch[1], self._size)
        if math.isfinite(losses.sum()):
            return self._noisy(losses)
        self.failures += 1
        return np.full(self._size, math.nan)
