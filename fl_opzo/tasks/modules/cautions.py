"""What the sites' descriptions show to be amiss with a module or its clients, although it can be trained."""

from collections.abc import Iterator, Sequence

import numpy as np

from fl_opzo.errors import InputError, listing
from fl_opzo.tasks.modules.records import ModuleDescription

_OTHER_UNITS = 20  # times the median client's inputs


def cautions(sites: Sequence[ModuleDescription]) -> Iterator[str]:
    if any(site.reads_original for site in sites):
        yield (
            "The loss or a hook reads parameters of the model that was passed. Copies of it are trained, so those stay "
            "at the start. If that is a penalty on the weights, compute it in the model's forward, and return it."
        )
    sizes = relative_sizes(sites)
    if odd := sorted(name for name, size in sizes.items() if max(size, 1 / size) > _OTHER_UNITS):
        factor = sizes[odd[0]]
        yield (
            f"The inputs of {listing(odd)} are about {max(factor, 1 / factor):.0f} times "
            f"{'larger' if factor > 1 else 'smaller'} than other clients'. Such a client learns less, and its "
            "model doesn't fit with theirs. Scale all inputs alike."
        )


def relative_sizes(sites: Sequence[ModuleDescription]) -> dict[str, float]:
    """The magnitude of each data set's floating-point inputs, over that of the median data set."""
    sizes = {name: size for site in sites for name, size in site.magnitudes.items() if 0 < size < np.inf}
    usual = float(np.sort([*sizes.values(), np.inf])[(len(sizes) - 1) // 2])
    return {name: size / usual for name, size in sizes.items()}


def require_one_numbering(sites: Sequence[ModuleDescription]) -> None:
    first: dict[str, tuple[str, int]] = {}
    for client, names in sorted(pair for site in sites for pair in site.class_names.items()):
        for number, name in enumerate(names):
            other, theirs = first.setdefault(name, (client, number))
            if name and theirs != number:
                raise InputError(
                    f"The clients number their classes differently: {name!r} is {theirs} at {other!r}, and {number} at "
                    f"{client!r}. Number them alike, or remove the data sets' class names if they are meant to differ."
                )
