"""Follows one pass, to find the frozen submodules whose inputs nothing trainable has touched."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from fl_opzo.tasks.modules.bodies import axes_of, intercepted
from fl_opzo.tasks.modules.records import NO_AXIS, Body

_WORTH_REMEMBERING = 1000  # frozen parameters
_TRAINED = ""  # as a source, beside the submodules' names
_READS = {"item", "tolist", "numpy", "__bool__", "__int__", "__float__", "__index__", "__array__"}


class Traced(NamedTuple):
    bodies: tuple[Body, ...]
    random: bool  # the pass drew random numbers


def traced(module: nn.Module, changing: Collection[Tensor], count: int, run: Callable[[], Any]) -> Traced:
    """`run` makes a pass on so many examples. It isn't called if too little is frozen."""
    names = {child: name for name, child in _frozen(module, "", {id(x) for x in changing})}  # one for each
    frozen = {name: child for child, name in names.items()}
    if _size(frozen.values()) < _WORTH_REMEMBERING:
        return Traced((), False)
    flow, state = _Flow(changing, count), torch.get_rng_state()
    with intercepted(module, {name: partial(flow.call, name) for name in frozen}), flow:
        flow.needed |= flow.sources(run())
    bodies = flow.bodies()
    worth = _size(frozen[body.name] for body in bodies) >= _WORTH_REMEMBERING
    return Traced(bodies if worth else (), not torch.equal(state, torch.get_rng_state()))


def _frozen(module: nn.Module, prefix: str, changing: set[int]) -> Iterator[tuple[str, nn.Module]]:
    """Calls within a scripted or compiled module can't be intercepted."""
    if isinstance(module, torch.jit.ScriptModule) or hasattr(module, "_orig_mod"):
        return
    for name, child in module.named_children():
        if changing.isdisjoint(map(id, (*child.parameters(), *child.buffers()))):
            yield prefix + name, child
        yield from _frozen(child, f"{prefix}{name}.", changing)


def _size(modules: Any) -> int:
    return sum(p.numel() for p in {p for module in modules for p in module.parameters()})


class _Flow(TorchFunctionMode):
    """A tensor's sources are the latest frozen submodules that it came through, and whether anything trains it."""

    def __init__(self, changing: Collection[Tensor], count: int) -> None:
        super().__init__()
        self.needed: set[str] = set()  # the sources that something else reads than another frozen submodule
        self._count, self._inside = count, False
        self._sources = {id(x): (x, {_TRAINED}) for x in changing}  # each is kept, so that its id stays its own
        self._feeds: dict[str, set[str]] = defaultdict(set)
        self._calls: dict[str, list[tuple[tuple[int, ...], tuple[int, ...]] | None]] = defaultdict(list)

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Mapping[str, Any] | None = None
    ) -> Any:
        result, name = func(*args, **(kwargs or {})), getattr(func, "__name__", "")
        if not self._inside and (sources := self.sources([args, kwargs])):
            if _TRAINED in sources or name in _READS:
                self.needed |= sources
            self._mark([result, args[:1] if name == "__setitem__" else None], sources)
        return result

    def sources(self, tree: Any) -> set[str]:
        return {name for x in tree_leaves(tree) if id(x) in self._sources for name in self._sources[id(x)][1]}

    def call(self, name: str, call: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
        given = (arguments, keywords)
        if self._inside:
            return call(*arguments, **keywords)
        plain = all(isinstance(x, Tensor | int | float | str | None) for x in tree_leaves(given))
        if _TRAINED in (sources := self.sources(given)) or not plain:
            self._calls[name].append(None)
            return call(*arguments, **keywords)
        self._inside, axes = True, axes_of(given, self._count)
        made = call(*arguments, **keywords)
        self._inside = False
        self._calls[name].append((axes, axes_of(made, self._count)))
        self._feeds[name] |= sources
        self._mark(made, {name})
        return made

    def bodies(self) -> tuple[Body, ...]:
        """The others always run, so what they are fed is needed if they are. A loop may run longer on other inputs."""
        axes = {name: calls[0] for name, calls in self._calls.items() if calls[0] and len(set(calls)) == 1}
        axes = {name: pair for name, pair in axes.items() if set(pair[0]) - {NO_AXIS}}
        needed, loops = set(self.needed), any(len(self._calls[name]) > 1 for name in axes)
        while more := set().union(*(self._feeds[name] for name in needed - axes.keys())) - needed:
            needed |= more
        return tuple(Body(name, *pair, needed=loops or name in needed) for name, pair in axes.items())

    def _mark(self, tree: Any, sources: set[str]) -> None:
        self._sources.update({id(x): (x, sources) for x in tree_leaves(tree) if isinstance(x, Tensor)})
