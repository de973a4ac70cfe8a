"""Clients' data sets: their names, their held-out examples, and batches of them."""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from operator import getitem
from typing import Any

import numpy as np
import torch
from torch.utils.data import Subset, TensorDataset

from fl_opzo.arrays import Ints
from fl_opzo.errors import InputError, listing
from fl_opzo.problem.names import random_keys
from fl_opzo.tasks.modules.batching import Form, batch_of, class_names, indexed

TARGET_KEYS = ("label", "labels", "target", "targets", "y")
_DIGESTED = 8  # examples that stand for a data set when a run is resumed
_MEASURED = 32
MOST_CLIENTS = 1_000_000

Opener = Callable[[], Any]


def own_ids(datasets: Any) -> dict[str, str]:
    """A Partitioner's own names for its partitions, by their numbers."""
    if not (hasattr(datasets, "load_partition") and hasattr(datasets, "num_partitions")):  # which makes the ids
        return {}
    return {str(number): str(name) for number, name in getattr(datasets, "partition_id_to_natural_id", {}).items()}


def natural_ids(datasets: Any) -> dict[str, str]:
    """Those, if no name could be taken for another partition's number."""
    ids = own_ids(datasets)
    return (
        ids if len(set(ids.values())) == len(ids) and all(ids.get(name, name) == name for name in ids.values()) else {}
    )


def openers(datasets: Any, what: str = "datasets") -> dict[str, Opener]:
    """By the client's name. Nothing is looked up yet, so that a lazy collection opens only what a node needs."""
    if hasattr(datasets, "load_partition") and hasattr(datasets, "num_partitions"):
        _require_few(datasets.num_partitions, what)
        ids = natural_ids(datasets)
        return {ids.get(str(m), str(m)): partial(datasets.load_partition, m) for m in range(datasets.num_partitions)}
    if not isinstance(datasets, Mapping | Sequence | Iterator) or isinstance(datasets, str):
        raise InputError(
            f"{what} is a {type(datasets).__name__}. Give a list with a Dataset for each client, a dict of them by "
            "name, a Sequence or Mapping that loads them, or a Partitioner. For one client, pass [dataset]."
        )
    datasets = list(datasets) if isinstance(datasets, Iterator) else datasets
    _require_few(len(datasets), what)
    keys = list(datasets) if isinstance(datasets, Mapping) else range(len(datasets))
    named: dict[str, Opener] = {str(key): partial(getitem, datasets, key) for key in keys}
    if not named or len(named) < len(keys):
        raise InputError(f"{what} needs at least one client, and names that differ as text.")
    return named


def _require_few(clients: int, what: str) -> None:
    if clients > MOST_CLIENTS:
        raise InputError(f"{what} has {clients:,} clients, and the limit is {MOST_CLIENTS:,}. Take a sample of them.")


def mapped(function: Callable[[Any], Any], batch: Any) -> Any:
    """The same dicts and lists, with each tensor or list of texts replaced."""
    if isinstance(batch, torch.Tensor):
        return function(batch)
    if isinstance(batch, (list, tuple)) and not (batch and all(map(_is_text, batch))):
        return [mapped(function, part) for part in batch]
    if isinstance(batch, Mapping):
        return {key: mapped(function, part) for key, part in batch.items()}
    return function(batch)


def taken(batch: Any, rows: Ints) -> Any:
    index = torch.from_numpy(rows)

    def take(part: Any) -> Any:
        if not isinstance(part, torch.Tensor):
            return [part[row] for row in rows]
        return part.index_select(0, index) if part.is_cpu else part[index]

    return mapped(take, batch)


class Examples:
    """One client's data set. Which examples are held out follows from the seed and the client's name."""

    def __init__(self, name: str, dataset: Any, holdout: float, seed: int, form: Form | None = None) -> None:
        """A test set has a `holdout` of 1."""
        form = form or Form()
        self.name, self._padding, self._tested = name, form.padding, holdout == 1
        try:
            self._dataset, self._collate = indexed(dataset, form)
        except ValueError as error:
            raise self.refusal(str(error)) from None
        order = np.random.default_rng(random_keys(seed, [name], "holdout")).permutation(len(self._dataset))
        count = min(round(holdout * len(order)), len(order) - (not self._tested))
        self.held_out, self.training = order[:count], order[count:]

    def __getstate__(self) -> dict[str, Any]:
        """A slice of a tensor would be pickled with all the other clients' slices."""
        if type(self._dataset) is not TensorDataset:
            return vars(self)
        own = (
            x.clone() if x.layout == torch.strided and x.untyped_storage().nbytes() > x.nbytes else x
            for x in self._dataset.tensors
        )
        return vars(self) | {"_dataset": TensorDataset(*own)}

    def refusal(self, text: str) -> InputError:
        return InputError(f"{'The test set of client' if self._tested else 'Client'} {self.name!r}: {text}")

    @property
    def in_memory(self) -> bool:
        return type(self._unwrapped(self.held_out[:0])[0]) is TensorDataset and not self._collate

    @property
    def class_names(self) -> tuple[str, ...]:
        """In the order of the classes' numbers. A class that the data set doesn't name has an empty name."""
        names = {number: name for name, number in class_names(self._unwrapped(self.held_out[:0])[0]).items()}
        return tuple(names.get(number, "") for number in range(max(names, default=-1) + 1))

    @property
    def magnitude(self) -> float:
        """The root mean square of a few examples' real inputs, or 0 if they have none."""
        inputs = leaves(self.batch((self.held_out if self._tested else self.training)[:_MEASURED])[0])
        real = [x.ravel().cpu().double() for x in inputs if isinstance(x, torch.Tensor) and x.is_floating_point()]
        return float(torch.cat(real).square().nanmean().sqrt()) if real else 0.0

    @property
    def digest(self) -> str:
        """Of its length and a few examples. Inputs that change from one reading to the next are left out."""
        return digest_of([len(self._dataset), *self._steady_parts])

    @property
    def is_steady(self) -> bool:
        """Whether reading an example twice gives the same inputs and targets, unlike with random augmentation."""
        return len(self._steady_parts) == 2

    @cached_property
    def _steady_parts(self) -> list[str]:
        rows = np.linspace(0, len(self._dataset) - 1, _DIGESTED).astype(np.int64)
        with torch.random.fork_rng([]):
            first, second = ([digest_of(leaves(part)) for part in self.batch(rows)] for _ in range(2))
        return [one for one, other in zip(first, second, strict=True) if one == other]

    def batch(self, rows: Ints) -> tuple[Any, Any]:
        """Inputs and targets."""
        dataset, rows = self._unwrapped(rows)
        try:
            if type(dataset) is TensorDataset and not self._collate:
                batch: Any = taken(dataset.tensors, rows)
            else:
                many = getattr(dataset, "__getitems__", None)
                examples = many(rows.tolist()) if callable(many) else [dataset[row] for row in rows.tolist()]
                batch = self._collate(examples) if self._collate else batch_of(examples, self._padding)
        except Exception as error:
            raise self.refusal(
                f"a batch of its examples can't be made: {type(error).__name__}: {error}. Each example must be "
                "(input, target), of tensors or numbers whose shapes are the same in all examples. Otherwise pad "
                "them, or give a collate function that does."
            ) from error
        if isinstance(batch, Mapping):
            return self._from_columns(batch)
        if not isinstance(batch, list | tuple) or len(batch) != 2:
            raise self.refusal("its examples aren't pairs. Each must be (input, target); put several inputs in a dict.")
        return batch[0], batch[1]

    def _unwrapped(self, rows: Ints) -> tuple[Any, Ints]:
        dataset = self._dataset
        while type(dataset) is Subset:
            rows = np.array([int(dataset.indices[row]) for row in rows.tolist()])
            dataset = dataset.dataset
        return dataset, rows

    def _from_columns(self, columns: Mapping[str, Any]) -> tuple[Any, Any]:
        """Columns of text beside tensors, such as a site's name, are no inputs."""
        target = next((key for key in TARGET_KEYS if key in columns), None)
        if target is None:
            raise self.refusal(f"its columns are {listing(columns)}. Name the target one of {listing(TARGET_KEYS)}.")
        others = {key: column for key, column in columns.items() if key != target}
        inputs = {key: column for key, column in others.items() if isinstance(column, torch.Tensor)} or others
        return next(iter(inputs.values())) if len(inputs) == 1 else inputs, columns[target]


def digest_of(parts: Iterable[object]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, torch.Tensor):
            digest.update(part.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().data)
        else:
            digest.update(repr(part).encode())
    return digest.hexdigest()


def _is_text(part: object) -> bool:
    return type(part) is str or type(part) is bytes


def leaves(batch: Any) -> list[Any]:
    parts: list[Any] = []
    mapped(parts.append, batch)
    return parts
