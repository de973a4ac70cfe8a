"""Frozen bodies: submodules that aren't trained, and whose inputs nothing trainable has touched.

`traced` follows one pass to find them. `Memory` keeps their outputs, so that a pass computes only what training can
change.
"""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from fl_opzo.tasks.modules.examples import leaves
from fl_opzo.tasks.modules.network import Watcher, intercepted
from fl_opzo.tasks.modules.records import NO_AXIS, Body

_MOST_BYTES = 2**30  # that a process keeps beyond a step

# The bodies' outputs for one example, or for one whole batch. The key is a body's name and the number of its call
# within the pass. The value is the output, flattened: its nesting and its parts.
BodyOutputs = dict[tuple[str, int], tuple[Any, list[Any]]]

_WORTH_REMEMBERING = 1000  # frozen parameters
_TRAINED = ""  # as a source, beside the submodules' names
_READS = {"item", "tolist", "numpy", "__bool__", "__int__", "__float__", "__index__", "__array__"}


def _axes_of(tree: Any, count: int) -> tuple[int, ...]:
    """For each part, the axis that so many examples seem to lie along."""
    shapes = (list(x.shape) if isinstance(x, Tensor) else [] for x in tree_leaves(tree))
    return tuple(shape.index(count) if count in shape else NO_AXIS for shape in shapes)


class Memory:
    """A cache of the bodies' outputs.

    With `by_example` it keeps them for each example, which it recognizes by its content. Otherwise it keeps them for
    one batch, and serves the further passes on that batch.
    """

    def __init__(self, bodies: Sequence[Body] = (), *, by_example: bool = False) -> None:
        self.bodies, self.by_example = bodies, by_example
        self._known: dict[bytes, BodyOutputs] = {}
        self._bytes, self._lasting = 0, False
        self._entries: Sequence[BodyOutputs] = ()
        self._calls: Counter[str] = Counter()

    def installed(self, module: nn.Module) -> Any:
        return intercepted(module, "_call_impl", {body.name: partial(self._call, body) for body in self.bodies})

    def entries(self, given: Any, count: int, *, lasting: bool) -> list[BodyOutputs]:
        """Where a batch's outputs are kept. Unless they are `lasting`, only the caller holds on to them."""
        if not (self.bodies and self.by_example):
            return [{}] if self.bodies else []
        self._lasting = lasting and self._bytes < _MOST_BYTES
        find = self._known.setdefault if self._lasting else self._known.get
        return [find(key, {}) for key in _keys(given, count)] if lasting else [{} for _ in range(count)]

    @contextmanager
    def serving(self, entries: Sequence[BodyOutputs]) -> Iterator[None]:
        """Within it, one pass takes the bodies' outputs from these entries, and adds those that are missing."""
        self._entries, self._calls = entries, Counter()
        try:
            yield
        finally:
            self._entries = ()

    def _call(self, body: Body, call: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
        entries, key = self._entries, (body.name, self._calls[body.name])
        if not entries:
            return call(*arguments, **keywords)
        self._calls[body.name] += 1
        outputs: list[Any] = [entry.get(key) for entry in entries]
        if missing := [row for row, known in enumerate(outputs) if known is None]:
            made, rows = self._computed(body, call, (arguments, keywords), missing)
            parts, form = tree_flatten(made)
            each = [_split(x, axis, rows) for x, axis in zip(parts, self._axes(body, parts), strict=True)]
            for row in missing:
                outputs[row] = form, [part[row] for part in each]
                entries[row][key] = form, [self._kept(part[row], needed=body.needed) for part in each]
            if missing == list(range(len(entries))):
                return made
        forms, kept = zip(*outputs, strict=True)
        return tree_unflatten(map(_joined, zip(*kept, strict=True), self._axes(body, kept[0])), forms[0])

    def _computed(self, body: Body, call: Callable[..., Any], given: Any, missing: list[int]) -> tuple[Any, list[int]]:
        """The body's outputs, and their rows: the missing ones alone, if its arguments have the known form."""
        entries, rows = self._entries, list(range(len(self._entries)))
        if missing != rows and _axes_of(given, len(rows)) == body.given:
            parts, form = tree_flatten(given)
            given, rows = tree_unflatten(map(partial(_rows, missing), parts, body.given), form), missing
        self._entries = ()  # for the bodies within this one
        made = call(*given[0], **given[1])
        self._entries = entries
        return made, rows

    def _axes(self, body: Body, parts: Sequence[Any]) -> Sequence[int]:
        return body.made if self.by_example else [NO_AXIS] * len(parts)

    def _kept(self, x: Any, *, needed: bool) -> Any:
        """Outputs that only other bodies read are replaced by zeros, which take no memory."""
        if not isinstance(x, Tensor):
            return x if isinstance(x, int | float | str) else None
        if needed and self._lasting:
            self._bytes += x.nbytes
        return x.clone() if needed else x.new_zeros(()).expand(x.shape)


def _split(x: Any, axis: int, rows: list[int]) -> dict[int, Any]:
    return dict.fromkeys(rows, x) if axis == NO_AXIS else dict(zip(rows, x.unbind(axis), strict=True))


def _rows(rows: list[int], x: Any, axis: int) -> Any:
    return x if axis == NO_AXIS else x.index_select(axis, torch.tensor(rows, device=x.device))


def _joined(column: Sequence[Any], axis: int) -> Any:
    if axis != NO_AXIS:
        return torch.stack(tuple(column), axis)
    return column[0].clone() if isinstance(column[0], Tensor) else column[0]


def _keys(given: Any, count: int) -> list[bytes]:
    """A digest of each example. Each part of a batch must have a row for each, as `taken` requires too."""
    digests = [hashlib.sha256() for _ in range(count)]
    for part in leaves(given):
        if isinstance(part, Tensor):
            shape, rows = part.shape[1:], list(part.cpu().reshape(count, -1).contiguous().view(torch.uint8).numpy())
        else:
            shape, rows = torch.Size(), [repr(row).encode() for row in part]
        for digest, row in zip(digests, rows, strict=True):
            digest.update(repr(shape).encode())
            digest.update(row)
    return [digest.digest() for digest in digests]


def traced(
    module: nn.Module, changing: Collection[Tensor], count: int, run: Callable[[], Any]
) -> tuple[tuple[Body, ...], bool]:
    """The bodies that are worth remembering, and whether the pass drew random numbers.

    `run` makes a pass on `count` examples. It isn't called if too little is frozen.
    """
    names = {child: name for name, child in _frozen(module, "", {id(x) for x in changing})}  # one for each
    frozen = {name: child for child, name in names.items()}
    if _size(frozen.values()) < _WORTH_REMEMBERING:
        return (), False
    flow, state = _Flow(changing, count), torch.get_rng_state()
    with intercepted(module, "_call_impl", {name: partial(flow.call, name) for name in frozen}), flow:
        flow.needed |= flow.sources(run())
    bodies = flow.bodies()
    worth = _size(frozen[body.name] for body in bodies) >= _WORTH_REMEMBERING
    return bodies if worth else (), not torch.equal(state, torch.get_rng_state())


def _frozen(module: nn.Module, prefix: str, changing: set[int]) -> Iterator[tuple[str, nn.Module]]:
    """The submodules that hold no changing tensor. Those within a scripted or compiled one can't be intercepted."""
    if isinstance(module, torch.jit.ScriptModule) or hasattr(module, "_orig_mod"):
        return
    for name, child in module.named_children():
        if changing.isdisjoint(map(id, (*child.parameters(), *child.buffers()))):
            yield prefix + name, child
        yield from _frozen(child, f"{prefix}{name}.", changing)


def _size(modules: Any) -> int:
    return sum(p.numel() for p in {p for module in modules for p in module.parameters()})


class _Flow(Watcher):
    """A tensor's sources are the latest frozen submodules that it came through, and whether anything trains it."""

    def __init__(self, changing: Collection[Tensor], count: int) -> None:
        super().__init__()
        self.needed: set[str] = set()  # the sources that are read by anything but a frozen submodule
        self._count, self._inside = count, False
        self._sources = {id(x): (x, {_TRAINED}) for x in changing}  # each is kept, so that its id stays its own
        self._feeds: dict[str, set[str]] = defaultdict(set)
        self._calls: dict[str, list[tuple[tuple[int, ...], tuple[int, ...]] | None]] = defaultdict(list)

    def see(self, name: str, arguments: Any, keywords: Mapping[str, Any], result: Any) -> None:
        if not self._inside and (sources := self.sources([arguments, keywords])):
            if _TRAINED in sources or name in _READS:
                self.needed |= sources
            self._mark([result, arguments[:1] if name == "__setitem__" else None], sources)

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
        self._inside, axes = True, _axes_of(given, self._count)
        made = call(*arguments, **keywords)
        self._inside = False
        self._calls[name].append((axes, _axes_of(made, self._count)))
        self._feeds[name] |= sources
        self._mark(made, {name})
        return made

    def bodies(self) -> tuple[Body, ...]:
        """The frozen submodules whose calls all had one form, with an axis of examples.

        The other submodules always run, so if one's outputs are needed, so are its inputs. If a body is called more
        than once, all are needed, since a loop may run longer on other inputs.
        """
        axes = {name: calls[0] for name, calls in self._calls.items() if calls[0] and len(set(calls)) == 1}
        axes = {name: pair for name, pair in axes.items() if set(pair[0]) - {NO_AXIS}}
        needed, loops = set(self.needed), any(len(self._calls[name]) > 1 for name in axes)
        while more := set().union(*(self._feeds[name] for name in needed - axes.keys())) - needed:
            needed |= more
        return tuple(Body(name, *pair, needed=loops or name in needed) for name, pair in axes.items())

    def _mark(self, tree: Any, sources: set[str]) -> None:
        self._sources.update({id(x): (x, sources) for x in tree_leaves(tree) if isinstance(x, Tensor)})
