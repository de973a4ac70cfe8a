"""A working copy of the user's module with their loss, and forward passes through it."""

import contextlib
import inspect
import weakref
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from fl_opzo import blas
from fl_opzo.arrays import Arrays, Floats
from fl_opzo.errors import InputError, listing
from fl_opzo.tasks.modules.copies import assign, trained_copy, unmerged_copy, working_copy
from fl_opzo.tasks.modules.examples import Examples, digest_of, mapped
from fl_opzo.tasks.modules.losses import (
    Pairing,
    are_shifted,
    as_given,
    as_labels,
    class_axis,
    classes_of,
    cross_entropy,
    is_ambiguous,
    next_token,
    own_loss,
    pairing_of,
)

ModuleLoss = Callable[[Any, Any], Any]

_SETTLING_BATCH, _LARGE_TARGET = 5, 1000
_WORTH_THREADS = 10**6  # parameters. Smaller modules run faster on one thread, and then give the same bits everywhere.


class Network:
    def __init__(self, model: nn.Module, loss: ModuleLoss | None) -> None:
        if not isinstance(model, nn.Module):
            raise InputError(f"The model is a {type(model).__name__}. Give a torch.nn.Module.")
        if loss is not None and (isinstance(loss, type) or not callable(loss)):
            raise InputError(f"The loss is {loss!r}. Give a function (outputs, targets) -> a value for each example.")
        if any(map(nn.parameter.is_lazy, model.parameters())):
            raise InputError("The model has lazy parameters without a shape. Call it once on a batch first.")
        try:
            self.original = unmerged_copy(model)  # which no pass runs on
            self.module, self.loss = working_copy(self.original), loss  # a loss of None is cross-entropy
        except Exception as error:
            raise InputError(f"The model can't be copied: {error}. It must work with copy.deepcopy.") from error
        self.given_loss, self.passes = loss, 0
        self._users = [weakref.ref(p) for p in model.parameters() if p.requires_grad]
        self.pairing: Pairing = as_given if loss else as_labels
        self._class_axis = -1
        self._labels: bool | None = None  # whether `forward` gets the targets
        self.parameters = {name: p for name, p in self.module.named_parameters() if p.requires_grad and p.numel()}
        if not self.parameters:
            raise InputError("The model has nothing to train. Set requires_grad=True on some of its parameters.")
        for name, parameter in self.parameters.items():
            if not (parameter.is_floating_point() and parameter.isfinite().all()):
                raise InputError(f"The model's parameter {name!r} must hold finite real numbers. Initialize it.")
        first, *_ = every = list(self.parameters.values())
        self.device, self.size = first.device, sum(p.numel() for p in self.module.parameters())
        self.dtype = torch.float64 if any(p.dtype == torch.float64 for p in every) else torch.float32  # of the vector
        self.precision = max(torch.finfo(p.dtype).eps for p in every)
        self._input_dtype = next(p.dtype for p in self.module.parameters() if p.is_floating_point())
        self.start = torch.cat([p.detach().to("cpu", self.dtype).ravel() for p in every]).numpy()
        self.digest = digest_of(part for pair in self.module.state_dict().items() for part in pair)

    def __getstate__(self) -> dict[str, Any]:
        """Frozen parameters would travel twice, since pickling doesn't know that they share their memory."""
        return vars(self) | {"module": None, "parameters": list(self.parameters), "_users": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, module=working_copy(state["original"]))
        self.parameters = {name: p for name, p in self.module.named_parameters() if name in state["parameters"]}

    def delivered(self, values: Arrays) -> Self:
        """A twin, with the module that the user would get for these values. Its passes count as this one's."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), module=trained_copy(self.original, values, whole=False), _counted=self)
        return twin

    def set(self, values: Arrays) -> None:
        assign(self.module, values)

    def given(self, inputs: Any, targets: Any) -> Any:
        """All of a batch that the module sees."""
        return [inputs, targets] if self._labels else inputs

    @property
    def users_parameters(self) -> list[Tensor]:
        """The trainable ones of the caller's module, which no pass should read. The caller may have dropped it."""
        return [parameter for reference in self._users if (parameter := reference()) is not None]

    @property
    def aliases(self) -> dict[str, str]:
        first, every = {p: name for name, p in self.parameters.items()}, self.module.named_parameters("", True, False)
        return {name: first[p] for name, p in every if first.get(p, name) != name}

    @property
    def frozen_digest(self) -> str:
        """Of all but the values of the trainable parameters."""
        trained, state = {*self.parameters, *self.aliases}, self.module.state_dict()
        return digest_of(part for name, x in state.items() for part in (name, repr(x.shape) if name in trained else x))

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """The context in which all passes run. It puts torch's settings and random state back."""
        threads, fused = torch.get_num_threads(), torch.backends.mha.get_fastpath_enabled()
        cached = torch.is_autocast_cache_enabled()
        devices = [] if self.device.type == "cpu" else [self.device]
        with (
            torch.no_grad(),
            torch.random.fork_rng(devices, device_type=self.device.type if devices else "cuda"),
            blas.one_thread(),  # or NumPy's threads would fight torch's for the cores
        ):
            torch.set_num_threads(threads if self.size >= _WORTH_THREADS else 1)
            torch.backends.mha.set_fastpath_enabled(False)  # it skips the layers inside a transformer's block
            torch.set_autocast_cache_enabled(False)  # it would keep the weights of the first pass
            try:
                yield
            finally:
                torch.set_num_threads(threads)
                torch.backends.mha.set_fastpath_enabled(fused)
                torch.set_autocast_cache_enabled(cached)

    def reseed(self, seed: int) -> None:
        (torch.default_generator if self.device.type == "cpu" else torch).manual_seed(seed)

    def placed(self, inputs: Any, targets: Any) -> tuple[Any, Any]:
        """On the module's device, with real numbers in its dtype."""

        def to(dtype: torch.dtype) -> Callable[[Any], Any]:
            return lambda x: x.to(self.device, dtype if x.is_floating_point() else None) if isinstance(x, Tensor) else x

        return mapped(to(self._input_dtype), inputs), mapped(to(self.dtype), targets)

    @property
    def arguments(self) -> tuple[str, ...]:
        return tuple(self._signature.parameters)

    @property
    def padding(self) -> int:
        token = getattr(getattr(self.module, "config", None), "pad_token_id", None)
        return token if isinstance(token, int) else 0

    def settle(self, client: Examples) -> None:
        """Decide, once, whether a `forward` that takes `labels` is given them.

        It is if it then returns a loss of its own, unless the user's loss works without. Only one of the calls here can
        give a loss, and the optimizer doesn't see it.
        """
        if self._labels is not None or "labels" not in self.arguments:
            return
        self._labels, rows = False, np.resize(client.training, _SETTLING_BATCH)
        self.reseed(0)
        inputs, targets = self.placed(*client.batch(rows))
        if self.loss:
            with contextlib.suppress(InputError):
                self.losses(client, self.outputs(client, inputs, targets), targets, len(rows))
                return
        self._labels = True
        try:
            outputs = self.outputs(client, inputs, targets)
        except InputError:  # the same call without labels will say why, if that fails too
            outputs = None
        self._labels = isinstance(own_loss(outputs, targets), Tensor) and isinstance(targets, Tensor)
        if self._labels:
            pairing = pairing_of(outputs, targets)
            if pairing is next_token and are_shifted(inputs, targets):
                pairing = as_labels
            self.pairing, self.loss = pairing or _unpaired, self.loss or (None if pairing else own_loss)

    def outputs(self, client: Examples, inputs: Any, targets: Any) -> Any:
        """A dict's or a list's entries are the arguments, if `forward` takes them so."""
        labels = {"labels": targets} if self._labels else {}
        labels |= {"use_cache": False} if self._has_cache else {}
        named = isinstance(inputs, dict) and self._takes(**inputs | labels)
        getattr(self, "_counted", self).passes += 1
        try:
            if named:
                return self.module(**inputs | labels)
            several = isinstance(inputs, list) and self._takes(*inputs, **labels)
            return self.module(*inputs, **labels) if several else self.module(inputs, **labels)
        except Exception as error:
            remedy = "Check that the model takes such inputs."
            if isinstance(inputs, dict) and not named:
                remedy = (
                    f"Its forward takes {listing(self._signature.parameters)}, so it got the whole dict. Remove the "
                    "columns that are no inputs, and name several inputs as its arguments."
                )
            raise client.refusal(
                f"the model fails on a batch of its inputs: {type(error).__name__}: {error}. The batch was "
                f"{mapped(shape_of, inputs)}. {remedy}"
            ) from error

    def value(self, outputs: Any, targets: Any) -> Any:
        """As the loss returns it."""
        return self.loss(outputs, targets) if self.loss else cross_entropy(*self.paired(outputs, targets))

    def paired(self, outputs: Any, targets: Any) -> tuple[Any, Any]:
        """The scores, with their classes second, and their labels. Where two axes fit, earlier batches decide."""
        logits, labels = self.pairing(outputs, targets)
        if classes_of(logits, labels) and logits.ndim > 2:
            if not is_ambiguous(logits, labels):
                self._class_axis = class_axis(logits, labels)
            logits = logits.movedim(self._class_axis, 1)
        return logits, labels

    def _precise_value(self, outputs: Any, targets: Any) -> Any:
        """Far from large targets, single precision would round away what a probe changes in the loss."""
        real = all(isinstance(part, Tensor) and part.is_floating_point() for part in (outputs, targets))
        if real and targets.numel() and targets.abs().max() > _LARGE_TARGET:
            with contextlib.suppress(RuntimeError):  # the loss may have tensors of its own
                return self.value(outputs.cpu().double(), targets.cpu().double())
        return self.value(outputs, targets)

    def losses(self, client: Examples, outputs: Any, targets: Any, count: int) -> Floats:
        """A loss for each of `count` examples, or one for the whole batch."""
        try:
            value = self._precise_value(outputs, targets)
            if value is None:
                raise TypeError("it returned None")
            if isinstance(value, Tensor):
                value = (value.float() if value.dtype == torch.bfloat16 else value).numpy(force=True)
            losses = np.array(value, np.float64)
        except Exception as error:
            raise client.refusal(
                f"the loss fails on outputs {mapped(shape_of, outputs)} and targets {mapped(shape_of, targets)}: "
                f"{type(error).__name__}: {error}. Check the targets, and that loss(outputs, targets) returns numbers."
            ) from error
        if losses.size != 1 and losses.shape not in ((count,), (count, 1)):
            raise client.refusal(
                f"the loss has the shape {losses.shape} for outputs {mapped(shape_of, outputs)} and targets "
                f"{mapped(shape_of, targets)}. If those pair up as you mean them to, return one value for each "
                "example, as .flatten(1).mean(1) does, or one for the batch."
            )
        return losses.ravel()

    @cached_property
    def _has_cache(self) -> bool:
        """Whether it has the key-value cache of transformers' decoders. That is switched off, as blocks change it."""
        return "use_cache" in self._signature.parameters and hasattr(self.module, "config")

    @cached_property
    def _signature(self) -> inspect.Signature:
        try:
            return inspect.signature(getattr(self.module, "_orig_mod", self.module).forward)
        except ValueError:  # TorchScript's has none
            return inspect.signature(lambda *inputs, **named: None)

    def _takes(self, /, *arguments: Any, **keywords: Any) -> bool:
        try:
            self._signature.bind(*arguments, **keywords)
        except TypeError:
            return False
        return True


class Watcher(TorchFunctionMode):
    """Within its `with` block, `see` is told of each torch operation after it has run."""

    def see(self, name: str, arguments: Any, keywords: Mapping[str, Any], result: Any) -> None:
        raise NotImplementedError

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Mapping[str, Any] | None = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        self.see(getattr(func, "__name__", ""), args, kwargs or {}, result)
        return result


@contextlib.contextmanager
def intercepted(module: nn.Module, method: str, wrappers: Mapping[str, Callable[..., Any]]) -> Iterator[None]:
    """Calls of a method of the named submodules go to their wrappers, which get the real method as first argument.

    `_call_impl` is a submodule's whole call, and `forward` is that without its hooks.
    """
    parts = [(module.get_submodule(name), wrapper) for name, wrapper in wrappers.items()]
    for part, wrapper in parts:
        vars(part)[method] = partial(wrapper, getattr(part, method))
    try:
        yield
    finally:
        for part, _ in parts:
            del vars(part)[method]


def _unpaired(outputs: Any, targets: Any) -> tuple[None, None]:
    """It isn't known which scores belong to which labels, so there is no accuracy."""
    return None, None


def shape_of(part: Any) -> str:
    if isinstance(part, Tensor):
        return f"{str(part.dtype).removeprefix('torch.')} of shape {tuple(part.shape)}"
    return f"a {type(part).__name__}"
