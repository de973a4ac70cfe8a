"""Turns the usual kinds of data set into one with an index, and its examples into batches."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence
from torch.utils import data

from fl_opzo.errors import listing
from fl_opzo.tasks.modules.losses import IGNORED_LABEL

Collate = Callable[[list[Any]], Any]

_PLAIN_SAMPLERS = (data.SequentialSampler, data.RandomSampler, data.SubsetRandomSampler)


class Form(NamedTuple):
    """What batches should be like."""

    collate: Collate | None = None
    padding: int = 0  # the token
    precise: bool = False  # the module computes in double precision


def indexed(dataset: Any, form: Form) -> tuple[Any, Collate | None]:
    """A data set with an index, and its collate function if it has one. Or raises ValueError, with the remedy."""
    collate = form.collate
    if isinstance(dataset, data.DataLoader):
        dataset, loaders_collate = _of_loader(dataset)
        collate = loaders_collate or collate
    arrays = isinstance(dataset, tuple) or (isinstance(dataset, list) and len(dataset) == 2)
    if arrays and all(isinstance(part, torch.Tensor | np.ndarray) for part in dataset):
        if len({part.shape[:1] for part in dataset}) != 1 or not dataset[0].ndim:
            raise ValueError("it is no data set, nor inputs and targets of one length. Give a Dataset.")
        dataset = data.TensorDataset(*map(torch.as_tensor, dataset))
    if isinstance(dataset, Mapping) and dataset and all(isinstance(key, str) for key in dataset):
        raise ValueError(f"its data is a dict of {listing(dataset)}. Give one data set, such as its training split.")
    if isinstance(dataset, data.IterableDataset) or not all(hasattr(dataset, x) for x in ("__len__", "__getitem__")):
        raise ValueError(f"its data is a {type(dataset).__name__}. Give a Dataset that has a length and an index.")
    if not len(dataset):
        raise ValueError("its data set is empty. Give it examples, or leave the client out.")
    return dataset if collate else _as_tensors(dataset, precise=form.precise), collate


def batch_of(examples: list[Any], padding: int) -> Any:
    """Tokenized texts are padded on the right, with a mask, and with labels that are ignored."""
    if not isinstance(examples[0], Mapping):
        return data.default_collate(examples)
    if "input_ids" not in examples[0]:  # torch would make a list of columns from a list of numbers
        lists = [key for key, x in examples[0].items() if isinstance(x, list) and _is_real(x)]
        return data.default_collate([dict(one) | {key: np.array(one[key]) for key in lists} for one in examples])
    lengths = [np.shape(example["input_ids"]) for example in examples]
    if len(set(lengths)) > 1:
        masks = ({"attention_mask": torch.ones(length, dtype=torch.int64)} for length in lengths)
        examples = [mask | dict(example) for mask, example in zip(masks, examples, strict=True)]
    fillers, batch = {"input_ids": padding, "labels": IGNORED_LABEL, "label": IGNORED_LABEL}, dict[str, Any]()
    for key, first in examples[0].items():
        column = [example[key] for example in examples]
        if np.ndim(first) and not isinstance(first[0], str):
            batch[key] = pad_sequence([*map(torch.as_tensor, column)], True, fillers.get(key, 0))
        else:
            batch[key] = column if np.ndim(first) else data.default_collate(column)
    return batch


def class_names(dataset: Any) -> dict[str, int]:
    """Each class's number by its name, if the data set has them as torchvision's and Hugging Face's do."""
    if isinstance(numbers := getattr(dataset, "class_to_idx", None), Mapping):
        return {str(name): int(number) for name, number in numbers.items()}
    features = dataset.features if hasattr(dataset, "with_format") else {}
    names = getattr(features.get("label") or features.get("labels"), "names", None) or getattr(dataset, "classes", ())
    return {name: at for at, name in enumerate(names) if isinstance(name, str)} if isinstance(names, list) else {}


def _of_loader(loader: data.DataLoader[Any]) -> tuple[Any, Collate | None]:
    sampler: Any = getattr(loader.batch_sampler, "sampler", loader.batch_sampler or loader.sampler)
    if not isinstance(loader.dataset, data.IterableDataset) and type(sampler) not in _PLAIN_SAMPLERS:
        raise ValueError(
            f"its DataLoader draws with a {type(sampler).__name__}, but all examples are drawn alike here. "
            "Give its data set, or a Subset."
        )
    dataset = data.Subset(loader.dataset, sampler.indices) if hasattr(sampler, "indices") else loader.dataset
    usual = loader.collate_fn in (data.default_collate, data.default_convert)
    return dataset, None if usual else loader.collate_fn


def _as_tensors(dataset: Any, *, precise: bool) -> Any:
    """Hugging Face's sets give lists, unless they are told otherwise. Their tensors have single precision."""
    if type(dataset) is data.Subset:
        return data.Subset(_as_tensors(dataset.dataset, precise=precise), dataset.indices)
    if not (hasattr(dataset, "with_format") and dataset.format["type"] in (None, "numpy")):
        return dataset
    columns = dataset.format["columns"]
    rounded = [name for name in columns if not (precise and "double" in str(dataset.data.schema.field(name).type))]
    if rounded == columns:
        return dataset.with_format("torch", columns)
    return dataset.with_format(None).select_columns(columns).with_format("torch", rounded, output_all_columns=True)


def _is_real(x: Any) -> bool:
    return _is_real(x[0]) if isinstance(x, list) and x else isinstance(x, float)
