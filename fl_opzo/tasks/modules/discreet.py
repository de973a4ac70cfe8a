"""A deployed node's `task`. Its rare classes' names stay at the site, as do errors, which may quote an example."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import torch

from fl_opzo.errors import InputError, RunError
from fl_opzo.settings.options import Settings
from fl_opzo.settings.sharing import FEWEST_NUMBERS, Limits
from fl_opzo.solvers.messages import Reply, Request
from fl_opzo.tasks.base import Site, tell_site
from fl_opzo.tasks.modules.records import ModuleDescription, ModuleSetup
from fl_opzo.tasks.modules.site import ModuleSite

T = TypeVar("T")

_COUNTED, _AT_ONCE = 512, 64  # of a client's training examples, to find its common classes


def open_discreetly(settings: Settings, limits: Limits) -> tuple[Site | None, int]:
    """The site, unless it is left without clients, and how many it withholds."""
    site = _logging_errors(lambda: DiscreetModuleSite.named(settings.task or "", settings.holdout, settings.seed))
    site.min_count = limits.min_count
    large = _logging_errors(lambda: site.with_examples(limits.min_rows))
    return (site.select(large) if large else None), len(site.clients) - len(large)


class DiscreetModuleSite(ModuleSite):
    min_count: int  # the fewest training examples of a class whose name leaves the site

    def with_examples(self, least: int) -> list[str]:
        """The clients that have at least so many to train on."""
        return [name for name in self.clients if len(self._examples(name).training) >= least]

    @cached_property
    def fingerprint(self) -> dict[str, str]:
        return _logging_errors(self._digests)

    def describe(self) -> ModuleDescription:
        full = _logging_errors(super().describe)
        sizes = dict(zip(self.clients, full.examples.tolist(), strict=True))
        sizes |= {f"{name} (test)": size for name, size in zip(self.clients, full.tested.tolist(), strict=True)}
        magnitudes = {name: size for name, size in full.magnitudes.items() if sizes[name] >= FEWEST_NUMBERS}
        uses = _logging_errors(self._examples_by_class)
        class_names = {
            client: tuple(name if uses[name] >= self.min_count else "" for name in names)
            for client, names in full.class_names.items()
        }
        return replace(full, magnitudes=magnitudes, class_names=class_names)

    def answer(self, setup: ModuleSetup, requests: Sequence[Request], workers: int = 1) -> list[Reply]:
        answer = super().answer
        return _logging_errors(lambda: answer(setup, requests, workers))

    def _examples_by_class(self) -> Counter[str]:
        """Counts by class name, among each client's first training examples, which are a random sample."""
        uses = Counter[str]()
        for client in map(self._examples, self.clients):
            if not (names := client.class_names):
                continue
            rows = client.training[:_COUNTED]
            for part in np.split(rows, range(_AT_ONCE, len(rows), _AT_ONCE)):
                with self.network.running():
                    targets = client.batch(part)[1]
                if isinstance(targets, torch.Tensor) and targets.numel() == len(part):
                    uses.update(names[int(label)] for label in targets.ravel().tolist() if label in range(len(names)))
        return uses


def _logging_errors(work: Callable[[], T]) -> T:
    try:
        return work()
    except (Exception, SystemExit) as error:
        tell_site([f"{type(error).__name__}: {error}"])
        kind = InputError if isinstance(error, InputError) else RunError
        raise kind("A node can't use its task's model or examples. Its own log has the cause.") from None
